"""A constrained portfolio as pure JAX functions. Its variables z are the polytope's segments."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Floats, Namespace, Pytree
from jkengine.sampling.laws import Support
from jkengine.solvers.batch import Units
from jkengine.solvers.domains.polytope import Constraints
from jkengine.solvers.domains.polytope_set import PolytopeSet
from jkengine.solvers.portfolio.constrained import interior, variance
from jkengine.solvers.portfolio.constrained.device_kernel import interior_program
from jkengine.solvers.portfolio.constrained.scale import gradient_scale, quiet_share
from jkengine.solvers.portfolio.constrained.segments import Segments
from jkengine.solvers.portfolio.constrained.variance import LeastVariance, weights_of
from jkengine.solvers.portfolio.loss import Loss
from jkengine.solvers.portfolio.utility.utility_loss import utility_terms
from jkengine.solvers.risk_measure import UTILITY
from jkengine.solvers.smooth.cuts import cut_down
from jkengine.solvers.smooth.form import Form
from jkengine.solvers.smooth.newton import newton
from jkengine.solvers.smooth.risk_loss import sample_risk
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

_LEAST_SHARE = 0.03
"""Of the tolerance. Below it, a deviation's gradient in float32 is rounding."""


class _OfSegments(NamedTuple):
    """``mean`` takes segments. ``losses`` takes weights followed by their auxiliaries, which ``completed`` adds."""

    loss: Loss
    polytope: Segments

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return scenarios, 0.0, False

    def parts(self, z: Array, gross: Array) -> tuple[Array, Array]:
        """The loss in each scenario, and the penalty."""
        x, paid = weights_of(self.polytope, z), self.polytope.anchor_cost + z @ self.polytope.costs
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
        return weights_of(self.loss.polytope, z)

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


@dataclass(frozen=True, eq=False)
class _VarianceForm(MandateForm):
    program: LeastVariance = None  # type: ignore[assignment]

    def sampled(self, scenarios: Array, parameters: Pytree, baseline: Array) -> Sampled:
        return self.program.sampled(scenarios, baseline)

    def solve(self, sample: Sampled, start: Array) -> Minimum:
        return self.program.solve(sample, start)


def mandate_form(
    polytope: Segments, loss: Loss, safe: Floats, units: Units, spread: float, reference: Support | None, dtype: str
) -> MandateForm:
    """``spread`` is the usual size of a relative return."""

    def narrowed(part: Any) -> Any:
        return part.astype(dtype) if getattr(part, "dtype", None) == np.float64 else part

    is_variance = variance.suits(polytope, loss, dtype)
    safe = variance.first_vertex(polytope, safe) if is_variance else safe
    rows = Constraints(polytope.rows, polytope.row_lower, polytope.row_upper).as_rows()
    parts = _OfSegments(loss, polytope), PolytopeSet(polytope.lower, polytope.upper, rows), safe
    has_kinks, scale = loss.measure.traits.is_hinge, float(gradient_scale(loss.measure, loss.penalty, spread))
    metric = np.full(len(safe), 1 / scale, dtype)
    scaling = Scaling(
        np.dtype(dtype).type(variance.TOLERANCE[dtype] * scale), metric, 0 * metric, cut_down if has_kinks else newton
    )
    fields: tuple[Any, ...] = (*jax.tree.map(narrowed, parts), units, scaling, has_kinks, reference)
    if is_variance:
        return _VarianceForm(*fields, jax.tree.map(narrowed, LeastVariance.of(polytope, loss, scale)))  # type: ignore[call-arg]
    if has_kinks and dtype == "float64":
        fields += interior_program(polytope, loss, safe)
        return _InteriorForm(*fields)
    return MandateForm(*fields)
