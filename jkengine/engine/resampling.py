"""Resamples of fixed rows. Each has its own draws, so it is the same in whatever range it is made."""

from dataclasses import dataclass

import numpy as np

from jkengine._types import Floats, Ints, ScenarioRows
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solve import Solutions, solve_whole
from jkengine.problems.model import Model
from jkengine.sampling import host
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, replication_ids


@dataclass(frozen=True)
class Resampler:
    """Methods give one row for each of the resamples from ``start`` to ``stop``."""

    stream: Stream
    rows: int

    def _uniforms(self, start: int, stop: int) -> Floats:
        return host.design_uniforms(self.stream, Design(self.rows), replication_ids(np.arange(start, stop)), 1)[:, 0]

    def with_replacement(self, start: int, stop: int) -> Ints:
        return np.minimum((self._uniforms(start, stop) * self.rows).astype(np.int64), self.rows - 1)

    def counts(self, start: int, stop: int) -> Ints:
        """How often ``with_replacement`` takes each row."""
        return np.array([np.bincount(chosen, minlength=self.rows) for chosen in self.with_replacement(start, stop)])

    def without_replacement(self, start: int, stop: int, size: int) -> Ints:
        """The rows with the least uniforms, in order."""
        return np.sort(np.argpartition(self._uniforms(start, stop), size - 1, axis=1)[:, :size], axis=1)

    def shuffled(self) -> Ints:
        return np.argsort(self._uniforms(0, 1)[0])

    def solve(self, model: Model, data: ScenarioRows, count: int, settings: Settings) -> Solutions:
        """Resamples with replacement. The kernel draws the rows itself, so they are never held."""
        return solve_whole(model.on_rows(data), Samples.drawn(self.stream, self.rows, count), settings)
