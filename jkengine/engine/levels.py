"""From the solves of each replication to its levels, with every doubt about them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jkengine._progress import takes_partial_answer
from jkengine._types import Bools, DecisionVector, Floats, LevelRows
from jkengine.engine.assurance import assurance, count_unbounded, unconverged_doubt
from jkengine.engine.chunks import Run
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model
from jkengine.solvers.batch import Partition, Solves, where_proven

_ROUNDING = {"float64": 1e-11, "float32": 1e-5}
"""The share of its terms' size by which a statistic may be off before that shows a fault."""
_FLOAT32_EPS = 2.0**-23
_KEPT_SOLUTIONS, _LEAST_FOR_A_BOUND = 32, 2
_COARSE_CERTIFICATE = 0.01
"""A certificate above this share of its gap is no longer negligible, so it is added."""
_NOTABLE_ERROR = 0.05
"""Solver error above this share of the result gets a warning."""
_ZERO_GAP = 1e-6
"""Error below this share of the objective is not worth one, however small the gap."""
NOT_OPTIMAL = "the problem is not convex, or its solver stops short. A bound would not be valid, so none is given."


@dataclass(frozen=True)
class Levels:
    values: LevelRows
    """NaN for a level that was not solved."""
    certificates: Floats
    """The worst in each replication."""
    converged: Bools
    opposite: Floats | None
    backend: str
    is_valid: bool
    """False if something shows that the sampled optima are not optima."""
    is_mostly_slack: bool
    """Whether the mean of T is mostly what the solves could not prove, so that it estimates nothing."""
    slack: float
    """That part of it."""
    solutions: Floats
    """Of the first few replications' whole samples."""
    guarantee: str
    doubts: tuple[str, ...]
    optimum: float | None
    """The mean of the samples' optimal values, if the solver gives them."""


class _Ledger:
    """Takes the solves chunk by chunk, and keeps the levels and a count of all that went wrong."""

    def __init__(self, model: Model, run: Run, count: int) -> None:
        self._model, self._job, self._count = model, run.job, count
        self._is_gap = run.job.candidate is not None
        self._upward = 1.0 if self._is_gap else -model.sign
        """The direction of the bias."""
        self._counts_certificate = model.solver.promise().counts_certificate
        self._columns = np.array([1 if run.by_level else len(level) for level in run.job.partition.levels])
        self.values, self.certificates = np.full((count, 3), np.nan), np.empty(count)
        self.converged = np.empty(count, bool)
        self.opposite: list[Floats] = []
        self.solutions: list[DecisionVector] = []
        self.done = self.missed = self.unbounded = self.disordered = self.beaten = 0
        self._magnitude = self.slack = 0.0
        self.optimum: float | None = None

    def add(self, place: slice, solves: Solves) -> None:
        self.certificates[place] = solves.certificate.max(axis=1)
        self.converged[place] = solves.converged.all(axis=1)
        self.opposite += [] if solves.opposite is None else [solves.opposite]
        self.solutions += list(solves.x[: _KEPT_SOLUTIONS - len(self.solutions)])
        self.missed += int((~solves.converged).sum())
        self.unbounded += count_unbounded(solves)
        self._magnitude += float(solves.magnitude.sum()) / self._count

        if solves.optimum is not None:
            self.optimum = (self.optimum or 0.0) + float(solves.optimum.sum()) / self._count
        statistic = self._proven(solves)
        self.slack += float(np.abs(statistic - solves.statistic)[:, 0].sum())
        rounding = _ROUNDING[self._job.dtype] * (np.abs(statistic).max(axis=1) + solves.magnitude)
        slack = (where_proven(solves.certificate).max(axis=1) + rounding)[:, None]
        if self._is_gap:  # A gap is negative by solver error, which is removed, or by a fault, which is counted.
            is_beaten = (statistic < -slack).any(axis=1)
            self.beaten += int(is_beaten.sum())
            self.certificates[place] += np.where(is_beaten, np.inf, 0.0)
            self.converged[place] &= ~is_beaten
            statistic = np.maximum(statistic, 0.0)
        means = self._level_means(statistic)
        if self._model.is_expectation and self._model.decides_once:
            self.disordered += int((self._upward * np.diff(means, axis=1) < -slack).any(axis=1).sum())
        self.values[place, 3 - len(self._columns) :] = means[:, ::-1]
        self.done = place.stop

    def cut_short(self) -> None:
        self.values, self.certificates, self.converged = (
            part[: self.done] for part in (self.values, self.certificates, self.converged)
        )
        share, self._count = self.done / self._count, self.done
        self._magnitude, self.optimum = self._magnitude / share, self.optimum and self.optimum / share

    def _proven(self, solves: Solves) -> Floats:
        """A solve counts with the bound that its certificate proves, if it missed its tolerance or that is coarse."""
        counted = ~solves.converged | self._counts_certificate
        if self._job.dtype == "float64":
            coarse = _COARSE_CERTIFICATE if self._is_gap else _ZERO_GAP
            counted |= solves.certificate > coarse * np.abs(solves.statistic)
        return solves.statistic + self._upward * np.where(counted, where_proven(solves.certificate), 0.0)

    def _level_means(self, statistic: Floats) -> Floats:
        """Shape (items, levels), with the whole sample first."""
        return np.add.reduceat(statistic, np.cumsum(self._columns) - self._columns, axis=1) / self._columns

    @property
    def is_mostly_slack(self) -> bool:
        least = 0.0 if self.missed else _ZERO_GAP * max(self._magnitude, abs(self.optimum or 0))
        return self.slack / self.done > max(abs(float(self.values[:, 2].mean())) / 2, least)

    def accuracy_doubts(self) -> list[str]:
        whole = self.values[:, 2]
        if self._job.dtype == "float32":
            certified = float(np.mean(self.certificates, where=self.converged)) if self.converged.any() else 0.0
            rounding, signal = certified + _FLOAT32_EPS * self._magnitude, whole.mean() if self._is_gap else whole.std()
            text = f"Rounding in float32, about {rounding:.1g}, nears the result, {signal:.1g}. Use dtype='float64'."
            return [text] if rounding > _NOTABLE_ERROR * signal else []
        if not self._is_gap or self.missed or self._counts_certificate or not self._magnitude:
            return []
        accuracy = float(where_proven(self.certificates).mean())
        text = (
            f"The solves' accuracy, about {accuracy:.1g}, nears the result, and widens it. Tighten the domain, or "
            "rescale the problem."
        )
        return [text] if accuracy > max(_NOTABLE_ERROR * whole.mean(), _ZERO_GAP * self._magnitude) else []

    def faults(self) -> list[str]:
        """What cannot happen if the sampled optima are optima."""
        found = (
            ("The candidate beats the solver's optimum", self.beaten),
            ("The ordering Q >= H >= T is broken", self.disordered),
        )
        return [f"{what} in {times:,} of {self._count:,} replications: {NOT_OPTIMAL}" for what, times in found if times]


