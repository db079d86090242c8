"""Sampling inside a JAX kernel."""

from typing import NamedTuple

from jkengine._types import Array
from jkengine.compute.jax_arrays import xp
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, uniforms
from jkengine.sampling.transforms import Transform


class DeviceDraws(NamedTuple):
    """All the data that drawing takes."""

    stream: Stream
    transform: Transform
    points: Array


def draw(source: DeviceDraws, design: Design, ids: Array, dtype: type) -> Array:
    """One replication's scenarios, of shape (dim, n)."""
    width = source.transform.width
    u = design.arrange(lambda rows, lane: uniforms(source.stream, ids, width, rows, lane, xp), source.points, xp)
    return source.transform(u, xp, dtype)


def draw_rows(source: DeviceDraws, rows: Array, ids: Array, dtype: type) -> Array:
    """These rows of an independent sample."""
    return source.transform(uniforms(source.stream, ids, source.transform.width, rows, 0, xp), xp, dtype)
