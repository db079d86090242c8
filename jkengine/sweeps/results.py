"""A stored sweep, and the tables that any estimator makes of it."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jkengine import _checks
from jkengine._errors import InputError, warn
from jkengine._results import DETAIL, Result, Rows
from jkengine._types import Floats, Ints
from jkengine.estimators.estimate import apply_estimator, solver_tolerance
from jkengine.estimators.formulas import Estimator, Naive
from jkengine.problems.model import sign_of
from jkengine.sweeps.measures import covered, mean_and_error, measures
from jkengine.sweeps.own_estimators import Own, apply_own, named_estimators
from jkengine.sweeps.spec import AXES, truth_at
from jkengine.sweeps.store import DamagedPart, Span, Store

_CONFIDENCES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _StoredCell:
    values: dict[str, Any]
    case: dict[str, Any]
    pieces: list[tuple[Span, slice]]
    """Sound parts, with the rows of each that are wanted and not in an earlier one."""

    @property
    def repetitions(self) -> Ints:
        return np.concatenate([np.arange(span.first, span.stop)[rows] for span, rows in self.pieces] or [np.arange(0)])


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """The levels of a sweep. They stay on disk and are read a part at a time."""

    _title = "Sweep"

    folder: Path
    seed: int
    spec: dict[str, Any]
    cells: pd.DataFrame
    """One row a cell: its grid values and its finished repetitions."""
    guarantee: str
    """What the solves prove."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _stored: list[_StoredCell] = field(metadata=DETAIL)
    _scratch: object = field(metadata=DETAIL)
    """The temporary folder, if any, which lasts as long as this reference."""

    def _rows(self) -> Rows:
        counts = self.cells["repetitions"]
        spread = f"{counts.min():,}" + (f" to {counts.max():,}" if counts.max() > counts.min() else "")
        return [
            ("source", str(self.spec["source"])),
            ("cells", f"{len(counts):,}"),
            ("repetitions", spread),
            ("seed", str(self.seed)),
            ("solves", self.guarantee),
        ]

    def _parts(self, cell: _StoredCell) -> Iterator[tuple[Floats, Floats]]:
        """Levels, and the solver's tolerance in each repetition."""
        for span, rows in cell.pieces:
            try:
                part = Store(self.folder).read_part(span, self.seed)
            except DamagedPart as damage:
                raise InputError(f"{damage}. Run the sweep again to recompute it.") from None
            yield part.levels[rows], solver_tolerance(part.certificates[rows])

    def _confidence(self, given: float | None) -> float:
        return self.spec["confidence"] if given is None else given

    def _applied(
        self, estimators: Any, confidences: Iterable[float], truth: Any
    ) -> Iterator[tuple[_StoredCell, dict[str, Any], Floats, float]]:
        """For each cell, estimator and confidence: its labels; rows of estimate, standard error, bound,
        sharpness and tolerance; and the truth."""
        chosen = named_estimators(self.spec["estimators"] if estimators is None else estimators)
        settings = [(*named, _checks.probability("confidence", level)) for named in chosen for level in confidences]
        for cell in (cell for cell in self._stored if cell.pieces):
            known = cell.case["truth"] if truth is None else truth_at(truth, cell.case["parameters"])
            by_part = [
                [_apply(cell, levels, tolerance, *setting) for setting in settings]
                for levels, tolerance in self._parts(cell)
            ]
            for (name, _, confidence), columns in zip(settings, zip(*by_part, strict=True), strict=True):
                labels = {**cell.values, "estimator": name, "confidence": confidence}
                yield cell, labels, np.concatenate(columns, axis=1), math.nan if known is None else known

    def report(self, estimators: Any = None, *, confidence: float | None = None, truth: Any = None) -> pd.DataFrame:
        """One row for each cell and estimator, with every measure and, as ``*_se``, its standard error.

        Parameters
        ----------
        estimators : estimator, str, dict or list of them, optional
            Any estimators of the three levels; by default the spec's. Nothing is solved again. A dict names your own:
            ``function(levels, k, confidence)`` returns ``(estimate, upper)`` for one repetition's levels, of shape
            (m, 3). Those of a minimum are negated, so the bias is always upward.
        confidence : float, optional
            By default the spec's.
        truth : float or callable, optional
            A number, or a function of the model's parameters. By default the stored one.

        Returns
        -------
        DataFrame
        """
        rows = []
        for cell, labels, columns, known in self._applied(estimators, [self._confidence(confidence)], truth):
            estimates, _, bounds, sharp, tolerance = columns
            measured = measures(
                estimates, bounds, sharp, tolerance, known, cell.case["sense"], cell.case["candidate"] is not None
            )
            rows.append({**labels, "repetitions": len(estimates), **measured})
        return pd.DataFrame(rows)

    def coverage(
        self, estimators: Any = None, *, confidences: Iterable[float] = _CONFIDENCES, truth: Any = None
    ) -> pd.DataFrame:
        """Schruben's coverage curves: one row for each cell, estimator and nominal confidence."""
        return pd.DataFrame(
            {**labels, **mean_and_error("coverage", covered(columns[2], known, cell.case["sense"], columns[4]))}
            for cell, labels, columns, known in self._applied(estimators, list(confidences), truth)
        )

    def estimates(self, estimators: Any = None, *, confidence: float | None = None) -> pd.DataFrame:
        """One row for each cell, estimator and repetition, with its estimate, standard error and raw bound."""
        frames = []
        for cell, labels, columns, _ in self._applied(estimators, [self._confidence(confidence)], None):
            found = {"estimate": columns[0], "stderr": columns[1], "bound": columns[2]}
            frames.append(pd.DataFrame({**labels, "repetition": cell.repetitions, **found}))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def levels(self, **cell: Any) -> Floats:
        """Shape (repetitions, m, 3), for the one cell that has these grid values."""
        _checks.known_keys("A cell", cell, self.cells.columns[:-1])
        matches = [
            stored for stored in self._stored if all(stored.values.get(name) == value for name, value in cell.items())
        ]
        if len(matches) != 1:
            raise InputError(f"{len(matches)} cells have {cell}. Name exactly one of those in .cells.")
        return np.concatenate(
            [np.empty((0, matches[0].values["m"], 3)), *(levels for levels, _ in self._parts(matches[0]))]
        )


