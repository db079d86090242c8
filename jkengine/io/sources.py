"""A problem and a candidate from the words of a command line or of a sweep's spec."""

import functools
import inspect
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jkengine import _checks, examples
from jkengine._errors import InputError, warn
from jkengine._types import Floats
from jkengine.io.model_file import ModelFile
from jkengine.io.smps.files import find_files, is_scenario_folder, looks_like_smps
from jkengine.problems.model import ProblemFront, model_of
from jkengine.problems.multistage.front import load_policy

READING = ("kind", "missing", "columns", "sheet", "table", "decimal", "day_first", "accept_suspect", "encoding")
_FOR_ALL_TABLES = ("missing", "decimal", "day_first", "accept_suspect", "encoding")
_BENCHMARK_COLUMN = re.compile(r".*\b(?:benchmark|index|bm)\b.*")
FOR_DECISIONS = ("holdings_column", "encoding")
_PASSED_ON = (
    "model",
    "horizon",
    "costs",
    "turnover",
    "leverage",
    "min_return",
    "max_assets",
    "min_position",
    "max_nodes",
    "budget",
)
PORTFOLIO = (
    *_PASSED_ON,
    "utility",
    "risk",
    "aversion",
    "min_weight",
    "max_weight",
    "constraint",
    "constraints",
    "groups",
    "previous",
    "benchmark",
    "holdings_column",
)
_LIMITS = ("integer_gap", "solve_seconds", "training_gap", "max_iterations")
"""Attributes of a program that may be set."""
POLICY = ".npz"
_MADE_UP = "example-returns"
_EXAMPLES = [name for name in examples.__all__ if name != "returns"]
SMPS = ("relax", "method", "risk", "aversion", *_LIMITS)


def is_example(source: str) -> bool:
    return source.partition(":")[0].strip().lower() in _EXAMPLES


def _smps_files(source: str, folder: Path) -> list[Path]:
    """A folder or a file, or several files with commas between them. Empty for any other source."""
    whole = folder / Path(source).expanduser()
    paths = (
        [whole] if os.path.exists(whole) else [folder / Path(part.strip()).expanduser() for part in source.split(",")]
    )
    return paths if source and all(map(looks_like_smps, paths)) else []


def files_of(source: str) -> list[Path]:
    """All that loading it reads."""
    if is_example(source):
        return []
    if own := ModelFile.of(source, Path()):
        return own.files
    if not (files := _smps_files(source, Path())):
        return [Path("/dev/stdin" if source == "-" else source).expanduser()]
    if is_scenario_folder(files[0]):
        return [file for file in files[0].iterdir() if {".lp", ".mps", ".json"} & set(map(str.lower, file.suffixes))]
    return [*files, *find_files(files)[0]]


def option_names(source: str, folder: Path = Path()) -> tuple[str, ...]:
    """The options that this source takes."""
    if is_example(source):
        return *inspect.signature(getattr(examples, source.partition(":")[0].strip().lower())).parameters, *_LIMITS
    if own := ModelFile.of(source, folder):
        return *own.option_names, *_LIMITS
    return SMPS if _smps_files(source, folder) else READING + PORTFOLIO


def load_source(source: str, options: dict[str, Any], folder: Path = Path()) -> tuple[ProblemFront, list[str]]:
    """An example ('name' or 'name:key=value'), 'model.py:name' or a file, with notes on what was inferred."""
    problem, notes = _loaded(source, {name: options[name] for name in options if name not in _LIMITS}, folder)
    for name in (name for name in _LIMITS if name in options):
        if not hasattr(problem, name):
            raise InputError(f"{name} does not apply to a {type(problem).__name__}.")
        setattr(problem, name, options[name])
    return problem, notes


