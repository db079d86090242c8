"""Derivatives of a solve, from the conditions that hold at its end and not through its loop."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Pytree
from jkengine.compute.jax_scope import arithmetic_scope
from jkengine.compute.loops import varying_like
from jkengine.solvers.domains.frame import Frame, unit_widths
from jkengine.solvers.domains.polytope_set import PolytopeSet
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.form import Form
from jkengine.solvers.smooth.newton import quadratic_minimum
from jkengine.solvers.smooth.sampled import Sampled
from jkengine.solvers.smooth.spectral import Minimum

_OF_TOLERANCE, _TO_THE_KINK = 1e-3, 32
"""In tolerances: a jump that is rounding, and a fall that the objective cannot have left."""
_REFINEMENTS = 1

Inputs = tuple[Array, Pytree, Array]
"""The scenarios, the parameters and the baseline."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimal_loss(form: Form, best: Minimum, inputs: Inputs) -> Array:
    """``best.value``, as a function of the inputs that it was solved for."""
    return best.value


@optimal_loss.defjvp
def _by_envelope(form: Form, primals: tuple[Minimum, Inputs], tangents: tuple[Minimum, Inputs]) -> tuple[Array, Array]:
    best, inputs = primals
    with arithmetic_scope():
        moving = best._replace(x=solution(form, best, inputs))  # For second derivatives.
        change = jax.jvp(lambda given: form.lagrangian(form.sampled(*given), moving), (inputs,), (tangents[1],))[1]
        return optimal_loss(form, best, inputs), change.astype(best.value.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solution(form: Form, best: Minimum, inputs: Inputs) -> Array:
    """``best.x``, as a function of the inputs that it was solved for. At a kink its derivative is NaN."""
    return best.x


@solution.defjvp
def _by_implicit_function(
    form: Form, primals: tuple[Minimum, Inputs], tangents: tuple[Minimum, Inputs]
) -> tuple[Array, Array]:
    """On the face that holds z, the gradient's change is met by the Hessian times z's."""
    inputs = primals[1]
    with arithmetic_scope(), varying_like(primals):
        z = solution(form, *primals)
        gradient, push = jax.jvp(lambda given: form.sampled(*given).gradient(z), (inputs,), (tangents[1],))
        if (inverse := primals[0].face_inverse) is not None:
            return z, -_on_known_face(form.sampled(*inputs), z, lax.stop_gradient(inverse), push)
        hessian = form.sampled(*inputs).hessian(z)
        at, slope, curvature = lax.stop_gradient((z, gradient, hessian))
        goal, is_active = quadratic_minimum(form.whole_domain, at, slope, curvature)
        # A variable without curvature is held by the face, but the frame needs a unit for it.
        widths, eps = unit_widths(form.domain), float(np.finfo(z.dtype).eps)
        usual = (jnp.diag(curvature) * widths**2 + jnp.abs(slope) * widths).max()
        unit = eps * usual / widths**2 + np.finfo(z.dtype).tiny ** 0.5
        metric = hessian + jnp.diag(jnp.where(jnp.diag(curvature) > unit, 0, unit))
        frame = Frame.of(_face(form.whole_domain, at, is_active), metric, ridge=eps)
        axes = frame.axes * (frame.factors[: len(z), None] > 0)  # Rounding must not move what the face holds.
        change = -axes @ (push @ axes)
        if not form.may_have_kinks:
            return z, change
        is_kink = _is_on_a_kink(form, form.sampled(*lax.stop_gradient(inputs)), at, goal - at, slope, curvature)
        # Every input gets the NaN in reverse mode, also one that moves nothing but the kink.
        return z, change + jnp.where(is_kink, jnp.nan, 0) * sum(leaf.sum() for leaf in jax.tree.leaves(tangents[1]))


def _on_known_face(sample: Sampled, z: Array, inverse: Array, push: Array) -> Array:
    """The change that meets a push, with derivatives of every order. Refining it removes the solver's ridge."""

    def solve(curve: Callable[[Array], Array], side: Array) -> Array:
        change = inverse @ side
        for _ in range(_REFINEMENTS):
            change += inverse @ (side - curve(change))
        return change

    return lax.custom_linear_solve(lambda way: jax.jvp(sample.gradient, (z,), (way,))[1], push, solve, symmetric=True)


def _is_on_a_kink(form: Form, sample: Sampled, z: Array, step: Array, slope: Array, curvature: Array) -> Array:
    """Newton's step from a solution on a kink crosses it at once, and the slope along the step jumps by all it had."""
    fall, tolerance = jnp.abs(slope @ step), form.scaling.tolerance
    least = jnp.minimum(_TO_THE_KINK * tolerance / jnp.where(fall > 0, fall, 1), 1)

    def jump(share: Array) -> Array:
        return (sample.gradient(z + share * step) - slope - share * curvature @ step) @ step

    return ~(jax.vmap(jump)(jnp.stack([least, least**0.5])) <= fall / 2 + _OF_TOLERANCE * tolerance).all()


def _face(domain: FeasibleSet, z: Array, is_active: Array) -> PolytopeSet:
    """The directions that keep every active inequality, as a set's widths and equalities."""
    at_upper, at_lower, is_active = jnp.split(is_active, [len(z), 2 * len(z)])
    is_free = ~at_upper & ~at_lower & (domain.upper > domain.lower)
    rows = domain.rows._replace(
        equalities=jnp.vstack([domain.rows.equalities, domain.rows.normals * is_active[:, None]])
    )
    return PolytopeSet(jnp.zeros_like(z), is_free.astype(z.dtype), rows)
