"""A problem and a candidate from the words of a command line or of a sweep's spec."""

import inspect
from pathlib import Path
from typing import Any

from jkengine import _checks, examples
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.io.smps.files import looks_like_smps
from jkengine.problems.model import Model
from jkengine.procedures.exact import exact

READING = ("kind", "missing", "columns", "sheet", "table", "decimal", "day_first")
PORTFOLIO = ("model", "horizon", "utility", "max_weight")
SMPS = ("relax", "method")


def is_example(source: str) -> bool:
    return source.partition(":")[0].strip().lower() in examples.__all__


def _smps_files(source: str, folder: Path) -> list[Path]:
    """A folder or a file, or several files with commas between them. Empty for any other source."""
    whole = folder / Path(source).expanduser()
    paths = [whole] if whole.exists() else [folder / Path(part.strip()).expanduser() for part in source.split(",")]
    return paths if source and all(map(looks_like_smps, paths)) else []


def option_names(source: str, folder: Path = Path()) -> tuple[str, ...]:
    """The options that this source takes."""
    if is_example(source):
        return tuple(inspect.signature(getattr(examples, source.partition(":")[0].strip().lower())).parameters)
    return SMPS if _smps_files(source, folder) else READING + PORTFOLIO


def load_source(source: str, options: dict[str, Any], folder: Path = Path()) -> tuple[Model, list[str]]:
    """An example ('name' or 'name:key=value') or a file, with notes on what was inferred."""
    if is_example(source):
        name, parameters = _checks.named_parameters("source", source)
        _checks.known_keys(f"The example {name}", {**parameters, **options}, option_names(source))
        return getattr(examples, name.lower())(**{**parameters, **options}), []
    if files := _smps_files(source, folder):
        from jkengine.io.smps.read import read_smps

        _checks.known_keys(f"The source {source}", options, SMPS)
        problem = read_smps(files, **options)
        return problem, list(problem.notes)
    path = source if source == "-" else folder / Path(source).expanduser()
    if isinstance(path, Path) and not path.exists():
        raise InputError(
            f"{source} is neither a file nor an example ({', '.join(examples.__all__)})."
            + _checks.nearest(source, examples.__all__)
        )
    _checks.known_keys(f"The source {source}", options, option_names(source, folder))
    return _portfolio(path, options)


def _portfolio(path: Any, options: dict[str, Any]) -> tuple[Model, list[str]]:
    from jkengine.io.returns import read_returns
    from jkengine.problems.portfolio import Portfolio
    from jkengine.problems.utilities import parse_utility

    settings: dict[str, Any] = {name: options[name] for name in ("model", "horizon") if name in options}
    if "utility" in options:
        settings["utility"] = parse_utility(options["utility"])
    if "max_weight" in options:
        settings["bounds"] = (0.0, _checks.number("max_weight", options["max_weight"], above=0))
    table = read_returns(path, **{name: options[name] for name in READING if name in options})
    return Portfolio.from_returns(table, **settings), [
        *table.attrs["notes"],
        *(f"warning: {text}" for text in table.attrs["warnings"]),
    ]


def load_candidate(problem: Model, candidate: Any, folder: Path = Path()) -> tuple[Floats, list[str]]:
    """From 'equal', 'optimal', a file, typed numbers, or whatever the library takes."""
    word, notes = candidate.strip().lower() if isinstance(candidate, str) else None, list[str]()
    if word == "optimal":
        candidate = exact(problem).x
    elif isinstance(candidate, Path) or word not in (None, "equal"):
        from jkengine.io.decisions import read_decision

        path = folder / candidate
        candidate, notes = read_decision(path if path.exists() else candidate, problem.names, problem._has_weights)
    x, more_notes = problem._admit("candidate", candidate)
    return x, notes + more_notes
