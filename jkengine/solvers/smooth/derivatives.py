"""Derivatives of a solve, from the conditions that hold at its end and not through its loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Pytree
from jkengine.compute.jax_scope import arithmetic_scope
from jkengine.compute.loops import varying_like
from jkengine.solvers.domains.frame import Frame
from jkengine.solvers.domains.polytope_set import PolytopeSet
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.smooth.form import Form
from jkengine.solvers.smooth.newton import quadratic_minimum
from jkengine.solvers.smooth.spectral import Minimum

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
        gradient, push = jax.jvp(lambda given: jax.grad(form.sampled(*given).value)(z), (inputs,), (tangents[1],))
        if form.has_kinks:
            return z, push * jnp.nan
        hessian = jax.jacrev(jax.grad(form.sampled(*inputs).value))(z)
        face = _face(form.whole_domain, *lax.stop_gradient((z, gradient, hessian)))
        # A variable without curvature is held by the face, but the frame needs a unit for it.
        diagonal = jnp.diag(hessian)
        unit = np.finfo(z.dtype).eps * lax.stop_gradient(diagonal.max()) + np.finfo(z.dtype).tiny ** 0.5
        axes = Frame.of(face, hessian + jnp.diag(jnp.where(diagonal > 0, 0, unit))).axes
        return z, -axes @ (push @ axes)


def _face(domain: FeasibleSet, z: Array, gradient: Array, hessian: Array) -> PolytopeSet:
    """The directions that keep every constraint with a positive multiplier, as a set's widths and equalities."""
    at_upper, at_lower, is_active = jnp.split(quadratic_minimum(domain, z, gradient, hessian)[1], [len(z), 2 * len(z)])
    is_free = ~at_upper & ~at_lower & (domain.upper > domain.lower)
    rows = domain.rows._replace(
        equalities=jnp.vstack([domain.rows.equalities, domain.rows.normals * is_active[:, None]])
    )
    return PolytopeSet(jnp.zeros_like(z), is_free.astype(z.dtype), rows)
