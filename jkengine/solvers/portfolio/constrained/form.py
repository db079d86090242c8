"""A constrained portfolio as pure JAX functions. Its variables z are the polytope's segments."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Floats, Namespace, Pytree
from jkengine.sampling.laws import Support
from jkengine.solvers.batch import Units
from jkengine.solvers.domains.pivoting import Limits
from jkengine.solvers.domains.polytope import Constraints
from jkengine.solvers.domains.polytope_set import PolytopeSet
from jkengine.solvers.portfolio.constrained import interior
from jkengine.solvers.portfolio.constrained.device_kernel import interior_program
from jkengine.solvers.portfolio.constrained.scale import gradient_scale, quiet_share
from jkengine.solvers.portfolio.constrained.segments import Segments
from jkengine.solvers.portfolio.loss import Loss
from jkengine.solvers.portfolio.utility.utility_loss import utility_terms
from jkengine.solvers.risk_measure import UTILITY, VARIANCE
from jkengine.solvers.smooth import nearly_quadratic
from jkengine.solvers.smooth.cuts import cut_down
from jkengine.solvers.smooth.form import Form
from jkengine.solvers.smooth.newton import newton
from jkengine.solvers.smooth.risk_loss import sample_risk
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

_TOLERANCE = {"float64": 1e-9, "float32": 2e-5}
_LEAST_SHARE = 0.03
"""Of the tolerance. Below it, a deviation's gradient in float32 is rounding."""


class _OfSegments(NamedTuple):
    """``mean`` takes segments. ``losses`` takes weights followed by their auxiliaries, which ``completed`` adds."""

    loss: Loss
    polytope: Segments

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return scenarios, 0.0, False

    def weights(self, z: Array) -> Array:
        owners = self.polytope.asset[:, None] == np.arange(len(self.polytope.anchor))
        return self.polytope.anchor + z @ owners.astype(z.dtype)

    def parts(self, z: Array, gross: Array) -> tuple[Array, Array]:
        """The loss in each scenario, and the penalty."""
        x, paid = self.weights(z), self.polytope.anchor_cost + z @ self.polytope.costs
        return x @ (1 - gross / self.loss.wealth) + paid / self.loss.wealth, self.loss.penalty * (
            (x - self.loss.target) ** 2
        ).sum()

    def mean(self, z: Array, gross: Array, weights: Array, baseline: Array = 0.0) -> Array:
        (losses, penalty), curve = self.parts(z, gross), self.loss.curve
        if self.loss.measure.kind == UTILITY:
            return penalty - (utility_terms(-losses, curve.exponent, curve.exponential, jnp)[0] + baseline) @ weights
        return penalty + sample_risk(self.loss.measure, losses, weights) - (baseline * weights).sum()

    def scenario_gradients(self, z: Array, gross: Array, weights: Array) -> Array:
        """Of the losses, which is enough to give cutting planes their metric."""
        return jax.jacfwd(lambda z: self.parts(z, gross)[0])(z)

    def losses(self, decision: Array, gross: Array, xp: Namespace) -> Array:
        return self.loss.terms(decision, gross, xp)

    def completed(self, x: Array, gross: Array, chances: Array) -> Array:
        return jnp.concatenate(
            [x, self.loss.measure.best_auxiliaries(self.loss.of_weights(x, gross, jnp), chances, jnp)]
        )


@dataclass(frozen=True, eq=False)
class MandateForm(Form):
    """Solved like a user's objective, by Newton's method or by cutting planes."""

    def placed(self, x: Array) -> Array:
        polytope = self.loss.polytope
        return jnp.clip(x[polytope.asset] - polytope.offset, polytope.lower, polytope.upper)

    def shown(self, z: Array) -> Array:
        return self.loss.weights(z)

    def solve(self, sample: Sampled, start: Array) -> Minimum:
        traits, tolerance = self.loss.loss.measure.traits, self.scaling.tolerance
        if not traits.is_centred:
            return super().solve(sample, start)
        # The tolerance suits the most volatile asset, but the weights may rest on cash.
        share = quiet_share((sample.data - sample.data[:, :1]).var(axis=1), jnp)
        if traits.is_root:
            share = jnp.maximum(jnp.sqrt(share), _LEAST_SHARE)
        best = newton(sample, self.domain, start, self.scaling._replace(tolerance=tolerance * share))
        rounding = sample.rounding(best.value) + np.finfo(start.dtype).eps / self.scaling.metric[0]
        return best._replace(certificate=best.certificate + rounding, converged=best.certificate <= tolerance)


