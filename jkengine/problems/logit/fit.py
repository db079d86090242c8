"""Maximising the simulated likelihood, and the result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from jkengine._errors import InputError
from jkengine._results import DETAIL, Result, Rows, show
from jkengine._types import Floats
from jkengine.problems.logit.likelihood import Likelihood, taylor_bias
from jkengine.sampling.stream import Purpose, Stream

DECREMENT = 1e-7
"""Converged means that Newton's method expects to gain less log-likelihood than this. No scaling changes it."""
_SIGN_ROUNDS = 3


def descend(likelihood: Likelihood, start: Floats, curvature: Floats, weights: Floats, iterations: int) -> Any:
    """BFGS in coordinates where ``curvature`` is the identity, so that its stopping rule knows no units."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    root = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-6 * np.abs(eigenvalues).max() + 1e-12))

    def misfit(step: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood.misfit(start + root @ step, weights)
        return value, root.T @ gradient

    result = optimize.minimize(
        misfit, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": 1e-5, "maxiter": iterations}
    )
    result.x = start + root @ result.x
    return result


def maximise(likelihood: Likelihood, start: Floats, max_iterations: int) -> tuple[Floats, int]:
    """With finitely many draws, each pattern of the deviations' signs has its own optimum. This seeks the
    all-positive one; a deviation that keeps turning negative is in truth about zero."""
    theta, used, weights = start, 0, np.ones(likelihood.choices.people)
    for _ in range(_SIGN_ROUNDS):
        theta = np.concatenate([theta[: likelihood.count], np.abs(theta[likelihood.count :])])
        gradients = likelihood(theta).gradients
        result = descend(
            likelihood, theta, gradients.T @ gradients + 0.01 * np.eye(len(theta)), weights, max_iterations - used
        )
        theta, used = result.x, used + result.nit
        if used >= max_iterations or (theta[likelihood.count :] >= 0).all():
            break
    return theta, used


def hessian(likelihood: Likelihood, theta: Floats, step: float = 1e-6) -> Floats:
    """Of the misfit, by differences of its exact gradient. The variables' scale is 1, so one step suits all."""
    weights = np.ones(likelihood.choices.people)
    here = likelihood.misfit(theta, weights)[1]
    matrix = np.array([likelihood.misfit(theta + move, weights)[1] - here for move in step * np.eye(len(theta))]) / step
    return (matrix + matrix.T) / 2


@dataclass(frozen=True)
class Fitted:
    """What resampling needs of a fit. Reported parameters are ``theta * stretch + shift``."""

    likelihood: Likelihood
    theta: Floats
    curvature: Floats
    stretch: Floats
    shift: Floats

    def reported(self, theta: Floats) -> Floats:
        count = self.likelihood.count
        return np.concatenate([theta[:count], np.abs(theta[count:])]) * self.stretch + self.shift


@dataclass(frozen=True, repr=False, eq=False)
class LogitFit(Result):
    """Arrays follow ``names``: each coefficient's mean, and then each random one's deviation, as 'sd.NAME'.
    For a lognormal coefficient these are the mean and deviation of its logarithm."""

    _title = "Mixed logit"

    names: tuple[str, ...]
    estimate: Floats
    stderr: Floats
    """From the Hessian; NaN if that is not positive definite."""
    clustered_stderr: Floats
    """The sandwich, with scores summed by person."""
    log_likelihood: float
    """Simulated, and corrected if the fit was."""
    simulation_bias: float | None
    """The Taylor estimate for the uncorrected log-likelihood; None without independent randomisations."""
    optimisation_bias: float
    """How much fitting to these people flatters the log-likelihood: half of Takeuchi's trace."""
    converged: bool
    iterations: int
    people: int
    choices: int
    n: int
    sampler: str
    correct: bool
    seed: int
    warnings: tuple[str, ...]
    _fitted: Fitted = field(metadata=DETAIL)

    @property
    def summary(self) -> pd.DataFrame:
        z = self.estimate / self.clustered_stderr
        columns = {"estimate": self.estimate, "stderr": self.stderr, "clustered_stderr": self.clustered_stderr}
        return pd.DataFrame({**columns, "z": z, "p": 2 * special.ndtr(-np.abs(z))}, index=list(self.names))

    def _rows(self) -> Rows:
        numbers = zip(self.names, self.estimate, self.stderr, self.clustered_stderr, strict=True)
        bias = (
            ""
            if self.simulation_bias is None
            else f" (simulation bias {show(self.simulation_bias, 3)}{', removed' * self.correct})"
        )
        return [
            *(
                (name, f"{value:>10.5g} ± {error:<9.3g} clustered ± {clustered:.3g}")
                for name, value, error, clustered in numbers
            ),
            ("log-likelihood", f"{self.log_likelihood:.3f}{bias}"),
            ("data", f"{self.people:,} people, {self.choices:,} choices, {self.n:,} {self.sampler} draws"),
            ("converged", f"{'yes' if self.converged else 'NO'}, after {self.iterations} iterations"),
        ]

    def _refit(self, weights: Floats) -> tuple[Floats, bool]:
        """The parameters when people count with these weights, and whether that converged."""
        fitted = self._fitted
        result = descend(fitted.likelihood, fitted.theta, fitted.curvature, weights, 200)
        return fitted.reported(result.x), bool(np.abs(result.jac).max() < 1e-2)

    def _resampled_draws(self, count: int, seed: int) -> tuple[Floats, Floats]:
        """The log-likelihood and its Taylor bias: on the draws, at the resamples' mean weights, and on each one."""
        likelihood, stream = self._fitted.likelihood, Stream.of(seed, Purpose.SIMULATION_BIAS)
        groups, totals = likelihood.groups, np.zeros((2, count + 2))
        if groups < 2:
            raise InputError(
                "Resampling the draws needs independent ones: fit with sampler='iid', or with randomisations of 2 "
                "or more."
            )
        for people in likelihood.batches:
            for person, logs in enumerate(likelihood.logs(self._fitted.theta, people)[0], people.start):
                chances = np.exp(logs - logs.max()).reshape(groups, -1).mean(axis=1)
                picks = stream.generator(0, person).integers(groups, size=(count, groups))
                resampled = chances[picks] + 1e-300
                averaged = np.bincount(picks.ravel(), minlength=groups) / picks.size
                means = np.concatenate([[chances.mean(), averaged @ chances], resampled.mean(axis=1)])
                at_mean = -(averaged @ chances**2 / means[1] ** 2 - 1) / (2 * (groups - 1))
                totals[0] += logs.max() + np.log(means)
                totals[1] += np.concatenate(
                    [
                        [taylor_bias(chances / chances.sum()), at_mean],
                        taylor_bias(resampled / (groups * means[2:, None])),
                    ]
                )
        return totals[0], totals[1]
