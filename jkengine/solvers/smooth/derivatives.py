"""Derivatives of a solve, from the conditions that hold at its end and not through its loop."""

import functools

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
from jkengine.solvers.smooth.spectral import Minimum

_OF_TOLERANCE = 1e-3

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
        moving = best._replace(x=solution(form, best.x, inputs))  # For second derivatives.
        change = jax.jvp(lambda given: form.lagrangian(form.sampled(*given), moving), (inputs,), (tangents[1],))[1]
        return optimal_loss(form, best, inputs), change.astype(best.value.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solution(form: Form, z: Array, inputs: Inputs) -> Array:
    """z, as a function of the inputs that it was solved for. At a kink its derivative is NaN."""
    return z


@solution.defjvp
def _by_implicit_function(
    form: Form, primals: tuple[Array, Inputs], tangents: tuple[Array, Inputs]
) -> tuple[Array, Array]:
    """On the face that holds z, the gradient's change is met by the Hessian times z's."""
    inputs = primals[1]
    with arithmetic_scope(), varying_like(primals):
        z = solution(form, *primals)
        gradient, push = jax.jvp(lambda given: form.sampled(*given).gradient(z), (inputs,), (tangents[1],))
        hessian = form.sampled(*inputs).hessian(z)
        at, slope, curvature = lax.stop_gradient((z, gradient, hessian))
        goal, is_active = quadratic_minimum(form.whole_domain, at, slope, curvature)
        # A variable without curvature is held by the face, but the frame needs a unit for it.
        usual = jnp.diag(curvature).max() + (jnp.abs(slope) / unit_widths(form.domain)).max()
        unit = np.finfo(z.dtype).eps * usual + np.finfo(z.dtype).tiny ** 0.5
        metric = hessian + jnp.diag(jnp.where(jnp.diag(hessian) > 0, 0, unit))
        frame = Frame.of(_face(form.whole_domain, at, is_active), metric)
        axes = frame.axes * (frame.factors[: len(z), None] > 0)  # Rounding must not move what the face holds.
        change = -axes @ (push @ axes)
        if not form.may_have_kinks:
            return z, change
        # Newton's step from a solution on a kink crosses it, and the slope along the step then jumps by all it had.
        step = goal - at
        jump = (form.sampled(*lax.stop_gradient(inputs)).gradient(goal) - slope - curvature @ step) @ step
        is_smooth = jump <= jnp.abs(slope @ step) / 2 + _OF_TOLERANCE * form.scaling.tolerance
        return z, change * jnp.where(is_smooth, 1, jnp.nan)


def _face(domain: FeasibleSet, z: Array, is_active: Array) -> PolytopeSet:
    """The directions that keep every active inequality, as a set's widths and equalities."""
    at_upper, at_lower, is_active = jnp.split(is_active, [len(z), 2 * len(z)])
    is_free = ~at_upper & ~at_lower & (domain.upper > domain.lower)
    rows = domain.rows._replace(
        equalities=jnp.vstack([domain.rows.equalities, domain.rows.normals * is_active[:, None]])
    )
    return PolytopeSet(jnp.zeros_like(z), is_free.astype(z.dtype), rows)
