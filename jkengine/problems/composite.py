"""A nonlinear function of an expectation (Bastin's slides on simulation bias)."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Array, Floats, Sense
from jkengine.problems.smooth import Problem, traced
from jkengine.sampling import device
from jkengine.sampling.distributions import Distribution, Mirrored, require_distribution
from jkengine.sampling.quadrature import finite_rule
from jkengine.solvers.calibration import probes
from jkengine.solvers.composite_loss import CompositeLoss
from jkengine.solvers.domains import Domain
from jkengine.solvers.mean_loss import Scaling

_NUMBERS_A_CALL = 2**18


@jax.jit
def _terms(loss: CompositeLoss, x: Array, data: Array, weights: Array) -> tuple[Array, Array]:
    return jax.vmap(loss.terms, in_axes=(None, None, 0))(x, data, weights)


@jax.jit
def _shape(loss: CompositeLoss, points: Array, data: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: (loss.curvatures(x, data), loss.slopes(x, data)))(points)


class Composite(Problem):
    """Minimise or maximise outer(E inner(x, ξ)) over a simplex or a box.

    On n draws, outer(mean) has a simulation bias of about B = tr(outer″·Cov inner)/(2n), beside the
    bias that optimising adds.

    Args:
        inner: A JAX function of a decision and one scenario, with a number or a vector as its result.
        outer: A twice differentiable JAX function from the mean of that to a number.
        scenarios: The distribution of ξ.
        domain: A ``Simplex`` or a ``Box``.
        sense: 'min' or 'max'.
        correct: Whether sampled problems subtract B. That needs independent draws.
        correction_draws: 'common' computes B on the objective's draws. 'antithetic' computes it on
            their mirror images, which then form the second half of every scenario.
        parameters: As in ``Problem``; they go to ``inner``.
        names: One for each decision variable.
    """

    def __init__(
        self,
        inner: Callable[..., Any],
        outer: Callable[[Any], Any],
        scenarios: Distribution,
        domain: Domain,
        sense: Sense = "min",
        *,
        correct: bool = False,
        correction_draws: str = "common",
        parameters: Any = None,
        names: Iterable[str] | None = None,
    ) -> None:
        self.inner, self.outer, self.correct = inner, outer, bool(correct)
        self.correction_draws = _checks.choice("correction_draws", correction_draws, ["common", "antithetic"])
        self._plain = require_distribution("scenarios", scenarios)
        drawn = scenarios if correction_draws == "common" else Mirrored(scenarios)
        super().__init__(inner, drawn, domain, sense, parameters=parameters, names=names)
        if self.correct:
            self._guarantee_if_convex = "local"
            self._advice = "The correction can be unbounded where outer is singular. Raise n, or tighten the domain."

    def _check_functions(self) -> None:
        call = f"inner(x of length {self.domain.dim}, one scenario of length {self._plain.dim})"
        examples = (self.domain.lower, np.zeros(self._plain.dim), *self._arguments("float64"))
        self._function = traced("inner", call, self.inner, *examples)
        shape = self._function.shape
        self._outer = traced("outer", f"outer(a mean of shape {shape})", self.outer, np.ones(shape))
        result = self._outer.shape
        if math.prod(result) != 1:
            raise InputError(f"outer must return one number, not an array of shape {result}.")

    def _loss(self, dtype: str = "float64", scaling: Scaling | None = None) -> Any:
        plain = super()._loss(dtype, scaling)
        mirrored = None if self.correction_draws == "common" else 1
        return CompositeLoss(plain.function, self._outer.pytree, plain.parameters, plain.sign, None, mirrored, scaling)

    def _sample_loss(self, job: Any) -> Any:
        if self.correct and job.design.sampler != "iid":
            raise InputError(
                f"The correction assumes independent draws, which sampler={job.design.sampler!r} does not give."
            )
        return super()._sample_loss(job)._replace(share=1 if self.correct else None)

    @functools.cached_property
    def _outer_shape(self) -> str:
        """'linear', 'concave' or 'other' for sign·outer, judged at points across the domain."""
        with device.scope():
            points = np.vstack([self._calibration.start, probes(self.domain)])
            curvatures, slopes = map(np.asarray, _shape(self._loss(), points, self._pilot().T))
        curvatures = curvatures[np.isfinite(curvatures)]
        if curvatures.any():
            return "concave" if curvatures.max() <= 1e-10 * np.abs(curvatures).max() else "other"
        slopes = slopes[np.isfinite(slopes).all(axis=-1)]
        return "linear" if len(slopes) and np.allclose(slopes, slopes[0], rtol=1e-12, atol=0) else "other"

    @property
    def _is_expectation(self) -> bool:  # type: ignore[override]
        return self._outer_shape == "linear"

    def _require_bound(self, of_gap: bool) -> None:
        if self._is_expectation:
            return
        see = "Measure both biases with jk.simulation_bias."
        if of_gap:
            raise InputError(
                "There is no valid gap bound for this Composite: outer is not linear, so the candidate's and the "
                "optimum's sampled values each carry a simulation bias, and the difference of those can have "
                f"either sign. {see}"
            )
        if self.correct or self._outer_shape != "concave":
            shape = "concave" if self.sense == "min" else "convex"
            raise InputError(
                f"There is no valid bound on this Composite's optimal value. That needs a smooth, {shape} outer and no "
                f"correction: only then does the simulation bias have the sign of the optimisation bias. {see}"
            )

    def _simulated_terms(self, x: Floats, scenarios: Floats, weights: Floats) -> tuple[Floats, Floats]:
        step = min(len(weights), max(1, _NUMBERS_A_CALL // len(scenarios)))
        padded = np.resize(weights, (-(-len(weights) // step), step, len(scenarios)))
        with device.scope():
            parts = [_terms(self._loss(), x, scenarios.T, part) for part in padded]
        value, correction = (np.concatenate(column)[: len(weights)] for column in zip(*parts, strict=True))
        return value, correction

    def _exact_value(self, x: Floats) -> float:
        rows, weights = self._rule()[0]
        return _checks.number("The candidate's objective", self._simulated_terms(x, rows, weights[None])[0][0])

    def _rule(self) -> Any:
        support, method = finite_rule(self._plain)
        return support._replace(rows=np.tile(support.rows, self.scenarios.dim // self._plain.dim)), method

    def _details(self) -> list[Any]:
        return self._function.constants + self._outer.constants

    def _probe_values(self, x: Floats, pilot: Floats) -> Any:
        terms = self._simulated_terms(x, pilot, np.full((1, len(pilot)), 1 / len(pilot)))
        return np.append(terms[0], terms[1] * self.correct)

    def _with_parameters(self, changes: dict[str, Any]) -> "Composite":
        return Composite(
            self.inner,
            self.outer,
            self._plain,
            self.domain,
            self.sense,
            correct=self.correct,
            correction_draws=self.correction_draws,
            parameters={**self.parameters, **changes},
            names=None if self._aliases else self.names,
        )
