"""Solves, levels and estimates as pure JAX functions, for ``jit``, ``vmap``, ``scan``, ``grad`` and meshes.

They work in the precision of their arguments, and report a failure in their result. Only faults of shape or kind raise.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Array, Decision, Pytree, Sense
from jkengine.compute.jax_scope import arithmetic_scope
from jkengine.compute.loops import varying_like
from jkengine.engine.partitions import check_n
from jkengine.estimators.formulas import DeleteOne, Estimator
from jkengine.estimators.moments import Moments
from jkengine.estimators.parse import as_estimator
from jkengine.estimators.shape import student
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.solvers.smooth import derivatives
from jkengine.solvers.smooth.form import Form
from jkengine.solvers.smooth.mean_loss import minimum_of
from jkengine.solvers.smooth.spectral import Minimum

__all__ = ["estimate", "levels", "solve"]

_COARSE = 1e-3
"""A certificate above this share of its value counts, also where the solve converged."""
_BEATEN = 1e4
"""Tolerances by which a candidate may beat a bound, because rounding can leave it outside the domain."""
_FORMS: "weakref.WeakKeyDictionary[Model, dict[str, Form]]" = weakref.WeakKeyDictionary()


class Solved(NamedTuple):
    x: Array
    value: Array
    certificate: Array
    converged: Array


class Estimated(NamedTuple):
    estimate: Array
    stderr: Array
    upper: Array
    lower: Array


def solve(
    problem: ProblemFront, scenarios: Array, *, parameters: Pytree = None, start: Decision = None, optimizer: Any = None
) -> Solved:
    """Solve the problem on these scenarios.

    ``value`` has derivatives in the scenarios and the parameters by the envelope theorem, and ``x`` by the implicit
    function theorem. Those of ``x`` are NaN where the solution lies on a kink, as under CVaR it nearly always does.

    Parameters
    ----------
    problem : Problem or Portfolio
        Made outside the trace. Its own distribution and parameters set the tolerance, so keep them typical.
    scenarios : array of shape (n, dim)
        Gross returns, for a portfolio.
    parameters : pytree, optional
        In place of the problem's own, with the same shapes. A dict may hold only those that change.
    start : array_like, optional
        A warm start. It need not be feasible. A portfolio's CVaR or plain shortfall ignores it in float64.
    optimizer : optax.GradientTransformation, optional
        Takes the steps in place of our own methods, for up to 20,000 of them.

    Returns
    -------
    Solved
        A named tuple of ``x``, ``value``, ``certificate`` and ``converged``. The last is false for a solve that missed
        its tolerance, is unbounded or met NaN.

    Examples
    --------
    >>> import jax
    >>> problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(0, 1), jk.Box(-5, 5))
    >>> mean = lambda scenarios: jk.functional.solve(problem, scenarios).x[0]
    >>> np.round(jax.grad(mean)(jnp.array([[1.0], [3.0]])), 3).tolist()
    [[0.5], [0.5]]
    """
    model = model_of(problem)
    scenarios = _scenarios(model, scenarios, 2)
    form = _form(model, scenarios.dtype.name)
    if optimizer is not None and not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(f"optimizer must be one from optax, such as optax.adam(0.01), not {optimizer!r}.")
    start = None if start is None else _decision(model, "start", start, scenarios.dtype)
    with arithmetic_scope():
        solved: Solved = _solve(form, optimizer, scenarios, _parameters(form, parameters), start)
    return solved


def levels(
    problem: ProblemFront,
    candidate: Decision,
    scenarios: Array,
    *,
    k: int = 2,
    parameters: Pytree = None,
    threshold_scenarios: Array = None,
) -> Array:
    """The levels Q, H and T of each replication: its candidate's gap on k² blocks, on k groups and on the whole.

    Parameters
    ----------
    problem : Problem or Portfolio
        As in ``solve``.
    candidate : array_like, dict, 'equal' or None
        None gives the levels of the optimal value.
    scenarios : array of shape (m, n, dim)
        With n a multiple of k².
    k : int
        The ratio between the levels' sample sizes.
    parameters : pytree, optional
        As in ``solve``.
    threshold_scenarios : array of shape (rows, dim), optional
        Under a risk, these fix the candidate's threshold: CVaR's value at risk, or the mean of a variance. By default
        the problem's own distribution does, which widens the gap if ``scenarios`` come from another. Draw them from
        the same distribution as ``scenarios``, and independently.

    Returns
    -------
    array of shape (m, 3)
        A solve that missed its tolerance, or whose certificate is coarse, counts with the bound that it proves. A
        failed one, a bound that the candidate beats, or a traced candidate that is infeasible, gives NaN or infinity.

    Examples
    --------
    >>> problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(0, 1), jk.Box(-5, 5))
    >>> levels = jk.functional.levels(problem, [0], jnp.array([[[1.0], [3], [-1], [1]]]))
    >>> [round(float(level), 3) for level in levels[0]]
    [3.0, 2.0, 1.0]
    """
    model, k = model_of(problem), _checks.integer("k", k, 2)
    scenarios = _scenarios(model, scenarios, 3)
    check_n(scenarios.shape[1], k)
    form = _form(model, scenarios.dtype.name)
    if candidate is not None:
        candidate = _decision(model, "candidate", candidate, scenarios.dtype, must_be_feasible=True)
    if threshold_scenarios is not None:
        threshold_scenarios = _scenarios(model, threshold_scenarios, 2, "threshold_scenarios").astype(scenarios.dtype)
    with arithmetic_scope():
        return _levels(form, k, scenarios, _parameters(form, parameters), candidate, threshold_scenarios)


def estimate(
    levels: Array, estimator: Estimator | str = "naive", *, k: int, sense: Sense = "max", confidence: float = 0.95
) -> Estimated:
    """Apply an estimator to levels. It gives the numbers of ``jk.estimate``, without its warnings.

    Parameters
    ----------
    levels : array of shape (..., m, 3)
        Q, H and T of each replication.
    estimator : estimator or str
        Any but ``DeleteOne``. The default removes no bias.
    k : int
        The ratio between the levels' sample sizes.
    sense : {'max', 'min'}
        'max' for gaps and for the optimal value of a maximum.
    confidence : float
        Of the one-sided bound.

    Returns
    -------
    Estimated
        A named tuple of ``estimate``, ``stderr``, ``upper`` and ``lower``, of which one is infinite. They are NaN if a
        level that the estimator needs is not finite.

    Examples
    --------
    >>> result = jk.functional.estimate(jnp.array([[4.0, 2, 1], [6, 4, 3]]), jk.Jackknife(), k=2)
    >>> float(result.estimate), float(result.stderr)
    (1.0, 1.0)
    """
    chosen, sign = as_estimator(estimator), 1 if _checks.sense(sense) == "max" else -1
    if isinstance(chosen, DeleteOne):
        raise InputError("DeleteOne needs leave-one-out solves, not levels.")
    levels, rule, confidence = _array("levels", levels), inner_of(chosen), _checks.probability("confidence", confidence)
    if levels.ndim < 2 or levels.shape[-1] != 3 or levels.shape[-2] < 2:
        raise InputError(f"levels must have shape (..., m, 3) with m at least 2, not {levels.shape}.")
    with arithmetic_scope():
        moments = Moments.of(sign * levels, _checks.integer("k", k, 2), 0.0, rule.depth)
        correction = rule.correction(moments, confidence)
        is_sound = jnp.isfinite(levels[..., -rule.depth :]).all(axis=(-2, -1))
        error = moments.stderr(1 - correction.by_t, -correction.by_d, -correction.by_e)
        centre, stderr = jnp.where(is_sound, jnp.array([moments.t - correction.amount, error], levels.dtype), jnp.nan)
        bound = sign * (centre + student(confidence, moments.m - 1) * stderr)
        return Estimated(sign * centre, stderr, *(bound, jnp.full_like(bound, -sign * jnp.inf))[::sign])


def _form(model: Model, dtype: str) -> Form:
    """Kept, because it names the compiled code."""
    forms = _FORMS.setdefault(model, {})
    if (form := forms.get(dtype) or model.solver.form(dtype)) is None:
        raise InputError(f"jkengine.functional takes a jk.Problem or a jk.Portfolio, not a {model.kind}.")
    return forms.setdefault(dtype, form)


def _array(name: str, value: Any) -> Array:
    """In float32 or float64."""
    is_ready = _checks.is_traced(value) or isinstance(value, jax.Array) or getattr(value, "dtype", None) == np.float32
    array = jnp.asarray(value if is_ready else _checks.floats(name, value))
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _scenarios(model: Model, given: Any, rank: int, name: str = "scenarios") -> Array:
    array, dim = _array(name, model.scenarios.in_own_order(name, given)), model.scenarios.law.dim
    array = array[..., None] if array.ndim == rank - 1 and dim == 1 else array
    if array.ndim != rank or array.shape[-1] != dim or not array.size:
        raise InputError(f"{name} must have shape ({'m, n' if rank == 3 else 'n'}, {dim}), not {array.shape}.")
    return array


def _decision(model: Model, name: str, given: Any, dtype: Any, must_be_feasible: bool = False) -> Array:
    decisions, given = model.decisions, given.x if isinstance(given, Solved) else given
    if not _checks.is_traced(given):
        x = decisions.read(name, given)[0]
        if not must_be_feasible:
            return x.astype(dtype)
        # One in single precision is checked like a traced one, to its own rounding.
        if getattr(given, "dtype", None) != np.float32:
            return decisions.feasible(name, x)[0].astype(dtype)
    if isinstance(given, dict):
        _checks.known_keys(name, given, decisions.names)
        given = [given.get(label, 0.0) for label in decisions.names]
    vector = jnp.atleast_1d(_array(name, given)).astype(dtype)
    if vector.shape != (len(decisions.names),):
        raise InputError(
            f"{name} has shape {vector.shape}, but the problem has {len(decisions.names)} decision variables."
        )
    return vector


def _parameters(form: Form, given: Pytree) -> Pytree:
    own = form.parameters
    if given is None:
        return None
    if own is None:
        raise InputError("This problem has no parameters. Give it some with jk.Problem(..., parameters=...).")
    if isinstance(own, dict) and isinstance(given, dict):
        _checks.known_keys("parameters", given, list(own))
        given = {**own, **given}

    def like(leaf: Array, new: Any) -> Array:
        array = _array("parameters", new).astype(leaf.dtype)
        if array.shape != leaf.shape:
            raise InputError(f"parameters holds an array of shape {array.shape} where the problem's has {leaf.shape}.")
        return array

    try:
        return jax.tree.map(like, own, given)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"parameters must have the structure of the problem's own: {error}") from None


def _minimum(form: Form, optimizer: Any, inputs: derivatives.Inputs, start: Array) -> Minimum:
    """With derivatives in the inputs."""
    sample, start = form.sampled(*lax.stop_gradient(inputs)), lax.stop_gradient(jnp.asarray(start))
    if optimizer is None:
        best = form.solve(sample, start)
    else:
        from jkengine.solvers.smooth.with_optax import with_optax

        best = minimum_of(
            sample, form.domain, start, form.scaling._replace(method=functools.partial(with_optax, optimizer))
        )
    is_sound = jnp.isfinite(best.value) & jnp.isfinite(inputs[0]).all()
    best = best._replace(value=jnp.where(is_sound, best.value, jnp.nan), converged=best.converged & is_sound)
    return best._replace(x=derivatives.solution(form, best, inputs), value=derivatives.optimal_loss(form, best, inputs))


def _compiled(function: Callable[..., Pytree]) -> Callable[..., Pytree]:
    """Its first two arguments choose the code."""

    @functools.wraps(function)
    def traced(form: Form, choice: Any, *data: Pytree) -> Pytree:
        with varying_like(data):
            return function(form, choice, *data)

    return jax.jit(traced, static_argnums=(0, 1))


@_compiled
def _solve(form: Form, optimizer: Any, scenarios: Array, parameters: Pytree, start: Array) -> Solved:
    z = (
        form.start
        if start is None
        else jnp.where(jnp.isfinite(start).all(), form.feasible(lax.stop_gradient(start)), form.start)
    )
    best = _minimum(form, optimizer, (scenarios, parameters, jnp.zeros_like(scenarios[:, 0])), z)
    offset, gain = map(float, form.units)
    return Solved(form.shown(best.x), offset + gain * best.value, abs(gain) * best.certificate, best.converged)


@_compiled
def _levels(form: Form, k: int, scenarios: Array, parameters: Pytree, candidate: Array, for_threshold: Array) -> Array:
    offset, gain = map(float, form.units if candidate is None else (0.0, -abs(form.units.gain)))
    completed = None if candidate is None else form.completed(candidate, parameters, for_threshold)

    def subsample(rows: Array, baseline: Array, start: Array) -> tuple[Array, Array]:
        best = _minimum(form, None, (rows, parameters, baseline), start)
        is_counted = ~best.converged | (best.certificate > _COARSE * jnp.abs(best.value))
        statistic = offset + gain * (best.value - jnp.where(is_counted, best.certificate, 0))
        if candidate is not None:  # Losses are relative to its own, so no lower bound is above zero.
            slack = np.finfo(rows.dtype).eps ** (1 / 3) * jnp.abs(baseline).mean() + _BEATEN * form.scaling.tolerance
            statistic += jnp.where(best.value - best.certificate > slack, jnp.nan, 0)
        return statistic, jnp.where(jnp.isfinite(best.value), lax.stop_gradient(best.x), start)

    def replication(rows: Array) -> Array:
        baseline = jnp.zeros_like(rows[:, 0]) if candidate is None else form.losses(completed, rows, parameters)
        means, starts = [], jnp.asarray(form.start)[None]
        for count in (1, k, k * k):
            parts = rows.reshape(count, -1, rows.shape[-1]), baseline.reshape(count, -1)
            statistics, starts = jax.vmap(subsample)(*parts, jnp.repeat(starts, count // len(starts), axis=0))
            means.append(statistics.mean())
        return jnp.stack(means[::-1])

    found = jax.vmap(replication)(scenarios)
    return found if candidate is None else jnp.where(form.admits(lax.stop_gradient(candidate)), found, jnp.nan)
