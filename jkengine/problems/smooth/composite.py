"""A nonlinear function of an expectation (Bastin's slides on simulation bias)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Array, DecisionVector, Floats, Pytree, ScenarioRows, Sense
from jkengine.compute.programs import JaxProgram
from jkengine.problems.roles.solver import Promise
from jkengine.problems.smooth.front import Problem
from jkengine.problems.smooth.objective import MeanObjective, Setting, traced
from jkengine.problems.smooth.roles import DeviceValuation, GradientSolver, smooth_model
from jkengine.sampling import laws
from jkengine.sampling.distributions import Distribution, DistributionLike, as_distribution, law_of
from jkengine.sampling.laws import Law, Support
from jkengine.sampling.quadrature import Rules, rules_for
from jkengine.solvers.batch import Job
from jkengine.solvers.domains.fronts import Domain
from jkengine.solvers.smooth.composite_loss import CompositeLoss
from jkengine.solvers.smooth.convexity import probes
from jkengine.solvers.smooth.sampled import Scaling

_NUMBERS_A_CALL = 2**18


@JaxProgram
def _terms(loss: CompositeLoss, x: Array, data: Array, weights: Array) -> tuple[Array, Array]:
    return jax.vmap(loss.terms, in_axes=(None, None, 0))(x, data, weights)


@JaxProgram
def _shape(loss: CompositeLoss, points: Array, data: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: (loss.curvatures(x, data), loss.slopes(x, data)))(points)


class _OuterOfMean(MeanObjective):
    """outer(E inner(x, ξ)). A scenario of the setting is one of ``plain``, or one followed by its mirror image."""

    def __init__(
        self, inner: Callable[..., Array], outer: Callable[[Array], Array], plain: Law, setting: Setting, correct: bool
    ) -> None:
        super().__init__(setting.trace("inner", inner, plain.dim), setting)
        self._plain, self.is_corrected, shape = plain, correct, self.function.shape
        self._outer = traced("outer", f"outer(a mean of shape {shape})", outer, np.ones(shape))
        if math.prod(self._outer.shape) != 1:
            raise InputError(f"outer must return one number, not an array of shape {self._outer.shape}.")

    def loss(self, dtype: str = "float64", scaling: Scaling | None = None) -> CompositeLoss:
        mean, mirrored = super().loss(dtype, scaling), None if self.law is self._plain else 1
        return CompositeLoss(mean.function, self._outer.pytree, mean.parameters, mean.sign, None, mirrored, scaling)

    @functools.cached_property
    def outer_shape(self) -> str:
        """'linear', 'concave' or 'other' for sign·outer, judged at points across the domain."""
        points = np.vstack([self.calibration.start, probes(self.calibration.region)])
        curvatures, slopes = _shape(self.loss(), points, self.pilot().T)
        curvatures = curvatures[np.isfinite(curvatures)]
        if curvatures.any():
            return "concave" if curvatures.max() <= 1e-10 * np.abs(curvatures).max() else "other"
        slopes = slopes[np.isfinite(slopes).all(axis=-1)]
        return "linear" if len(slopes) and np.allclose(slopes, slopes[0], rtol=1e-12, atol=0) else "other"

    def terms(self, x: DecisionVector, rows: ScenarioRows, weights: Floats) -> tuple[Floats, Floats]:
        step = min(len(weights), max(1, _NUMBERS_A_CALL // len(rows)))
        padded = np.resize(weights, (-(-len(weights) // step), step, len(rows)))
        parts = [_terms(self.loss(), x, rows.T, part) for part in padded]
        value, correction = (np.concatenate(column)[: len(weights)] for column in zip(*parts, strict=True))
        return value, correction

    def rules(self) -> list[Rules]:
        return rules_for(self._plain)

    def widened(self, support: Support) -> Support:
        return support._replace(rows=np.tile(support.rows, self.law.dim // self._plain.dim))

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        return float(self.terms(x, support.rows, support.weights[None])[0][0]), self.values(x, support.rows)

    def probe(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        value, correction = self.terms(x, rows, np.full((1, len(rows)), 1 / len(rows)))
        return np.append(value, correction * self.is_corrected)

    def details(self) -> list[Floats]:
        return self.function.constants + self._outer.constants


class _Solver(GradientSolver):
    objective: _OuterOfMean
    may_pad = False

    def promise(self) -> Promise:
        if not self.objective.is_corrected:
            return super().promise()
        advice = "The correction can be unbounded where outer is singular. Raise n, or tighten the domain."
        return dataclasses.replace(super().promise(), guarantee="local", advice=advice)

    def form(self, dtype: str) -> None:
        return None

    def sample_loss(self, job: Job, scaling: Scaling) -> CompositeLoss:
        if self.objective.is_corrected and job.design.sampler != "iid":
            raise InputError(
                f"The correction assumes independent draws, which sampler={job.design.sampler!r} does not give."
            )
        loss = self.objective.loss(job.dtype, scaling)
        return loss._replace(share=1 if self.objective.is_corrected else None)

    def require_bound(self, of_gap: bool) -> None:
        if self.objective.outer_shape == "linear":
            return
        see = "Measure both biases with jk.simulation_bias."
        if of_gap:
            raise InputError(
                "There is no valid gap bound for this Composite: outer is not linear, so the candidate's and the "
                "optimum's sampled values each carry a simulation bias, and the difference of those can have "
                f"either sign. {see}"
            )
        if self.objective.is_corrected or self.objective.outer_shape != "concave":
            shape = "concave" if self.objective.sign > 0 else "convex"
            raise InputError(
                f"There is no valid bound on this Composite's optimal value. That needs a smooth, {shape} outer and no "
                f"correction: only then does the simulation bias have the sign of the optimisation bias. {see}"
            )


class _Valuation(DeviceValuation):
    objective: _OuterOfMean

    def __init__(self, objective: _OuterOfMean) -> None:
        super().__init__(objective)
        self.simulated = objective

    def is_mean(self) -> bool:
        return self.objective.outer_shape == "linear"


class Composite(Problem):
    """Minimise or maximise outer(E inner(x, ξ)) over a domain.

    On n draws, outer(mean) has a simulation bias of about B = tr(outer″·Cov inner)/(2n), beside the
    bias that optimising adds.

    Parameters
    ----------
    inner : callable
        A JAX function of a decision and one scenario, with a number or a vector as its result.
    outer : callable
        A twice differentiable JAX function from the mean of that to a number.
    scenarios : distribution
        Of ξ.
    domain : Simplex, Box or Polytope
        The feasible decisions.
    sense : {'min', 'max'}
        Which way is better.
    correct : bool
        Whether sampled problems subtract B. That needs independent draws.
    correction_draws : {'common', 'antithetic'}
        'common' computes B on the objective's draws. 'antithetic' computes it on their mirror images, which
        then form the second half of every scenario.
    parameters : pytree, optional
        As in ``Problem``; they go to ``inner``.
    names : sequence of str, optional
        One for each decision variable.

    Raises
    ------
    InputError
        If JAX cannot trace a function, or ``outer`` does not return one number.

    References
    ----------
    Bastin, Bias Evaluation and Reduction for Sample-Path Optimization.

    Examples
    --------
    >>> problem = jk.Composite(lambda x, xi: jnp.exp(x @ xi), jnp.log, jk.Normal(0, 1), jk.Box(-2, 2))
    >>> round(jk.exact_gap(problem, [1.0]), 6)  # The objective is x²/2.
    0.5
    """

    def __init__(
        self,
        inner: Callable[..., Array],
        outer: Callable[[Array], Array],
        scenarios: DistributionLike,
        domain: Domain,
        sense: Sense = "min",
        *,
        correct: bool = False,
        correction_draws: str = "common",
        parameters: Pytree = None,
        names: Iterable[str] | None = None,
    ) -> None:
        self.inner, self.outer, self.correct = inner, outer, bool(correct)
        self.correction_draws = _checks.choice("correction_draws", correction_draws, ["common", "antithetic"])
        scenarios = as_distribution("scenarios", scenarios)
        plain = law_of("scenarios", scenarios)
        drawn = scenarios if correction_draws == "common" else Distribution(laws.mirrored(plain))
        setting = Setting.of(drawn, domain, sense, parameters, names)
        objective = _OuterOfMean(inner, outer, plain, setting, self.correct)
        remake = functools.partial(
            Composite,
            inner,
            outer,
            scenarios,
            setting.domain,
            sense,
            correct=correct,
            correction_draws=correction_draws,
        )
        self._show(inner, setting, smooth_model(type(self).__name__, _Solver(objective), _Valuation(objective), remake))