def solve_levels(
    model: Model, samples: Samples, settings: Settings, partition: Partition, candidate: DecisionVector | None,
    may_stop: bool = False,
) -> Levels:  # fmt: skip
    """Solve every subsample of every sample. Doubts are kept and not issued.

    On Ctrl-C, if it ``may_stop`` and a partial answer is wanted, the levels are those before the first unfinished one.
    """
    run = Run(model, samples, settings, partition, candidate)
    return levels_of(run, run.chunks(), may_stop)


def levels_of(run: Run, chunks: Iterable[tuple[slice, Solves]], may_stop: bool = False) -> Levels:
    """From a run's chunks, in order."""
    model, ledger = run.model, _Ledger(run.model, run, run.job.count)
    try:
        for place, solves in chunks:
            ledger.add(place, solves)
    except KeyboardInterrupt:
        if ledger.done < _LEAST_FOR_A_BOUND or not (may_stop and takes_partial_answer()):
            raise
        ledger.cut_short()

    total, faults = ledger.done * len(run.job.partition.subsamples), ledger.faults()
    guarantee, doubts = assurance(model, ledger.certificates, ledger.missed, total)
    is_proven = not np.isinf(ledger.certificates).any()
    if ledger.missed:
        doubt = unconverged_doubt(model, ledger.missed, total, float(ledger.certificates.max()), ledger.unbounded)
        doubts.append(f"{doubt} They count with their proven bounds." if is_proven else doubt)
    return Levels(
        values=ledger.values,
        certificates=ledger.certificates,
        converged=ledger.converged,
        opposite=np.concatenate(ledger.opposite)[: ledger.done] if ledger.opposite else None,
        backend=run.backend,
        is_valid=is_proven and not (faults or model.solver.promise().is_void),
        is_mostly_slack=ledger.is_mostly_slack,
        slack=ledger.slack / ledger.done,
        solutions=np.array(ledger.solutions),
        guarantee="some short of the optimum" if faults and guarantee != "unchecked" else guarantee,
        doubts=(*doubts, *ledger.accuracy_doubts(), *faults),
        optimum=ledger.optimum,
    )
