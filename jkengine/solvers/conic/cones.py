"""The cones that a program's rows lie in."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jkengine._types import Bools, Floats, Ints

ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(6)


class Cones(NamedTuple):
    """Each has an entry a row. Consecutive rows with one block number share a cone, and a linear row is alone."""

    kinds: Ints
    blocks: Ints
    powers: Floats

    @classmethod
    def linear(cls, kinds: Ints) -> "Cones":
        return cls(np.asarray(kinds, np.int64), np.arange(len(kinds)), np.zeros(len(kinds)))

    def of_rows(self, chosen: Bools) -> "Cones":
        return Cones(self.kinds[chosen], self.blocks[chosen], self.powers[chosen])

    def followed_by(self, other: "Cones", times: int = 1) -> "Cones":
        step = max(self.blocks.max(initial=0), other.blocks.max(initial=0)) + 1
        blocks = other.blocks + step * np.arange(1, times + 1)[:, None]
        kinds, powers = np.tile(other.kinds, times), np.tile(other.powers, times)
        return Cones(np.append(self.kinds, kinds), np.append(self.blocks, blocks), np.append(self.powers, powers))

    def _runs(self) -> tuple[Ints, Ints]:
        """The start and the size of each cone. Neighbouring linear rows of one kind count as one."""
        starts = np.flatnonzero(np.diff(np.where(self.kinds > NONNEGATIVE, self.blocks, -1 - self.kinds), prepend=-3))
        return starts, np.diff(starts, append=len(self.kinds))

    def for_clarabel(self) -> list[Any]:
        import clarabel

        makers = {
            ZERO: lambda size, _: clarabel.ZeroConeT(size),
            NONNEGATIVE: lambda size, _: clarabel.NonnegativeConeT(size),
            SECOND_ORDER: lambda size, _: clarabel.SecondOrderConeT(size),
            SEMIDEFINITE: lambda size, _: clarabel.PSDTriangleConeT(math.isqrt(2 * size)),
            EXPONENTIAL: lambda *_: clarabel.ExponentialConeT(),
            POWER: lambda _, power: clarabel.PowerConeT(power),
        }
        starts, sizes = self._runs()
        listed = zip(self.kinds[starts].tolist(), sizes.tolist(), self.powers[starts].tolist(), strict=True)
        return [makers[kind](size, power) for kind, size, power in listed]

    def excess(self, vector: Floats, is_dual: bool) -> float:
        """How far the vector is outside these cones, or outside their duals."""
        worst = [0.0 if is_dual else np.abs(vector[self.kinds == ZERO]).max(initial=0)]
        worst.append(-vector[self.kinds == NONNEGATIVE].min(initial=0))
        starts, sizes = self._runs()
        for kind, size in itertools.product(set(self.kinds[starts]) - {ZERO, NONNEGATIVE}, set(sizes)):
            if len(own := starts[(self.kinds[starts] == kind) & (sizes == size)]):
                worst.append(_excesses(kind, vector[own[:, None] + np.arange(size)], self.powers[own], is_dual).max())
        return float(np.max(worst))


def _excesses(kind: int, points: Floats, powers: Floats, is_dual: bool) -> Floats:
    if kind == SECOND_ORDER:
        return np.asarray(np.linalg.norm(points[:, 1:], axis=1) - points[:, 0])
    if kind == SEMIDEFINITE:
        rows, columns = np.tril_indices(side := math.isqrt(2 * points.shape[1]))
        matrices = np.zeros((len(points), side, side))
        matrices[:, rows, columns] = points / np.where(rows == columns, 1, math.sqrt(2))
        return np.asarray(-np.linalg.eigvalsh(matrices)[:, 0], float)
    x, y, z = points.T
    if kind == POWER:
        x, y = (x / powers, y / (1 - powers)) if is_dual else (x, y)
        return np.max([-x, -y, np.abs(z) - np.abs(x) ** powers * np.abs(y) ** (1 - powers)], axis=0)
    x, y = (x - y, -x) if is_dual else (x, y)
    logs = np.log(np.maximum([y, z], np.finfo(float).tiny))
    return np.max([-y, -z, x - y * (logs[1] - logs[0])], axis=0)