def _apply(
    cell: _StoredCell, levels: Floats, tolerance: Floats, name: str, estimator: Estimator | Own, confidence: float
) -> Floats:
    k, sign = cell.values["k"], sign_of(cell.case["sense"])
    ours = estimator if isinstance(estimator, Estimator) else Naive()
    result = apply_estimator(levels, ours, k, cell.case["sense"], confidence, tolerance)
    estimate, stderr, bound = result.estimate, result.stderr, result.upper if result.sense == "max" else result.lower
    if not isinstance(estimator, Estimator):
        estimate, bound = -sign * apply_own(name, estimator, -sign * levels, k, confidence)
        stderr = np.full_like(stderr, np.nan)
    return np.array([estimate, stderr, bound, result.sharp, tolerance + _ROUNDING * np.abs(estimate)])


def open_sweep(
    store: Store,
    manifest: dict[str, Any],
    notes: Iterable[str] = (),
    doubts: Iterable[str] = (),
    scratch: object = None,
) -> Sweep:
    stored, found, on_disk, missing = [], list(doubts), store.spans(), 0
    guarantees: dict[str, None] = {}
    for key, cell in manifest["cells"].items():
        case, pieces, reached = manifest["cases"][cell["case"]], [], 0
        first_doubts: tuple[str, ...] = ()
        for span in on_disk.get(key, []):
            rows = slice(max(reached - span.first, 0), min(cell["repetitions"], span.stop) - span.first)
            if rows.start >= rows.stop:
                continue
            try:
                part = store.read_part(span, manifest["seed"])
            except DamagedPart as damage:
                found.append(f"{damage} and is left out. Run the sweep again to recompute it.")
                continue
            first_doubts = first_doubts or part.warnings
            is_checked = not np.isnan(part.certificates).any()
            guarantees[case.get("guarantee", "not recorded") if is_checked else "unchecked"] = None
            guarantees |= {} if part.converged.all() else {"some unconverged": None}
            pieces.append((span, rows))
            reached = span.stop
        stored.append(_StoredCell({**case["parameters"], **{name: cell[name] for name in AXES}}, case, pieces))
        found += first_doubts
        missing += cell["repetitions"] - len(stored[-1].repetitions)
    if missing:
        found.append(f"The sweep is unfinished: {missing:,} repetitions are missing. Run it again to resume.")
    cells = pd.DataFrame([{**cell.values, "repetitions": len(cell.repetitions)} for cell in stored])
    return Sweep(
        store.folder,
        manifest["seed"],
        manifest["spec"],
        cells,
        "; ".join(guarantees) or "none yet",
        tuple(notes),
        tuple(dict.fromkeys(found)),
        stored,
        scratch,
    )


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open everything that a folder holds, finished or not. Nothing is written or solved.

    Parameters
    ----------
    folder : path
        The ``out`` of a sweep, from this or any earlier release.

    Returns
    -------
    Sweep
        As from ``sweep``. Missing and damaged parts are named in its ``warnings``.

    Raises
    ------
    InputError
        If the folder holds no sweep, or one of a later format.

    Examples
    --------
    >>> _ = jk.sweep("power_penalty", [0.5], grid={"n": [16]}, repetitions=3, out="kept")
    >>> jk.load_sweep("kept").levels(n=16).shape
    (3, 30, 3)
    """
    store = Store(folder)
    result = open_sweep(store, store.read_manifest())
    warn(result.warnings)
    return result
