"""A model as pure JAX functions, for callers who trace it themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Pytree
from jkengine.compute import loops
from jkengine.compute.jax_arrays import xp
from jkengine.sampling.laws import Support
from jkengine.solvers.batch import Units
from jkengine.solvers.domains.region import FEASIBLE, FeasibleSet
from jkengine.solvers.smooth.cuts import Witness, cut_down
from jkengine.solvers.smooth.mean_loss import minimum_of
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum
from jkengine.solvers.smooth.unbounded import WIDEST

_ROUNDINGS = 256


@dataclass(frozen=True, eq=False)
class Form:
    """Its solver's variables z need not be the user's x. It holds NumPy arrays alone, so no trace can leak into it."""

    loss: Any
    """A ``MeanLoss``, or a pytree with the same methods."""
    domain: FeasibleSet
    start: Array
    units: Units
    scaling: Scaling
    may_have_kinks: bool = False
    reference: Support | None = None
    """The scenarios and probabilities that fix a candidate's auxiliary variables, if it has any."""

    @property
    def parameters(self) -> Pytree:
        return self.loss.parameters[0] if getattr(self.loss, "parameters", ()) else None

    @property
    def whole_domain(self) -> FeasibleSet:
        return self.domain if self.scaling.opening is None else self.scaling.opening.widened(self.domain, WIDEST)

    def loss_with(self, parameters: Pytree) -> Any:
        return self.loss if parameters is None else self.loss._replace(parameters=(parameters,))

    def sampled(self, scenarios: Array, parameters: Pytree, baseline: Array) -> Sampled:
        """For scenarios of shape (n, dim)."""
        loss, n = self.loss_with(parameters), len(scenarios)
        weights = jnp.full(n, 1 / n, scenarios.dtype)
        data, magnitude = loss.prepare(scenarios.T, jnp)[0], jnp.abs(baseline).mean()
        return Sampled(loss, data, weights, baseline, magnitude, self.scaling.inset)

    def placed(self, x: Array) -> Array:
        return x

    def shown(self, z: Array) -> Array:
        return z

    def feasible(self, x: Array) -> Array:
        """The z that is nearest to a user's point."""
        return self.whole_domain.project(self.placed(x), self.scaling.metric, xp)

    def admits(self, x: Array) -> Array:
        """Whether x is feasible, to the rounding of a solve."""
        widths = self.shown(self.domain.upper) - self.shown(self.domain.lower)
        share = max(FEASIBLE, _ROUNDINGS * float(np.finfo(x.dtype).eps))
        return (
            jnp.abs(self.shown(self.feasible(x)) - x) <= share * jnp.maximum(jnp.minimum(widths, 1), jnp.abs(x))
        ).all()

    def completed(self, x: Array, parameters: Pytree, scenarios: Array = None) -> Array:
        """With the auxiliary variables that are best on these scenarios, or else on the reference."""
        if self.reference is None:
            return x
        if scenarios is None:
            scenarios, chances = (np.asarray(part, x.dtype) for part in self.reference)
        else:
            chances = np.full(len(scenarios), 1 / len(scenarios), x.dtype)
        return self.loss_with(parameters).completed(x, jnp.asarray(scenarios.T), jnp.asarray(chances))

    def losses(self, completed: Array, scenarios: Array, parameters: Pytree) -> Array:
        """One for each of the scenarios, of shape (n, dim)."""
        loss = self.loss_with(parameters)
        return loss.losses(completed, loss.prepare(scenarios.T, jnp)[0], jnp)

    def solve(self, sample: Sampled, start: Array) -> Minimum:
        return minimum_of(sample, self.domain, start, self.scaling)

    def lagrangian(self, sample: Sampled, best: Minimum) -> Array:
        """What has the optimal loss's derivatives in the sample, by the envelope theorem."""
        if best.witness is None:
            return sample.value(sample.inside(best.x))
        x = lax.stop_gradient(best.x)
        shares, places = lax.top_k(best.witness.shares, len(x) + 1)  # No more cuts have a share.
        points = sample.inside(jnp.where(shares[:, None] > 0, best.witness.points[places], x))
        # The points move with the solution, for second derivatives.
        values, slopes = jax.vmap(jax.value_and_grad(sample.value))(points + (best.x - x))
        return (values + (sample.movable(slopes) * (x - points)).sum(axis=1)) @ shares


def in_turn(
    later: Sequence[Scaling], first: Any, sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling
) -> Minimum:
    """The method ``first``, and then each later one if the solve is still unconverged."""
    may_cut = any(own.method.func is cut_down for own in later)  # type: ignore[attr-defined]

    def witnessed(best: Minimum) -> Minimum:
        return best._replace(witness=Witness.at(best.x)) if may_cut and best.witness is None else best

    best = witnessed(first(sample, domain, start, scaling))
    for own in later:

        def go_on(state: tuple[Array, Minimum], own: Scaling = own) -> tuple[Array, Minimum]:
            last, tolerance = state[1], jnp.maximum(own.tolerance, scaling.tolerance)
            new = witnessed(own.method(sample, domain, last.x, own._replace(tolerance=tolerance)))
            is_better = new.converged | (new.certificate < last.certificate)
            return False, jax.tree.map(lambda one, other: jnp.where(is_better, one, other), new, last)

        # A loop of at most one turn, because under vmap a branch would always run.
        best = loops.while_loop(lambda state: state[0], go_on, (~best.converged & jnp.isfinite(best.value), best))[1]
    return best
