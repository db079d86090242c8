"""What a sweep is to compute, checked in full before any work."""

import inspect
import itertools
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._results import plain
from jkengine._types import Floats
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.estimators.formulas import Estimator
from jkengine.io.sources import load_candidate, load_source, option_names
from jkengine.io.text import read_text
from jkengine.problems.model import ProblemFront, model_of
from jkengine.sweeps.own_estimators import named_estimators

AXES = {"n": None, "m": None, "k": 2, "rotation": "none", "sampler": "iid"}
DEFAULTS: dict[str, Any] = {
    "candidate": None,
    "grid": {},
    "repetitions": None,
    "estimators": ["naive", "adaptive"],
    "confidence": 0.95,
    "truth": None,
    "seed": 0,
    "backend": "auto",
    "dtype": "float64",
}
_MAX_CELLS = 100_000
_MAX_REPETITIONS = 2**32 - 1


@dataclass(frozen=True)
class Case:
    """The problem and candidate for one setting of the model's parameters."""

    parameters: dict[str, Any]
    problem: ProblemFront
    candidate: Floats | None
    """As the user sees it, with no auxiliary variables."""

    @property
    def numbers(self) -> Floats | None:
        return None if self.candidate is None else model_of(self.problem).decisions.numbers(self.candidate)


@dataclass(frozen=True)
class Cell:
    case: Case
    study: Study


def read_spec(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path)
    try:
        entries = tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        hint = " Use straight quotation marks." if re.search("[“”‘’]", text) else ""
        hint += " Write a Windows path with forward slashes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    for key in ("source", "candidate"):
        # TOML reads the backslash of "data\returns.csv" as an escape.
        if isinstance(entries.get(key), str) and re.search(r"[\b\t\n\f\r]", entries[key].rstrip()):
            raise InputError(f"In {path}, {key} reads as {entries[key]!r}. Write a Windows path with forward slashes.")
    grid = entries.get("grid")
    for table, keys in ((entries, ("repetitions", "seed", "confidence", "truth")), (grid, ("n", "m", "k"))):
        if isinstance(table, dict):
            table.update({key: _unquoted(table[key]) for key in keys if key in table})
    return entries


def _unquoted(value: Any) -> Any:
    """A number that was typed in quotation marks, or a list of them."""
    if isinstance(value, list):
        return list(map(_unquoted, value))
    if isinstance(value, str) and re.fullmatch(r"-?\d+(\.\d+)?", value.strip()):
        return float(value) if "." in value else int(value)
    return value


def level_estimators(estimators: Any) -> list[Estimator]:
    chosen = [one for _, one in named_estimators(estimators)]
    if own := [one for one in chosen if not isinstance(one, Estimator)]:
        raise InputError(
            f"A sweep stores no code, so it cannot keep the estimator {own[0]!r}. Pass that to its report."
        )
    return [one for one in chosen if isinstance(one, Estimator)]


def truth_at(truth: Any, parameters: dict[str, Any]) -> float | None:
    """From what the user gave, if anything: a number, or a function of the model's parameters."""
    return None if truth is None else _checks.number("truth", truth(**parameters) if callable(truth) else truth)