def _loaded(source: str, options: dict[str, Any], folder: Path) -> tuple[ProblemFront, list[str]]:
    if is_example(source):
        name, parameters = _checks.named_parameters("source", source)
        _checks.known_keys(f"The example {name}", {**parameters, **options}, option_names(source)[: -len(_LIMITS)])
        return getattr(examples, name.lower())(**{**parameters, **options}), []
    if own := ModelFile.of(source, folder):
        return own.load(options), []
    files = _smps_files(source, folder)
    path = source if source == "-" else folder / Path(source).expanduser()
    is_absent = not files and isinstance(path, Path) and not os.path.exists(path)
    if is_absent and source.strip().lower() != _MADE_UP:
        raise InputError(
            f"{source} is neither a file nor an example ({', '.join([*_EXAMPLES, _MADE_UP])})."
            + _checks.nearest(source, [*_EXAMPLES, _MADE_UP])
        )
    _checks.known_keys(f"The source {source}", options, option_names(source, folder))
    return _program(files, options) if files else _portfolio(None if is_absent else path, options, folder)


def _program(files: list[Path], options: dict[str, Any]) -> tuple[ProblemFront, list[str]]:
    from jkengine.io.scenarios.folder import read_scenarios
    from jkengine.io.smps.read import read_smps

    settings = {name: options[name] for name in ("relax", "method") if name in options} | _objective(options)
    is_listed = len(files) == 1 and is_scenario_folder(files[0])
    problem = read_scenarios(files[0], **settings) if is_listed else read_smps(files, **settings)
    return problem, list(problem.notes)


def _portfolio(path: str | Path | None, options: dict[str, Any], folder: Path) -> tuple[ProblemFront, list[str]]:
    from jkengine.io.groups import read_groups
    from jkengine.io.tables.returns import read_returns
    from jkengine.problems.portfolio.front import Portfolio

    settings = {name: options[name] for name in _PASSED_ON if name in options} | _objective(options)
    if "min_weight" in options or "max_weight" in options:
        least = _checks.number("min_weight", options.get("min_weight", 0.0))
        settings["bounds"] = (least, _checks.number("max_weight", options.get("max_weight", 1.0), above=0))
    given = (options.get(name, []) for name in ("constraint", "constraints"))
    settings["constraints"] = [one for part in given for one in (part if isinstance(part, list | tuple) else [part])]
    source = path or io.StringIO(examples.returns().to_csv())  # As a file, so that every flag works.
    table = read_returns(source, **{name: options[name] for name in READING if name in options})
    notes = [
        *(table if path else examples.returns()).attrs["notes"],
        *(f"warning: {text}" for text in table.attrs["warnings"]),
    ]
    notes += _likely_slips(settings)
    assets = [str(name) for name in table.columns]
    settings |= {name: options[name] for name in ("groups", "previous") if name in options}
    if isinstance(groups := settings.get("groups"), str | Path):
        settings["groups"], more_notes = read_groups(
            folder / Path(groups).expanduser(), assets, options.get("encoding")
        )
        notes += more_notes
    if isinstance(previous := settings.get("previous"), str | Path) and str(previous).strip().lower() != "equal":
        settings["previous"], more_notes = _decision(previous, assets, True, folder, options, keeps_cash=True)
        notes += more_notes
    if "benchmark" in options:
        settings["benchmark"], more_notes = _benchmark(options["benchmark"], assets, folder, options)
        notes += more_notes
    return Portfolio.from_returns(table, **settings), notes


def _benchmark(given: Any, assets: list[str], folder: Path, options: dict[str, Any]) -> tuple[object, list[str]]:
    """A file with a row for each date holds returns or prices, and any other holds weights."""
    from jkengine.io.tables.returns import read_returns

    if not (isinstance(given, str | Path) and os.path.exists(path := folder / Path(given).expanduser())):
        return given, []
    try:
        read = functools.partial(
            read_returns, path, **{name: options[name] for name in _FOR_ALL_TABLES if name in options}
        )
        table = read(kind=options["kind"]) if options.get("kind", "prices") != "prices" else read()
        if hasattr(table.index, "freqstr") and table.shape[1] == 1:
            remarks = [*table.attrs["notes"], *(f"warning: {text}" for text in table.attrs["warnings"])]
            return table.iloc[:, 0], [f"{remark} (benchmark)" for remark in remarks]
        as_returns = "It must have dates and one other column."
    except InputError as error:
        as_returns = str(error)
    try:
        return _decision(path, assets, True, folder, {**options, "holdings_column": _BENCHMARK_COLUMN})
    except InputError as error:
        raise InputError(
            f"The benchmark cannot be read, and --columns does not apply to it. As returns or prices: "
            f"{as_returns} As weights: {error}"
        ) from None


