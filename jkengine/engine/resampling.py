"""Resamples of fixed rows. Each has its own draws, so it is the same in whatever range it is made."""

from dataclasses import dataclass, replace

import numpy as np

from jkengine import _checks
from jkengine._types import Floats, Ints, ScenarioRows
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions, solve_whole
from jkengine.problems.model import Model
from jkengine.sampling import host
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids


@dataclass(frozen=True)
class Resampler:
    """Methods give one row for each of the resamples from ``start`` to ``stop``."""

    stream: Stream
    rows: int
    block: int = 1
    """Rows are taken in runs of this length."""

    @classmethod
    def of(cls, seed: int, purpose: Purpose, rows: int, least_rows: int = 1) -> "Resampler":
        return cls(Stream.of(seed, purpose), _checks.integer("The number of rows of data", rows, least_rows))

    def in_blocks(self, length: int) -> "Resampler":
        return replace(self, block=length)

    def _uniforms(self, start: int, stop: int, count: int) -> Floats:
        return host.design_uniforms(self.stream, Design(count), replication_ids(np.arange(start, stop)), 1)[:, 0]

    def with_replacement(self, start: int, stop: int) -> Ints:
        """A run that passes the last row goes on at the first, so all are equally likely (Politis and Romano 1992)."""
        uniforms = self._uniforms(start, stop, -(-self.rows // self.block))
        firsts = np.minimum((uniforms * self.rows).astype(np.int64), self.rows - 1)
        return firsts if self.block == 1 else self.runs(firsts)[:, : self.rows] % self.rows

    def runs(self, firsts: Ints) -> Ints:
        return (firsts[..., None] + np.arange(self.block)).reshape(len(firsts), -1)

    def counts(self, start: int, stop: int) -> Ints:
        """How often ``with_replacement`` takes each row."""
        return np.array([np.bincount(chosen, minlength=self.rows) for chosen in self.with_replacement(start, stop)])

    @property
    def units(self) -> int:
        """The whole runs that the rows can be cut into."""
        return self.rows // self.block

    def units_without_replacement(self, start: int, stop: int, count: int) -> Ints:
        """Those with the least uniforms, in order."""
        return np.sort(np.argpartition(self._uniforms(start, stop, self.units), count - 1, axis=1)[:, :count], axis=1)

    def without_replacement(self, start: int, stop: int, size: int) -> Ints:
        """The rows of those units, which end with the last row. ``size`` is a multiple of the block."""
        units = self.units_without_replacement(start, stop, size // self.block)
        return self.runs(self.rows % self.block + self.block * units)

    def shuffled(self) -> Ints:
        """Dependent rows stay in order, so that batches are nearly independent of one another."""
        return np.argsort(self._uniforms(0, 1, self.rows)[0]) if self.block == 1 else np.arange(self.rows)

    def solve(self, model: Model, data: ScenarioRows, count: int, settings: Settings) -> Solutions:
        """Resamples with replacement. The kernel draws single rows itself, so they are never held."""
        if self.block == 1:
            return solve_whole(model.on_rows(data), Samples.drawn(self.stream, self.rows, count), settings)
        samples = Samples(self.rows, count, lambda start, stop: data[self.with_replacement(start, stop)])
        return solve_whole(model, samples, settings)
