"""Maps from uniforms of shape (..., width, n) to scenarios of shape (..., dim, n).

Each is a named tuple of arrays, and so a JAX pytree: its parameters reach a compiled kernel as data.
``xp`` is the host's namespace or JAX's.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jkengine._types import Array, Namespace

RADIAL_RANGE = 8.25
"""Beyond the normal quantile of the most extreme uniform."""


class Transform(Protocol):
    @property
    def width(self) -> int:
        """Uniforms used by one scenario."""

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array: ...


class Affine(NamedTuple):
    """mean + factor·z·radius for standard normal z. ``radial`` is the Chebyshev series of log radius
    in one more normal, and is empty where the radius is 1."""

    mean: Array
    factor: Array
    radial: Array

    @property
    def width(self) -> int:
        return int(self.factor.shape[1] + (self.radial.shape[0] > 0))

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        z = xp.normal_quantile(u, dtype)
        spread = xp.matmul(self.factor.astype(dtype), z[..., : self.factor.shape[1], :])
        if self.radial.shape[0]:
            spread = spread * xp.exp(chebyshev(z[..., -1:, :] / RADIAL_RANGE, self.radial.astype(dtype), xp))
        return self.mean.astype(dtype)[:, None] + spread


def chebyshev(x: Array, series: Array, xp: Namespace) -> Array:
    """Clenshaw's recurrence."""

    def step(j: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return series[len(series) - 1 - j] + 2 * x * pair[0] - pair[1], pair[0]

    first, second = xp.fori_loop(0, len(series) - 1, step, (0 * x, 0 * x))
    return series[0] + x * first - second


class Stretched(NamedTuple):
    start: Array
    length: Array

    @property
    def width(self) -> int:
        return 1

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        return (self.start + self.length * u).astype(dtype)


class Exponentiated(NamedTuple):
    inner: Any

    @property
    def width(self) -> int:
        return int(self.inner.width)

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        return xp.exp(self.inner(u, xp, dtype))


class Lookup(NamedTuple):
    """A row of a table. ``thresholds`` are cumulative probabilities, and are empty for equal ones."""

    rows: Array
    thresholds: Array

    @property
    def width(self) -> int:
        return 1

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        u, count = u[..., 0, :], self.rows.shape[0]
        if self.thresholds.shape[0]:
            index = xp.searchsorted(self.thresholds, u, side="right")
        else:
            index = (u * count).astype(np.int32)
        return xp.swapaxes(self.rows.astype(dtype)[xp.minimum(index, count - 1)], -1, -2)


class Product(NamedTuple):
    """The product of independent draws; the length of ``periods`` says how many."""

    inner: Any
    periods: Array

    @property
    def width(self) -> int:
        return int(self.inner.width * self.periods.shape[0])

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        by_period = u.reshape(*u.shape[:-2], -1, self.inner.width, u.shape[-1])
        return self.inner(by_period, xp, dtype).prod(axis=-3)


class Stacked(NamedTuple):
    parts: tuple[Any, ...]

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        pieces, start = [], 0
        for part in self.parts:
            pieces.append(part(u[..., start : start + part.width, :], xp, dtype))
            start += part.width
        return xp.concatenate(pieces, axis=-2)


class WithMirror(NamedTuple):
    inner: Any

    @property
    def width(self) -> int:
        return int(self.inner.width)

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        return xp.concatenate([self.inner(u, xp, dtype), self.inner(1.0 - u, xp, dtype)], axis=-2)


class Applied(NamedTuple):
    """A user's JAX function of one vector of uniforms, as long as ``inputs``."""

    function: Any
    inputs: Array

    @property
    def width(self) -> int:
        return int(self.inputs.shape[0])

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Array:
        from jkengine.compute.jax_arrays import map_rows
        from jkengine.compute.jax_scope import scope, tracing_scope

        with scope() if isinstance(u, np.ndarray) else tracing_scope():
            return xp.asarray(map_rows(self.function, u)).astype(dtype)