class Spec:
    def __init__(self, entries: Mapping[str, Any], folder: Path, max_memory: int | str | None) -> None:
        if "source" not in entries:
            _checks.known_keys("The spec", entries, ["source", *DEFAULTS, *option_names("")])
            raise InputError("The spec needs a source: an example's name or a file.")
        self._source, self._folder = entries["source"], folder
        if isinstance(self._source, os.PathLike):
            self._source = os.fspath(self._source)
        parameter_names = self._parameter_names()
        if misplaced := [key for key in entries if key in AXES]:
            raise InputError(f"{misplaced[0]} belongs in the grid, as a list: [grid] {misplaced[0]} = [...].")
        _checks.known_keys("The spec", entries, ["source", *DEFAULTS, *parameter_names])
        self._fixed = {name: entries[name] for name in parameter_names if name in entries}
        self._entries = given = {**DEFAULTS, **entries}
        self.seed = _checks.integer("seed", given["seed"], 0, 2**64 - 1)
        self.estimators = level_estimators(given["estimators"])
        self.confidence = _checks.probability("confidence", given["confidence"])
        self.settings = Settings.of(given["backend"], given["dtype"], max_memory, False)
        self.truth = given["truth"] if callable(given["truth"]) else truth_at(given["truth"], {})
        self.grid = _checked_grid(given["grid"], parameter_names)
        self.repetitions = _checks.integer("repetitions", given["repetitions"], 1, _MAX_REPETITIONS)
        self.notes: list[str] = []
        varied = [name for name in self.grid if name not in AXES]
        self.cases = [self.case(parameters) for parameters in _product({name: self.grid[name] for name in varied})]
        axes = {name: self.grid.get(name, [default]) for name, default in AXES.items()}
        self.cells = [self._cell(case, values) for case in self.cases for values in _product(axes)]

    def _parameter_names(self) -> tuple[str, ...]:
        if isinstance(self._source, str):
            return option_names(self._source, self._folder)
        if isinstance(self._source, ProblemFront):
            return model_of(self._source).identity.parameter_names
        if not callable(self._source):
            raise InputError(
                f"source must be a problem, a function that makes one, a name or a path, not {self._source!r}."
            )
        return tuple(inspect.signature(self._source).parameters)

    def case(self, parameters: dict[str, Any]) -> Case:
        _checks.known_keys("The source", parameters, self._parameter_names())
        options, notes = {**self._fixed, **parameters}, list[str]()
        if isinstance(self._source, str):
            problem, notes = load_source(self._source, options, self._folder)
        elif isinstance(self._source, ProblemFront):
            vary = model_of(self._source).identity.with_parameters
            problem = vary(options) if vary and options else self._source
        else:
            problem = _make(self._source, options)
        model, candidate, given = model_of(problem), None, self._entries["candidate"]
        try:
            model.solver.require_bound(of_gap=given is not None)
        except InputError as error:  # How such a bound fails is a fair thing to study.
            notes.append(str(error))
        if given is not None:
            candidate, candidate_notes = load_candidate(problem, given, self._folder, options)
            notes += candidate_notes
        self.notes += [note for note in notes if note not in self.notes]
        return Case(parameters, problem, candidate)

    def _cell(self, case: Case, values: dict[str, Any]) -> Cell:
        model = model_of(case.problem)
        try:
            study = Study.of(model, **values, seed=self.seed)
            candidate = None if case.candidate is None else model.decisions.completed(case.candidate)
            study, sampling = study.resolved(model, candidate)  # What is stored says what was drawn.
            Run(sampling.model, study.samples(), self.settings, nested_partition(study.k, study.rotation), candidate)
        except InputError as error:
            shown = ", ".join(
                f"{name} = {value}" for name, value in {**case.parameters, **values}.items() if name in self.grid
            )
            raise InputError(f"In the cell {shown or 'of defaults'}: {error}") from None
        return Cell(case, study)

    def record(self) -> dict[str, Any]:
        """The spec as plain data, for the manifest."""
        source = (
            self._source
            if isinstance(self._source, str | ProblemFront)
            else getattr(self._source, "__name__", "a function")
        )
        entries = {**self._entries, "source": source, "grid": self.grid, "estimators": self.estimators}
        if hasattr(entries["candidate"], "items"):
            entries["candidate"] = dict(entries["candidate"].items())
        entries["truth"] = "a function" if callable(self.truth) else self.truth
        return {**plain(entries), "seed": self.seed, "repetitions": self.repetitions, "confidence": self.confidence}


def _make(factory: Callable[..., ProblemFront], options: dict[str, Any]) -> ProblemFront:
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        raise InputError(f"The grid does not fit the function that makes the problem: {error}.") from None
    return factory(**options)


def _product(axes: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _checked_grid(grid: Any, parameter_names: tuple[str, ...]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise InputError(f"grid must map names to lists of values, not {grid!r}.")
    if misplaced := [key for key in grid if key in DEFAULTS]:
        raise InputError(f"{misplaced[0]} is not an axis of the grid. In a TOML file, put it above [grid].")
    _checks.known_keys("The grid", grid, [*AXES, *parameter_names])
    checked = {}
    for name, given in grid.items():
        values = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        if not values or not all(
            isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)) for value in values
        ):
            raise InputError(
                f"The grid's {name} must be a list of one or more finite numbers or strings, not {given!r}."
            )
        checked[name] = list(dict.fromkeys(values))
    _checks.integer(
        "The number of cells", int(np.prod([float(len(values)) for values in checked.values()])), 1, _MAX_CELLS
    )
    return checked
