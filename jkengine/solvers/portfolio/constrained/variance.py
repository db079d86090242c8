"""A variance in JAX: a quadratic program over the polytope's segments, which needs its rows only for their moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Floats
from jkengine.solvers.domains.pivoting import Limits
from jkengine.solvers.portfolio.constrained.scale import quiet_share
from jkengine.solvers.portfolio.constrained.segments import Segments
from jkengine.solvers.portfolio.loss import Loss
from jkengine.solvers.risk_measure import VARIANCE
from jkengine.solvers.smooth import nearly_quadratic
from jkengine.solvers.smooth.sampled import Sampled
from jkengine.solvers.smooth.spectral import Minimum

TOLERANCE = {"float64": 1e-9, "float32": 2e-5}
"""As a share of the gradient's usual size."""


def suits(polytope: Segments, loss: Loss, dtype: str) -> bool:
    """Two segments of one asset make the Hessian singular, which costs pivoting more digits than float32 has."""
    return loss.measure.kind == VARIANCE and (dtype == "float64" or len(polytope.asset) == len(polytope.anchor))


def first_vertex(polytope: Segments, safe: Floats) -> Floats:
    """A start, since pivoting pays for each weight that starts within its bounds."""
    if ((safe > polytope.lower) & (safe < polytope.upper)).sum() <= len(polytope.rows):
        return safe
    vertex = polytope.best(np.cos(polytope.asset))
    return safe if vertex is None else np.clip(vertex, polytope.lower, polytope.upper)


def weights_of(polytope: Segments, z: Array) -> Array:
    owners = polytope.asset[:, None] == np.arange(len(polytope.anchor))
    return polytope.anchor + z @ owners.astype(z.dtype)


class LeastVariance(NamedTuple):
    loss: Loss
    polytope: Segments
    limits: Limits
    scale: Array
    """The gradient's usual size."""

    @classmethod
    def of(cls, polytope: Segments, loss: Loss, scale: float) -> "LeastVariance":
        sizes = np.abs(polytope.rows).max(axis=1)
        sizes[sizes == 0] = 1
        lower, upper = np.hstack([[polytope.lower, polytope.upper], [polytope.row_lower, polytope.row_upper] / sizes])
        return cls(loss, polytope, Limits(polytope.rows / sizes[:, None], lower, upper), np.float64(scale))

    def mean(self, z: Array, moments: tuple[Array, Array], weights: Array, baseline: Array = 0.0) -> Array:
        """The objective, from the mean and the covariance of the assets' losses."""
        (means, covariance), loss, x = moments, self.loss, weights_of(self.polytope, z)
        mean = x @ means + (self.polytope.anchor_cost + z @ self.polytope.costs) / loss.wealth
        risk = loss.measure.mean_weight * mean + loss.measure.aversion * (x @ covariance @ x)
        return loss.penalty * ((x - loss.target) ** 2).sum() + risk - baseline @ weights

    def sampled(self, scenarios: Array, baseline: Array) -> Sampled:
        # A mean of gross returns would round away much of what a cash-like asset does.
        n, wealth, first = len(scenarios), self.loss.wealth, lax.stop_gradient(scenarios[0])
        shift = (scenarios - first).mean(axis=0)
        moments = (wealth - first - shift) / wealth, _second_moments(scenarios - first - shift) / wealth**2
        return Sampled(self, moments, jnp.full(n, 1 / n, scenarios.dtype), baseline, jnp.abs(baseline).mean())

    def solve(self, sample: Sampled, start: Array) -> Minimum:
        loss, asset, (means, covariance) = self.loss, self.polytope.asset, sample.data
        hessian = 2 * (loss.measure.aversion * covariance + loss.penalty * np.eye(len(covariance), dtype=start.dtype))
        hessian = hessian[asset][:, asset] if len(asset) > len(covariance) else hessian
        limits, tolerance = jax.tree.map(jnp.asarray, self.limits), TOLERANCE[start.dtype.name] * self.scale
        curvatures, least = jnp.diag(hessian), np.finfo(start.dtype).eps * self.scale
        unit = jnp.maximum(curvatures.max() * quiet_share(curvatures, jnp), least)
        best = nearly_quadratic.minimise(sample.objective, hessian, limits, start, tolerance, unit)
        # The moments and the value are rounded at the size that their terms have before they cancel.
        sizes = jnp.abs(weights_of(self.polytope, best.x))
        deviation = sizes @ jnp.sqrt(jnp.diag(covariance))
        terms = loss.measure.aversion * deviation**2 + loss.measure.mean_weight * (sizes @ jnp.abs(means) + deviation)
        return best._replace(certificate=best.certificate + sample.rounding(jnp.abs(best.value) + terms))


@jax.custom_jvp
def _second_moments(rows: Array) -> Array:
    return jnp.einsum("ni,nj->ij", rows, rows) / len(rows)


@_second_moments.defjvp
def _by_symmetry(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """One product, where the product rule takes two."""
    half = jnp.einsum("ni,nj->ij", primals[0], tangents[0]) / len(primals[0])
    return _second_moments(*primals), half + half.T