def _likely_slips(settings: dict[str, Any]) -> list[str]:
    """Values that are allowed, and were probably meant in another convention."""
    from jkengine.problems.risks import CVaR

    least, most = settings.get("bounds", (0.0, 1.0))
    risk = getattr(settings.get("risk"), "risk", settings.get("risk"))
    slips = []
    if most > 1 and least >= 0:
        slips.append(f"A weight is a share, so {most:g} caps nothing. For {most:g}%, write {most / 100:g}.")
    if isinstance(risk, CVaR) and risk.alpha < 0.5:
        slips.append(
            f"This CVaR is the mean of the worst {1 - risk.alpha:.0%}. For the worst {risk.alpha:.0%}, "
            f"write cvar:{1 - risk.alpha:g}."
        )
    return [f"warning: {slip}" for slip in slips]


def _objective(options: dict[str, Any]) -> dict[str, Any]:
    from jkengine.problems.risks import parse_risk
    from jkengine.problems.utilities import parse_utility

    if "aversion" in options and "risk" not in options:
        raise InputError("aversion weighs a risk against the mean, so it needs one, such as --risk variance.")
    utility = {"utility": parse_utility(options["utility"])} if "utility" in options else {}
    return utility | ({"risk": parse_risk(options["risk"], options.get("aversion"))} if "risk" in options else {})


def _decision(
    source: str | Path,
    names: Sequence[str],
    are_weights: bool,
    folder: Path,
    options: Mapping[str, Any],
    keeps_cash: bool = False,
) -> tuple[object, list[str]]:
    """From a file, or typed numbers."""
    from jkengine.io.decisions import read_decision

    given = folder / source if os.path.exists(folder / source) else source
    return read_decision(given, names, are_weights, keeps_cash, *map(options.get, FOR_DECISIONS))


def read_candidate(
    problem: ProblemFront, candidate: Any, folder: Path = Path(), options: Mapping[str, Any] | None = None
) -> tuple[object, list[str]]:
    """From 'equal', 'optimal', a file, 'rule.py:name' or typed numbers, into what the library takes."""
    model = model_of(problem)
    word = candidate.strip().lower() if isinstance(candidate, str) else None
    if word == "optimal":
        best = model.require_truth().optimum()
        warn(model.doubts)
        if not best.converged:
            warn([f"The optimum's solve did not converge (certificate {best.certificate:.3g})."])
        return model.decisions.policy(best.x) or model.decisions.visible(best.x), []
    if word is not None and (own := ModelFile.of(candidate, folder)):
        return own.named, []
    if isinstance(candidate, str | Path) and str(candidate).lower().endswith(POLICY):
        return load_policy(folder / Path(candidate).expanduser(), problem), []  # type: ignore[arg-type]
    if isinstance(candidate, Path) or word not in (None, "equal"):
        return _decision(candidate, model.decisions.names, model.decisions.has_weights, folder, options or {})
    return candidate, []


def load_candidate(
    problem: ProblemFront, candidate: Any, folder: Path = Path(), options: Mapping[str, Any] | None = None
) -> tuple[Floats, list[str]]:
    """The same, checked to be feasible."""
    decisions, (given, notes) = model_of(problem).decisions, read_candidate(problem, candidate, folder, options)
    x, read_notes = decisions.read("candidate", given)
    x, more_notes = decisions.feasible("candidate", x)
    return x, notes + read_notes + more_notes
