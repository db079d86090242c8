"""Solutions of resampled rows, and the calibrations that turn their errors into those of the rows' own solution."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jkengine import _checks, _limits
from jkengine._types import Floats, Ints, ScenarioRows
from jkengine.engine.resampling import Resampler
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_whole
from jkengine.estimators.dependence import LEAST_ROWS, Spells, most_persistent, pooled_kurtosis
from jkengine.problems.model import Model
from jkengine.procedures.blocks import RIVALS, Blocks, columns_of, is_automatic, series_of_model
from jkengine.procedures.fitting.held_out import Folds
from jkengine.sampling.stream import Purpose

SHRINK = 4
"""Resamples of this share of the rows show how errors change with the size."""
GAP_ORDERS = (0.5, 1.0)
"""A gap falls as a power of the rows: the first among ties, and the second at a smooth optimum."""
_ENOUGH_ROWS = 100
_TRIALS, _SAME = 12, 1e-3
VALUES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Refits:
    """The first ``count`` resamples, each cut to ``size`` rows. Every model that it solves gets the same ones."""

    rows: ScenarioRows
    resampler: Resampler
    count: int
    size: int
    settings: Settings
    may_depend: bool = True
    """False if the user said that the rows are independent."""

    @classmethod
    def of(cls, rows: ScenarioRows, resamples: int, seed: int, settings: Settings, variables: int = 0) -> "Refits":
        """Each resample keeps a solution, or several, of so many ``variables`` in all."""
        resampler = Resampler.of(seed, Purpose.FIT, len(rows), LEAST_ROWS)
        count = _checks.integer("resamples", resamples, _limits.LEAST_RESAMPLES, _limits.MAX_M)
        settings.require_room_for_result("resamples", count, 2 * variables)
        return cls(rows, resampler, count, len(rows), settings)

    def in_blocks(self, block: int | str, model: Model, own: Solutions, *others: Floats) -> tuple["Refits", Blocks]:
        """With the length that suits this model, whose solution on all rows is ``own``, and any other series."""
        is_automatic(block, len(self.rows))
        rivals = replace(self, count=RIVALS).solve(model).x
        series = series_of_model(model, self.rows, own.x[0, ...], map(np.asarray, rivals))
        # After a bad spell no solution holds an asset, so its memory shows in its own column alone.
        blocks = Blocks.of(block, np.vstack([series, *others, most_persistent(columns_of(self.rows))]))
        resampler = self.resampler.in_blocks(blocks.length)
        return replace(self, resampler=resampler, may_depend=block != 1), blocks

    @property
    def is_dependent(self) -> bool:
        return self.resampler.block > 1

    @functools.cached_property
    def spells(self) -> Spells:
        """They last longer than any block."""
        return Spells.of(columns_of(self.rows)) if self.may_depend else Spells(len(self.rows))

    @functools.cached_property
    def kurtosis(self) -> float:
        return pooled_kurtosis(columns_of(self.rows))

    def folds(self, variables: int) -> Folds:
        """Runs of consecutive rows, unless the rows are known to be independent. Those may have been sorted."""
        order = np.arange(len(self.rows)) if self.may_depend else self.resampler.shuffled()
        return Folds(self.rows, order, variables)

    def smaller(self) -> "Refits":
        return replace(self, count=self.count // 2, size=self.size // SHRINK)

    def on_all_rows(self, model: Model) -> Solutions:
        return solve_whole(model.blinded(), Samples.given(self.rows[None]), self.settings)

    def solve(self, model: Model) -> Solutions:
        """A pilot's start is faster, but it has seen every row. It is used only if it changes no trial's solution."""
        blind = model.blinded()
        if blind is not model and self.count > _TRIALS:
            theirs, own = (self._solve(one, _TRIALS).x for one in (model, blind))
            if (np.abs(theirs - own) <= _SAME * (own.std(axis=0) + _SAME * np.abs(own).max(axis=0))).all():
                return self._solve(model, self.count)
        return self._solve(blind, self.count)

    def _solve(self, model: Model, count: int) -> Solutions:
        samples = Samples(self.size, count, lambda start, stop: self.rows.take(self._picks(start, stop), axis=0))
        return solve_whole(model, samples, self.settings)

    def _picks(self, start: int, stop: int) -> Ints:
        if self.count * len(self.rows) > VALUES_AT_ONCE:
            return self.resampler.with_replacement(start, stop)[:, : self.size]
        return self._all_picks[start:stop]

    @functools.cached_property
    def _all_picks(self) -> Ints:
        return self.resampler.with_replacement(0, self.count)[:, : self.size]

    def picks(self) -> Iterator[tuple[slice, Ints]]:
        """The rows of each resample, some resamples at a time."""
        step = max(1, VALUES_AT_ONCE // len(self.rows))
        for start in range(0, self.count, step):
            yield slice(start, start + step), self._picks(start, min(start + step, self.count))

    @property
    def doubts(self) -> list[str]:
        text = (
            f"{len(self.rows)} rows are few. Resamples cannot show an event that the rows lack, so where rare losses "
            "matter the bounds miss more often than they should."
        )
        return [text] if len(self.rows) < _ENOUGH_ROWS else []


def whole_optimism(resampled: float, smaller: float) -> float:
    """The factor that turns the resamples' optimism into that of the rows' own solution.

    Optimism is the noise's variance v times a curvature, which the noise itself flattens as v^(p − 1); p is 1 at a
    smooth optimum, and ½ among ties. A resample has the rows' noise and its own, so it sees the curvature at 2v,
    and a smaller one at (1 + SHRINK)·v. Their ratio gives p.
    """
    if not (resampled > 0 and 0 < smaller < math.inf):
        return 1.0
    order = 1 + math.log(smaller / resampled / SHRINK) / math.log((1 + SHRINK) / 2)
    return float(2 ** (1 - np.clip(order, *GAP_ORDERS)))
