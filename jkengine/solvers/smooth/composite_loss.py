"""A nonlinear function of a mean as a loss, with Bastin's correction of its simulation bias."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Namespace
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.mean_loss import solve_sample
from jkengine.solvers.smooth.spectral import Minimum, Subsample


class CompositeLoss(NamedTuple):
    """sign·(g(f̄) − B), where B is left out unless ``share`` is given."""

    inner: Callable[..., Array]
    outer: Callable[[Array], Array]
    parameters: tuple[Any, ...]
    sign: Array
    share: Array
    """1 to subtract the correction, or None."""
    mirrored: Array
    """None, or any value if the second half of each scenario is the antithetic twin that B uses."""
    scaling: Any

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return scenarios, 0.0, jnp.zeros((), bool)

    def _inner(self, x: Array, data: Array, half: int = 0) -> Array:
        """Shape (..., n), with the inner function's own axes first."""
        scenarios = data if self.mirrored is None else jnp.split(data, 2)[half]
        return jax.vmap(lambda xi: jnp.asarray(self.inner(x, xi, *self.parameters), x.dtype), in_axes=1, out_axes=-1)(
            scenarios
        )

    def _outer(self, mean: Array) -> Array:
        return jnp.reshape(self.outer(mean), ()).astype(mean.dtype)

    def taylor_bias(self, values: Array, weights: Array) -> Array:
        """B = tr(g″(f̄)·Cov f)/(2R)."""
        count, mean = values.shape[-1], values @ weights
        centred = (values - mean[..., None]).reshape(-1, count)
        hessian = jax.hessian(self._outer)(mean).reshape(len(centred), -1)
        return ((hessian @ centred) * centred).sum(axis=0) @ weights / (2 * max(count - 1, 1))

    def terms(self, x: Array, data: Array, weights: Array) -> tuple[Array, Array]:
        """The objective and its correction."""
        return self._outer(self._inner(x, data) @ weights), self.taylor_bias(self._inner(x, data, 1), weights)

    def curvatures(self, x: Array, data: Array) -> Array:
        """The eigenvalues of sign·g″ at the sample mean."""
        mean = self._inner(x, data).mean(axis=-1)
        return jnp.linalg.eigvalsh(self.sign * jax.hessian(self._outer)(mean).reshape(mean.size, -1))

    def slopes(self, x: Array, data: Array) -> Array:
        """g′ at each scenario's own inner value, one a row. They differ across a kink, where g″ shows nothing."""
        return jax.vmap(jax.grad(self._outer), in_axes=-1)(self._inner(x, data)).reshape(data.shape[-1], -1)

    def losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        """The inner values, which is what a candidate's objective on a subsample needs."""
        return self._inner(x, data).reshape(1, *jax.eval_shape(self._inner, x, data).shape)

    def scenario_losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        """Their mean is the loss only if g is affine."""
        return self.sign * jax.vmap(self._outer, in_axes=-1)(self._inner(x, data))

    def mean(self, x: Array, data: Array, weights: Array, baseline: Array = 0.0) -> Array:
        value, correction = self.terms(x, data, weights)
        reference = self._outer(baseline[0] @ weights) if np.ndim(baseline) > 1 else 0.0
        return self.sign * (value - reference - (0.0 if self.share is None else correction))

    def scenario_gradients(self, x: Array, data: Array, weights: Array) -> Array:
        """Of the objective linearised at the mean."""
        slope = self.sign * jax.grad(self._outer)(self._inner(x, data) @ weights)
        return jax.vmap(jax.grad(lambda x, xi: (slope * self._inner(x, xi[:, None])[..., 0]).sum()), in_axes=(None, 1))(
            x, data
        )

    def solve(self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum:
        return solve_sample(self, sample, domain, start)
