"""Which counter gives which uniform. Stored results depend on this layout, so a test pins it.

The key is the seed. The counter is (row, slot, replication, repetition), where the slot packs the
purpose, a lane for a sampler's side draws, and a pair of coordinates. No two draws share a counter.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._types import Array, Ints, Namespace
from jkengine.sampling.philox import philox, to_uniform

LANE_SHIFT = 20
_PURPOSE_SHIFT = 24
_CHILD_LANE = 15 << LANE_SHIFT


class Purpose(IntEnum):
    """What draws are for. Draws for different purposes are independent under one seed.

    Each procedure has its own. ``gap``, ``optimal_value`` and sweeps are ``replicate`` with an estimator.
    """

    REPLICATE = 0
    SOLVE = 1
    EVALUATE = 2
    PILOT = 3
    BOOTSTRAP = 4
    CERTIFY = 5
    STRATIFIED = 6
    SEQUENTIAL = 7
    SINGLE_SAMPLE = 8
    FROM_DATA = 9
    SIMULATION_BIAS = 10
    LOGIT = 11
    EXCHANGE = 12
    """The rate between a portfolio's utility and basis points."""
    CHOICE = 13
    """The pilot that chooses a sampler."""
    TOLERANCE = 14
    """The optimal value that a tolerance is a share of."""
    FIT = 15
    COMPARE = 16
    INFORMATION = 17
    CHECK = 18
    """The solution that a correction for bias is checked against."""
    SIMULATE = 19


class Stream(NamedTuple):
    """A seed and a purpose, as the words that the generator takes."""

    key0: Array
    key1: Array
    slot: Array

    @classmethod
    def of(cls, seed: Any, purpose: Purpose) -> "Stream":
        seed = _checks.integer("seed", seed, 0, 2**64 - 1)
        return cls(np.uint64(seed & 0xFFFFFFFF), np.uint64(seed >> 32), np.uint64(purpose << _PURPOSE_SHIFT))

    def child(self, repetition: int, replication: int) -> "Stream":
        """A whole stream of this replication's own, for a model whose draws do not form one table."""
        words = philox(
            int(self.key0), int(self.key1), 0, int(self.slot) + _CHILD_LANE, int(replication), int(repetition)
        )
        return Stream(np.uint64(words[0]), np.uint64(words[1]), self.slot)

    def generator(self, repetition: int, replication: int) -> np.random.Generator:
        """A NumPy generator of this replication's own, for code that needs one."""
        key = np.array([self.key0 | self.key1 << np.uint64(32), self.slot], dtype=np.uint64)
        counter = np.array([0, 0, replication, repetition], dtype=np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=counter))


def replication_ids(replications: Any, repetition: Any = 0) -> Ints:
    """(repetition, replication) pairs, of shape (count, 2)."""
    return np.stack(np.broadcast_arrays(repetition, np.atleast_1d(replications)), axis=-1).astype(np.int64)


def uniform_pair(
    key0: Array, key1: Array, row: Array, slot: Array, replication: Array, repetition: Array
) -> tuple[Array, Array]:
    words = philox(key0, key1, row, slot, replication, repetition)
    return to_uniform(words[0], words[1]), to_uniform(words[2], words[3])


def uniforms(stream: Stream, ids: Array, width: int, rows: Array, lane: int, xp: Namespace) -> Array:
    """Uniforms of shape (..., width, rows) for ``ids`` of shape (..., 2). ``rows`` is a count, or lists them."""
    ids = ids.astype(np.uint64)[..., None, None]
    slots = stream.slot + (lane << LANE_SHIFT) + np.arange((width + 1) // 2, dtype=np.uint64)[:, None]
    row = rows.astype(np.uint64) if np.ndim(rows) else xp.arange(rows, dtype=np.uint64)
    keys = xp.reshape(stream.key0, (1, 1)), xp.reshape(stream.key1, (1, 1))
    halves = uniform_pair(*keys, row, slots, ids[..., 1, :, :], ids[..., 0, :, :])
    return (xp.joined(*halves) if hasattr(xp, "joined") else xp.concatenate(halves, axis=-2))[..., :width, :]
