"""The samples that a run solves, and how large they are by default."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jkengine import _checks, _limits
from jkengine._types import ReplicationIds, ScenarioBatch
from jkengine.problems.model import Model
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, replication_ids


@dataclass(frozen=True)
class Samples:
    """``count`` samples of n scenarios each."""

    n: int
    count: int
    items: Callable[[int, int], ReplicationIds | ScenarioBatch]
    """``items(start, stop)`` makes that range of them, so that all need never be held at once."""
    stream: Stream | None = None
    """With one, items are ids, and the kernel draws their scenarios."""
    sampler: str = "iid"

    @classmethod
    def drawn(cls, stream: Stream, n: int, count: int = 1, repetition: int = 0, sampler: str = "iid") -> "Samples":
        return cls(n, count, lambda start, stop: replication_ids(np.arange(start, stop), repetition), stream, sampler)

    def drawn_on_host(self, law: Law, design: Design) -> "Samples":
        """The same samples, as scenarios in place of ids."""
        stream, ids = self.stream, self.items
        if stream is None:
            return self
        law.require_sampler(self.sampler)
        return replace(
            self, items=lambda start, stop: law.draw(stream, design, np.asarray(ids(start, stop))), stream=None
        )

    @classmethod
    def given(cls, batch: ScenarioBatch) -> "Samples":
        return cls(batch.shape[1], len(batch), lambda start, stop: batch[start:stop])


def sample_size(model: Model, n: object = None, blocks: int = 1, least: int = 1) -> int:
    """The user's n, checked. By default the solver's own, cut to two significant digits of whole blocks."""
    if n is not None:
        return _checks.integer("n", n, least, _limits.MAX_N)
    size = max(1, model.solver.default_n // blocks)
    unit = 10 ** max(len(str(size)) - 2, 0)
    return int(size // unit * unit * blocks)
