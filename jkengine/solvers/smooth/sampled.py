"""What every method for a user's objective is given: one sampled problem, and what a pilot learned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array
from jkengine.compute.vectorised import vectorised
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.inset import Inset
from jkengine.solvers.smooth.spectral import Minimum


class Sampled(NamedTuple):
    """The weighted mean of loss − baseline, over data of shape (dim, n)."""

    loss: Any
    """A ``MeanLoss``, or a pytree with the same methods."""
    data: Array
    weights: Array
    baseline: Array = 0.0
    magnitude: Array = 0.0
    """The size of the terms that cancel in the value, which sets its rounding."""
    inset: Inset | None = None
    """None for a formula of ours, whose derivative is a subgradient everywhere."""

    def value(self, x: Array) -> Array:
        return self.loss.mean(x, self.data, self.weights, self.baseline)

    def inside(self, x: Array) -> Array:
        """Where derivatives at x are taken."""
        if self.inset is None:
            return x
        fixed = lax.stop_gradient(x)
        return self.inset.moved(fixed, jnp) + (x - fixed)

    def movable(self, derivative: Array) -> Array:
        """Without the entries of fixed variables, which cannot be moved off a tie."""
        if self.inset is None:
            return derivative
        return jnp.where(self.inset.domain.upper > self.inset.domain.lower, derivative, 0)

    def objective(self, x: Array) -> tuple[Array, Array]:
        """The value at x and the slope of a tangent from just inside. A convex objective is nowhere below it."""
        if self.inset is None:
            return vectorised(jax.value_and_grad(self.value), x)
        near = self.inset.moved(x, jnp)
        value, gradient = vectorised(jax.value_and_grad(self.value), near)
        gradient = self.movable(gradient)
        return value + (gradient * (x - near)).sum(), gradient

    def gradient(self, x: Array) -> Array:
        """Unlike that of ``objective``, it has derivatives."""
        return self.movable(jax.grad(self.value)(self.inside(x)))

    def hessian(self, x: Array) -> Array:
        return self.movable(jax.jacrev(self.gradient)(x))

    def rounding(self, value: Array) -> Array:
        return 16 * float(np.finfo(value.dtype).eps) * (jnp.abs(value) + self.magnitude)

    def gradient_moments(self, x: Array) -> Array:
        """E g·gᵀ over the scenarios. For a well-specified loss it is a multiple of the true problem's Hessian."""
        gradients = self.movable(self.loss.scenario_gradients(self.inside(x), self.data, self.weights))
        return (gradients.T * self.weights) @ gradients


class Scaling(NamedTuple):
    """What a pilot solve learned about a problem."""

    tolerance: Array
    metric: Array
    """The inverse of each coordinate's curvature."""
    noise: Array
    """The least change in each partial derivative that is not rounding."""
    method: "Method"
    """As a pytree, so that only this one is compiled."""
    opening: Any = None
    """An ``Opening``, where the domain only stands for an unbounded one."""
    aim: Array = None
    """Where rounding sets the tolerance, gradient steps try for this smaller certificate."""
    inset: Inset | None = None


Method = Callable[[Sampled, FeasibleSet, Array, Scaling], Minimum]
"""From a feasible start."""
