"""Sampling into NumPy arrays, for solvers that do not draw their own scenarios."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jkengine._types import Array, Floats, Ints
from jkengine.compute import elementary
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream, uniforms
from jkengine.sampling.transforms import Transform

_UNIFORMS_BEFORE_KERNEL, _SECONDS_A_CALL = 1e6, 0.01
"""So many count as a second without that kernel. NumPy is quicker than that, but so is this kernel's compilation."""


class _Namespace:
    """NumPy, with the few functions that formulas shared between backends need."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def normal_quantile(self, u: Floats, dtype: type = np.float64) -> Floats:
        from jkengine.sampling.fused import normal_quantiles

        z = np.array(u, order="C")
        normal_quantiles(z.reshape(-1))
        return z

    def by_platform(self, on_cpu: Callable[[], Array], elsewhere: Callable[[], Array]) -> Array:
        return on_cpu()

    def sums(self, *vectors: Array) -> list[Array]:
        return [vector.sum() for vector in vectors]

    def while_loop(self, condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        while condition(state):
            state = body(state)
        return state

    def fori_loop(self, start: int, stop: int, body: Callable[[int, Any], Any], state: Any) -> Any:
        for index in range(start, stop):
            state = body(index, state)
        return state


class _PlainNamespace(_Namespace):
    def normal_quantile(self, u: Floats, dtype: type = np.float64) -> Floats:
        return elementary.normal_quantile(u, np)


xp, plain_xp = _Namespace(), _PlainNamespace()


def design_uniforms(stream: Stream, design: Design, ids: Ints, width: int) -> Floats:
    """Shape (len(ids), width, n)."""
    from jkengine.compute.compiled import is_worth_waiting_for
    from jkengine.sampling.fused_designs import Layout, batch_uniforms, fill_batch

    layout, seconds = Layout.of(design, width), len(ids) * design.n * width / _UNIFORMS_BEFORE_KERNEL + _SECONDS_A_CALL
    if layout is not None and is_worth_waiting_for(fill_batch, seconds):
        return batch_uniforms(layout, stream, ids)
    return design.arrange(lambda rows, lane: uniforms(stream, ids, width, rows, lane, np), design.points(width), xp)


def draw(transform: Transform, stream: Stream, design: Design, ids: Ints) -> Floats:
    """Scenarios of shape (len(ids), n, dim)."""
    u = design_uniforms(stream, design, ids, transform.width)
    with np.errstate(over="ignore"):  # Users of the scenarios refuse infinite ones by name.
        return np.swapaxes(transform(u, xp, np.float64), 1, 2)
