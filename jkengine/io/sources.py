"""A problem and a candidate from the words of a command line or of a sweep's spec."""

import inspect
from pathlib import Path
from typing import Any

from jkengine import _checks, examples
from jkengine._errors import InputError, warn
from jkengine._types import Floats
from jkengine.io.smps.files import looks_like_smps
from jkengine.problems.model import ProblemFront, model_of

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


def load_source(source: str, options: dict[str, Any], folder: Path = Path()) -> tuple[ProblemFront, list[str]]:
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


def _portfolio(path: str | Path, options: dict[str, Any]) -> tuple[ProblemFront, list[str]]:
    from jkengine.io.tables.returns import read_returns
    from jkengine.problems.portfolio.front import Portfolio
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


def load_candidate(problem: ProblemFront, candidate: Any, folder: Path = Path()) -> tuple[Floats, list[str]]:
    """From 'equal', 'optimal', a file, typed numbers, or whatever the library takes."""
    model = model_of(problem)
    decisions = model.decisions
    word, notes = candidate.strip().lower() if isinstance(candidate, str) else None, list[str]()
    if word == "optimal":
        best = model.require_truth().optimum()
        candidate = decisions.visible(best.x)
        warn([] if best.converged else [f"The optimum's solve did not converge (certificate {best.certificate:.3g})."])
    elif isinstance(candidate, Path) or word not in (None, "equal"):
        from jkengine.io.decisions import read_decision

        path = folder / candidate
        candidate, notes = read_decision(path if path.exists() else candidate, decisions.names, decisions.has_weights)
    x, more_notes = decisions.admit("candidate", candidate)
    return decisions.visible(x), notes + more_notes
