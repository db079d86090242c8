"""The true optimum of a two-stage program whose scenarios can be listed."""

import math
from concurrent.futures import wait

import numpy as np

from jkengine import _limits
from jkengine._errors import InputError
from jkengine._progress import is_progress_wanted, progress_bar
from jkengine._types import DecisionVector, Floats
from jkengine.compute.threads import worker_threads
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.two_stage.scaled import ScaledProgram
from jkengine.sampling.laws import Support
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.lp.integer_cuts import decomposes

_CHEAP_NONZEROS, _CHEAP_INTEGER_NONZEROS = 1e5, 2e3
_EXTENSIVE_NONZEROS = 2e6
_MOST_BYTES = 2**31
_COPIES = 4
"""Of the scenarios: as listed, crossed, scaled and laid out."""
_NONZEROS_A_CALL = 2e6
_BAR_STEPS, _DIGITS, _SECONDS_A_LOOK = 100, 9, 0.25


class EnumeratedTruth:
    def __init__(self, lp: ScaledProgram) -> None:
        self._lp, self._size = lp, lp.law.support_size * lp.nonzeros
        self.is_cheap = self._size <= (_CHEAP_INTEGER_NONZEROS if lp.program.has_integers else _CHEAP_NONZEROS)
        self._optima: dict[tuple[object, ...], Optimum] = {}

    def _support(self) -> Support:
        """A table is listed already. A product of tables must fit in memory, with a basis for each scenario."""
        law = self._lp.law
        bytes_each = 8 * _COPIES * len(self._lp.scales.scenario) + sum(self._lp.program.w.shape)
        if not law.is_listed and law.support_size > min(_limits.MAX_SUPPORT, _MOST_BYTES / bytes_each):
            count = "infinitely many" if np.isinf(law.support_size) else f"{law.support_size:.3g}"
            raise InputError(
                f"The true problem has {count} scenarios, too many to enumerate. Bound it with jk.optimal_value."
            )
        return law.support()

    def _method(self) -> str:
        """A small extensive form needs no compilation, and a large one does not fit."""
        if self.is_cheap:
            return "extensive"
        return "lshaped" if self._size > _EXTENSIVE_NONZEROS and decomposes(self._lp.solved) else self._lp.method

    def optimum(self) -> Optimum:
        key = (self._method(), self._lp.limits)
        if key not in self._optima:
            self._optima[key] = self._solved(self._method())
        return self._optima[key]

    def _solved(self, method: str) -> Optimum:
        lp, (rows, chances) = self._lp, self._support()
        solves = self._watched(method, rows, chances)
        x, value = lp.unscaled(solves.x[0]), lp.sign * lp.scales.cost * float(solves.statistic[0, 0])
        certificate = lp.scales.cost * float(solves.certificate[0, 0])
        if method == "extensive":  # Valued scenario by scenario, because the whole's tolerance blurs the unlikely ones.
            blurred, value = value, self.value(x)
            certificate = abs(value - (blurred - lp.sign * certificate))
        source = f"all {len(rows):,} scenarios" if len(rows) > 1 else "one linear program"
        return Optimum(x, value, source, certificate, bool(solves.converged[0, 0]))

    def _watched(self, method: str, rows: Floats, chances: Floats) -> Solves:
        """The bar counts the digits in which the two bounds agree."""
        lp, gap, shown = self._lp, np.ones(1), 0
        arguments = lp.scaled(rows)[None], len(rows) * chances[None], Partition.whole(), None, gap
        bar = progress_bar(is_progress_wanted(), f"Solving {len(rows):,} scenarios", _BAR_STEPS)
        with worker_threads(1) as pool, bar as advance:
            solving = pool.submit(lp.path(method).solve, *arguments)
            while not wait([solving], _SECONDS_A_LOOK).done:
                digits = -math.log10(np.clip(gap[0], 10.0**-_DIGITS, 1))
                steps = max(shown, int((_BAR_STEPS - 1) * digits / _DIGITS))
                advance(steps - shown)
                shown = steps
            advance(_BAR_STEPS - shown)
        return solving.result()

    def value(self, x: DecisionVector) -> float:
        lp, (rows, chances) = self._lp, self._support()
        parts = []
        with progress_bar(is_progress_wanted(), f"Valuing {len(rows):,} scenarios", len(rows)) as advance:
            for part in np.array_split(rows, min(len(rows), math.ceil(self._size / _NONZEROS_A_CALL))):
                parts.append(lp.losses(x, part))
                advance(len(part))
        losses = np.concatenate(parts)
        return float(lp.objective(lp.with_threshold(x, losses, chances), losses) @ chances)
