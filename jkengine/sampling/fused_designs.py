"""The samplers inside Numba kernels: the same uniforms as ``samplers``, eight scenarios at a time."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints, Pointer
from jkengine.compute import simd
from jkengine.compute.compiled import entry, piece
from jkengine.compute.simd import LANES, advance, load, pointer, splat, store
from jkengine.sampling import samplers
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import LANE_SHIFT, Stream, uniform_pair

_IID, _ANTITHETIC, _LHS, _SOBOL, _LATTICE = range(5)
_KINDS = (samplers.iid, samplers.antithetic, samplers.latin_hypercube, samplers.sobol, samplers.lattice)
_SIDE_LANE = 1 << LANE_SHIFT
_FEW_KEYS = 48
"""Up to here, comparing every pair is faster than filling buckets."""
_GUARD = 40
"""More keys than a bucket of mean 1 will ever hold."""

# With a shift of 1, each row comes twice.
_uniform_pairs = simd.lanewise(
    lambda key0, key1, row, shift, slot, replication, repetition: uniform_pair(
        key0, key1, row + (row.positions() >> shift), slot, replication, repetition
    ),
    outputs=2,
)
_mirror_odd = simd.lanewise(
    lambda u: simd.xp.where((u.view(np.uint64).positions() & 1).astype(np.float64) > 0.5, 1.0 - u, u)
)
_inside = simd.lanewise(lambda u: samplers.inside(u, simd.xp))
_folded = simd.lanewise(lambda shifted: samplers.folded(shifted, simd.xp))
_scramble = simd.lanewise(lambda digits, a, b, c, d: samplers.scramble(digits.view(np.uint64), a, b, c, d))


class Layout(NamedTuple):
    """A design in the flat form that the kernels take."""

    kind: int
    width: int
    blocks: int
    size: int
    """Of a block."""
    points: Floats
    """Shape (width, at least size + 8). Sobol's words are kept as bits."""

    @classmethod
    def of(cls, design: Design, width: int) -> "Layout | None":
        """None for a sampler that the kernels lack."""
        if design.function not in _KINDS:
            return None
        kind, points = _KINDS.index(design.function), design.points(width)
        blocks = 1 if kind == _IID else design.blocks
        flat = (
            np.empty((0, 0))
            if points is None
            else np.pad(np.array(points, order="C"), ((0, 0), (0, LANES))).view(np.float64)
        )
        return cls(kind, width, blocks, design.n // blocks, flat)


@piece
def _key_stride(layout: Layout) -> int:
    return (layout.size // LANES + 2) * LANES | LANES if layout.kind == _LHS else LANES


def side_size(layout: Layout) -> int:
    """Floats of scratch space that ``begin_block`` needs."""
    stride: int = _key_stride.py_func(layout)  # type: ignore[attr-defined]
    return (layout.width + 1) * stride + 3 * (stride + 2 * _GUARD) * (layout.kind == _LHS)


@piece
def _fill(
    out: Pointer, stride: int, width: int, row: int, shift: int, lane: int, stream: Stream, ids: tuple[int, int]
) -> None:
    """An odd width writes one spare coordinate."""
    pairs = (width + 1) // 2
    for pair in range(pairs):
        slot = stream.slot + np.uint64(lane + pair)
        first, second = _uniform_pairs(stream.key0, stream.key1, row, shift, slot, ids[1], ids[0])
        store(out, pair * stride, first)
        store(out, (pairs + pair) * stride, second)


@piece
def _argsort_few(keys: Pointer, size: int, ranks: Pointer) -> None:
    for start in range(0, size, LANES):
        own, even, odd = load(keys, start), splat(0.0), splat(0.0)
        for other in range(0, size, 2):
            even += simd.below(keys[other], own)
            odd += simd.below(keys[other + 1] if other + 1 < size else 1.0, own)
        store(ranks, start, even + odd)
    for index in range(size):
        keys[int(ranks[index])] = index


@piece
def _argsort(keys: Pointer, size: int, ends: Pointer, placed: Pointer, origins: Pointer) -> None:
    """In place, for uniform keys. Buckets nearly sort them, and comparing neighbours does the rest with no branch."""
    for start in range(0, size + 1, LANES):
        store(ends, start, splat(0.0))
    for index in range(size):
        ends[int(keys[index] * size)] += 1.0
    total = fullest = 0
    for bucket in range(size + 1):
        count = int(ends[bucket])
        total, fullest = total + count, max(fullest, count)
        ends[bucket] = total
    for index in range(size - 1, -1, -1):
        bucket = int(keys[index] * size)
        ends[bucket] -= 1.0
        place = int(ends[bucket])
        placed[place], origins[place] = keys[index], index
    for place in range(_GUARD):
        placed[-1 - place], placed[size + place] = 0.0, 1.0
    for start in range(0, size, LANES):
        own, move = load(placed, start), splat(0.0)
        for distance in range(1, min(fullest, _GUARD - LANES)):
            move += simd.below(load(placed, start + distance), own) - simd.below(own, load(placed, start - distance))
        store(ends, start, move)
    for place in range(size):
        keys[place + int(ends[place])] = origins[place]


@piece
def begin_block(side: Pointer, layout: Layout, block: int, stream: Stream, ids: tuple[int, int]) -> None:
    """The draws that randomise one block's design."""
    if layout.kind <= _ANTITHETIC:
        return
    count, stride = layout.size if layout.kind == _LHS else 4 if layout.kind == _SOBOL else 1, _key_stride(layout)
    for row in range(0, count, LANES):
        _fill(
            advance(side, row),
            stride,
            layout.width,
            block * count + row,
            0,
            int(_SIDE_LANE),
            stream,
            ids,
        )
    if layout.kind == _LHS:
        ends, room = advance(side, (layout.width + 1) * stride), stride + 2 * _GUARD
        for j in range(layout.width):
            if count <= _FEW_KEYS:
                _argsort_few(advance(side, j * stride), count, ends)
            else:
                _argsort(advance(side, j * stride), count, ends, advance(ends, room + _GUARD), advance(ends, 2 * room))


@piece
def fill_uniforms(
    out: Pointer, stride: int, side: Pointer, layout: Layout, block: int, row: int, stream: Stream, ids: tuple[int, int]
) -> None:
    """Eight scenarios' uniforms, from this row of the block on. An odd width writes one spare coordinate."""
    kind, size, points, spacing = layout.kind, layout.size, pointer(layout.points), layout.points.shape[1]
    if kind != _LATTICE:
        shift = int(kind == _ANTITHETIC)
        _fill(
            out,
            stride,
            layout.width,
            block * ((size + shift) >> shift) + (row >> shift),
            shift,
            0,
            stream,
            ids,
        )
    for j in range(0 if kind == _IID else layout.width):
        own = advance(side, j * _key_stride(layout))
        if kind == _ANTITHETIC:
            u = _mirror_odd(load(out, j * stride))
        elif kind == _LHS:
            u = _inside((load(own, row) + load(out, j * stride)) / float(size))
        elif kind == _SOBOL:
            a, b, c, d = int(own[0] * 2.0**32), int(own[1] * 2.0**32), int(own[2] * 2.0**32), int(own[3] * 2.0**32)
            u = _inside((_scramble(load(points, j * spacing + row), a, b, c, d) + load(out, j * stride)) * 2.0**-32)
        else:
            u = _folded(load(points, j * spacing + row) + own[0])
        store(out, j * stride, u)


@entry
def fill_batch(out: Floats, layout: Layout, stream: Stream, ids: Ints, side: Floats) -> None:
    for item in range(len(ids)):
        pair = (ids[item, 0], ids[item, 1])
        for block in range(layout.blocks):
            begin_block(pointer(side), layout, block, stream, pair)
            for row in range(0, layout.size, LANES):
                start = advance(pointer(out[item]), block * layout.size + row)
                fill_uniforms(start, out.shape[2], pointer(side), layout, block, row, stream, pair)


def batch_uniforms(layout: Layout, stream: Stream, ids: Ints) -> Floats:
    """Shape (len(ids), width, n)."""
    n = layout.blocks * layout.size
    out = np.empty((len(ids), layout.width + layout.width % 2, simd.padded(n) + LANES * (layout.blocks > 1)))
    fill_batch(out, layout, stream, np.array(ids, np.int64, order="C"), np.zeros(side_size(layout)))
    return out[:, : layout.width, :n]
