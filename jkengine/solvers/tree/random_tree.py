"""Broadie and Glasserman's (1997) random tree, with every level and the low estimate in one pass.

The tree is walked depth first, a cache-sized batch of nodes at a time, so memory grows with the
number of dates and not with the number of leaves.
"""

from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import entry, summation
from jkengine.compute.simd import LANES, advance, load, pointer, store
from jkengine.sampling import fused, host
from jkengine.sampling.stream import Stream, replication_ids
from jkengine.solvers.batch import Job

CHILDREN_AT_ONCE = 2**16


class Option(NamedTuple):
    """One entry a period in each array."""

    spot: float
    strike: float
    direction: float
    """1 for a call and −1 for a put."""
    drifts: Floats
    deviations: Floats
    discounts: Floats
    exercise_now: bool

    def payoff(self, prices: Floats) -> Floats:
        return np.maximum(self.direction * (prices - self.strike), 0.0)


@entry
def _branch(u: Floats, prices: Floats, drift: float, deviation: float, strike: float, direction: float) -> None:
    """Uniforms to children's prices in place; with a direction, to their payoffs."""
    stride, start = u.shape[1], pointer(u)
    for node in range(len(prices)):
        fused.to_normals(advance(start, node * stride), stride)
        for lane in range(node * stride, (node + 1) * stride, LANES):
            price = prices[node] * simd.exp(drift + deviation * load(start, lane))
            store(start, lane, simd.maximum(direction * (price - strike), 0.0) if direction else price)


@summation
def _total(values: Pointer, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += values[index]
    return total


@summation
def _low_total(values: Pointer, count: int, whole: float, hurdle: float, exercise: float, discount: float) -> float:
    """Each part of the children is paid by the choice that the others make, so the choice cannot see it."""
    total = 0.0
    for index in range(count):
        total += exercise if whole - values[index] < hurdle else discount * values[index]
    return total


@entry
def _combine(
    out: Floats, children: Floats, n: int, exercise: Floats, discount: float, members: Ints, shapes: Ints, unit: int
) -> None:
    """A node's value at each level, then its low estimate. Leaves have one row of ``children`` for all."""
    blocks, levels = shapes[0, 1], len(shapes)
    size, sums = n // blocks, np.empty(blocks)
    rows, stride = children.shape[1:]
    row = pointer(children)
    for node in range(len(out)):
        position = 0
        for level in range(levels + 1):
            if level < rows:
                row = advance(pointer(children), (node * rows + level) * stride)
                for block in range(blocks):
                    sums[block] = _total(advance(row, block * size), size)
            if level == levels:
                break
            count, length, value = shapes[level, 0], shapes[level, 1], 0.0
            for _ in range(count):
                total = 0.0
                for member in range(position, position + length):
                    total += sums[members[member]]
                value += max(exercise[node], discount * total / (length * size))
                position += length
            out[node, level] = value / count
        parts, hurdle = row if unit == 1 else pointer(sums), exercise[node] * (n - unit) / discount
        out[node, levels] = _low_total(parts, n // unit, sums.sum(), hurdle, exercise[node] * unit, discount) / n


class Tree:
    def __init__(self, option: Option, job: Job) -> None:
        self.option, self.design = option, job.design
        self.members = np.concatenate([level.ravel() for level in job.partition.levels])
        self.shapes = np.array([level.shape for level in job.partition.levels])
        # Under other samplers only whole blocks are independent of each other.
        self.unit = 1 if job.design.sampler == "iid" else job.design.n // job.design.blocks

    def values(self, stream: Stream) -> Floats:
        """The root's value at each level, and last its low estimate."""
        return self._values(stream, 0, np.array([self.option.spot]), 0)[0]

    def _values(self, stream: Stream, depth: int, prices: Floats, first: int) -> Floats:
        """``prices`` are those of consecutive nodes of one depth, from number ``first`` on."""
        option, n, last = self.option, self.design.n, depth == len(self.option.drifts) - 1
        # One call of the generator gives two coordinates, so it serves two nodes.
        pairs = np.arange(first // 2, (first + len(prices) + 1) // 2)
        ids = replication_ids(pairs & 0xFFFFFFFF, (pairs >> 32) + (depth << 24))
        u = host.design_uniforms(stream, self.design, ids, 2).reshape(-1, n)[first % 2 :][: len(prices)]
        if n % LANES:
            u = np.concatenate([u, np.full((len(u), -n % LANES), 0.5)], axis=1)
        u = np.ascontiguousarray(u)
        _branch(u, prices, option.drifts[depth], option.deviations[depth], option.strike, option.direction * last)
        children = u[:, None]
        if not last:
            flat, step = u[:, :n].flatten(), max(1, CHILDREN_AT_ONCE // n)
            parts = [
                self._values(stream, depth + 1, flat[at : at + step], first * n + at)
                for at in range(0, len(flat), step)
            ]
            children = np.concatenate(parts).reshape(len(prices), n, -1).transpose(0, 2, 1).copy()
        exercise = option.payoff(prices) if depth or option.exercise_now else np.zeros(1)
        out = np.empty((len(prices), len(self.shapes) + 1))
        _combine(out, children, n, exercise, option.discounts[depth], self.members, self.shapes, self.unit)
        return out