@dataclass(frozen=True, eq=False)
class _InteriorForm(MandateForm):
    """For kinks in float64, where the interior-point method is much the faster."""

    program: Any = None
    inside: Array = None

    def solve(self, sample: Sampled, start: Array) -> Minimum:
        """A start lies on the boundary, where this method cannot use it."""
        program, inside = jax.tree.map(jnp.asarray, (self.program, self.inside))
        best = interior.minimise(program, self.loss.loss, 1 - sample.data, inside)
        z = jnp.clip(best.x[: len(start)], self.domain.lower, self.domain.upper)
        return best._replace(x=z, value=best.value - sample.baseline.mean())

    def lagrangian(self, sample: Sampled, best: Minimum) -> Array:
        if best.witness is None:
            return sample.value(best.x)
        return self.loss.parts(best.x, sample.data)[0] @ best.witness - sample.baseline.mean()


class _OfMoments(NamedTuple):
    """A variance's objective, from the mean and the covariance of the assets' losses."""

    of_rows: _OfSegments

    def mean(self, z: Array, moments: tuple[Array, Array], weights: Array, baseline: Array = 0.0) -> Array:
        (means, covariance), measure, x = moments, self.of_rows.loss.measure, self.of_rows.weights(z)
        paid, penalty = self.of_rows.parts(z, jnp.full_like(means, self.of_rows.loss.wealth))
        mean = x @ means + paid
        return penalty + measure.mean_weight * mean + measure.aversion * (x @ covariance @ x) - baseline @ weights


@dataclass(frozen=True, eq=False)
class _VarianceForm(MandateForm):
    """A quadratic program, which needs its rows only to form their moments."""

    limits: Any = None

    def sampled(self, scenarios: Array, parameters: Pytree, baseline: Array) -> Sampled:
        # A mean of gross returns would round away much of what a cash-like asset does.
        n, wealth, first = len(scenarios), self.loss.loss.wealth, lax.stop_gradient(scenarios[0])
        shift = (scenarios - first).mean(axis=0)
        moments = (wealth - first - shift) / wealth, _second_moments(scenarios - first - shift) / wealth**2
        weights = jnp.full(n, 1 / n, scenarios.dtype)
        return Sampled(_OfMoments(self.loss), moments, weights, baseline, jnp.abs(baseline).mean())

    def solve(self, sample: Sampled, start: Array) -> Minimum:
        loss, asset, (means, covariance) = self.loss.loss, self.loss.polytope.asset, sample.data
        hessian = 2 * (loss.measure.aversion * covariance + loss.penalty * np.eye(len(covariance), dtype=start.dtype))
        hessian = hessian[asset][:, asset] if len(asset) > len(covariance) else hessian
        limits, tolerance = jax.tree.map(jnp.asarray, self.limits), self.scaling.tolerance
        curvatures, least = jnp.diag(hessian), np.finfo(start.dtype).eps / self.scaling.metric[0]
        unit = jnp.maximum(curvatures.max() * quiet_share(curvatures, jnp), least)
        best = nearly_quadratic.minimise(sample.objective, hessian, limits, start, tolerance, unit)
        # The moments and the value are rounded at the size that their terms have before they cancel.
        sizes = jnp.abs(self.shown(best.x))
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


def _limits(polytope: Segments) -> Limits:
    sizes = np.abs(polytope.rows).max(axis=1)
    sizes[sizes == 0] = 1
    lower, upper = np.hstack([[polytope.lower, polytope.upper], [polytope.row_lower, polytope.row_upper] / sizes])
    return Limits(polytope.rows / sizes[:, None], lower, upper)


def mandate_form(
    polytope: Segments, loss: Loss, safe: Floats, units: Units, spread: float, reference: Support | None, dtype: str
) -> MandateForm:
    """``spread`` is the usual size of a relative return."""

    def narrowed(part: Any) -> Any:
        return part.astype(dtype) if getattr(part, "dtype", None) == np.float64 else part

    # Two segments of one asset make the Hessian singular, which costs pivoting more digits than float32 has.
    is_variance = loss.measure.kind == VARIANCE and (dtype == "float64" or len(safe) == len(polytope.anchor))
    if is_variance:  # Pivoting pays for each weight that starts within its bounds.
        vertex = polytope.best(np.cos(polytope.asset))
        safe = safe if vertex is None else np.clip(vertex, polytope.lower, polytope.upper)
    rows = Constraints(polytope.rows, polytope.row_lower, polytope.row_upper).as_rows()
    parts = _OfSegments(loss, polytope), PolytopeSet(polytope.lower, polytope.upper, rows), safe
    has_kinks, scale = loss.measure.traits.is_hinge, float(gradient_scale(loss.measure, loss.penalty, spread))
    metric = np.full(len(safe), 1 / scale, dtype)
    scaling = Scaling(
        np.dtype(dtype).type(_TOLERANCE[dtype] * scale), metric, 0 * metric, cut_down if has_kinks else newton
    )
    fields: tuple[Any, ...] = (*jax.tree.map(narrowed, parts), units, scaling, has_kinks, reference)
    if is_variance:
        return _VarianceForm(*fields, jax.tree.map(narrowed, _limits(polytope)))  # type: ignore[call-arg]
    if has_kinks and dtype == "float64":
        fields += interior_program(polytope, loss, safe)
        return _InteriorForm(*fields)
    return MandateForm(*fields)
