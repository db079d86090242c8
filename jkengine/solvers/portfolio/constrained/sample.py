"""A subsample in Numba, and the passes over it. It has a row for each feature, padded with zeros to whole vectors."""

from typing import NamedTuple

from jkengine._types import Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import fill
from jkengine.compute.simd import LANES, advance, load, splat, store, total

_GATHERED_AT_ONCE = 32
_SUMMED_AT_ONCE = 512


class Sample(NamedTuple):
    losses: Pointer
    """For each scenario, the loss that a unit of each feature makes. The shift's row holds ones."""
    stride: int
    features: int
    weights: Pointer
    n: int
    padded: int


class StridedReturns(NamedTuple):
    """One replication's gross returns, in any layout."""

    returns: Pointer
    asset_step: int
    scenario_step: int


@piece
def gather(sample: Sample, source: StridedReturns, chosen: Pointer, origin: Pointer, wealth: float) -> None:
    """The chosen scenarios, as losses from the gross returns ``origin``."""
    assets, inverse = sample.features - 1, 1 / wealth
    for start in range(0, sample.n, _GATHERED_AT_ONCE):
        for j in range(assets):
            out = advance(sample.losses, j * sample.stride)
            returns = advance(source.returns, j * source.asset_step)
            base = origin[j]
            for s in range(start, min(start + _GATHERED_AT_ONCE, sample.n)):
                out[s] = (base - returns[chosen[s] * source.scenario_step]) * inverse
    fill(advance(sample.losses, assets * sample.stride), 1.0, sample.n)
    for s in range(sample.n, sample.padded):
        sample.weights[s] = 0.0
        for j in range(sample.features):
            sample.losses[j * sample.stride + s] = 0.0


@piece
def combine(out: Pointer, sample: Sample, amounts: Pointer, held: Pointer) -> None:
    """Each scenario's loss for these amounts of the features. ``held`` is scratch space."""
    count = 0
    for j in range(sample.features):
        if amounts[j] != 0:
            held[count] = j
            count += 1
    for s in range(0, sample.padded, LANES):
        store(out, s, splat(0.0))
    for first in range(0, count, 4):
        # Four rows a pass; the last pass repeats a row with the amount zero.
        i = held[first]
        j = held[min(first + 1, count - 1)]
        k = held[min(first + 2, count - 1)]
        m = held[min(first + 3, count - 1)]
        a, b = amounts[i], amounts[j] * (first + 1 < count)
        c, d = amounts[k] * (first + 2 < count), amounts[m] * (first + 3 < count)
        for s in range(0, sample.padded, LANES):
            at = advance(sample.losses, s)
            pair = a * load(at, i * sample.stride) + b * load(at, j * sample.stride)
            store(out, s, load(out, s) + pair + (c * load(at, k * sample.stride) + d * load(at, m * sample.stride)))


@piece
def add_weighted_sums(out: Pointer, sample: Sample, weights: Pointer) -> None:
    """To each feature's entry, its losses times these weights."""
    last = sample.features - 1
    for j in range(0, sample.features, 4):
        a = b = c = d = splat(0.0)
        second, third, fourth = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for s in range(0, sample.padded, LANES):
            weight, at = load(weights, s), advance(sample.losses, s)
            a += weight * load(at, j * sample.stride)
            b += weight * load(at, second * sample.stride)
            c += weight * load(at, third * sample.stride)
            d += weight * load(at, fourth * sample.stride)
        for offset, result in enumerate((a, b, c, d)):
            if j + offset <= last:
                out[j + offset] += total(result)


@piece
def largest_loss(sample: Sample) -> tuple[float, float]:
    """Over all assets: the largest root mean square, and the largest absolute value. NaN if any loss is."""
    square, extreme, poison = 0.0, splat(0.0), 0.0
    for j in range(sample.features - 1):
        squares = splat(0.0)
        for s in range(0, sample.padded, LANES):
            loss = load(sample.losses, j * sample.stride + s)
            squares += load(sample.weights, s) * loss * loss
            extreme = simd.maximum(extreme, loss * loss)
        square, poison = max(square, total(squares)), poison + 0 * total(squares)
    return square**0.5 + poison, simd.greatest(extreme) ** 0.5


@piece
def second_moments(out: Pointer, width: int, sample: Sample) -> None:
    """Σ weight·loss·lossᵀ, in and below the diagonal. The sample and ``out`` have spare rows up to a multiple of 4."""
    fill(out, 0.0, width * width)
    step = sample.stride
    for start in range(0, sample.padded, _SUMMED_AT_ONCE):
        for i in range(0, sample.features, 2):
            for j in range(0, i + 2, 4):
                a = b = c = d = e = f = g = h = splat(0.0)
                left, right = advance(sample.losses, i * step), advance(sample.losses, j * step)
                for s in range(start, min(start + _SUMMED_AT_ONCE, sample.padded), LANES):
                    upper = load(sample.weights, s) * load(left, s)
                    lower = load(sample.weights, s) * load(left, step + s)
                    p = load(right, s)
                    q = load(right, step + s)
                    r = load(right, 2 * step + s)
                    t = load(right, 3 * step + s)
                    a, b, c, d = a + upper * p, b + upper * q, c + upper * r, d + upper * t
                    e, f, g, h = e + lower * p, f + lower * q, g + lower * r, h + lower * t
                for place, result in enumerate((a, b, c, d, e, f, g, h)):
                    out[(i + place // 4) * width + j + place % 4] += total(result)
