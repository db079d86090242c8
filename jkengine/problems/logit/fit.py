"""A fitted mixed logit: its result, and how it is resampled."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from jkengine._errors import InputError
from jkengine._results import DETAIL, Rows, show
from jkengine._types import Floats, Ints
from jkengine.problems.fitted import Fit, FittedModel
from jkengine.sampling.stream import Stream
from jkengine.solvers.logit.likelihood import Likelihood, taylor_bias
from jkengine.solvers.logit.optimiser import descend

_REFIT_ITERATIONS, _REFIT_GRADIENT = 200, 1e-2


def _taylor_biases(chances: Floats, averaged: Floats, picks: Ints) -> Floats:
    """One person's: on the draws, at the resamples' mean weights, and on each resample."""
    at_mean = -(averaged @ chances**2 / (averaged @ chances) ** 2 - 1) / (2 * (len(chances) - 1))
    resampled = chances[picks] + 1e-300
    on_each = taylor_bias(resampled / resampled.sum(axis=1, keepdims=True))
    return np.concatenate([[taylor_bias(chances / chances.sum()), at_mean], on_each])


@dataclass(frozen=True)
class FittedLogit(FittedModel):
    """Reported parameters are ``theta * stretch + shift``."""

    likelihood: Likelihood
    theta: Floats
    curvature: Floats
    stretch: Floats
    shift: Floats

    def reported(self, theta: Floats) -> Floats:
        count = self.likelihood.count
        return np.concatenate([theta[:count], np.abs(theta[count:])]) * self.stretch + self.shift

    def refit(self, weights: Floats) -> tuple[Floats, bool]:
        result = descend(self.likelihood, self.theta, self.curvature, weights, _REFIT_ITERATIONS)
        return self.reported(result.x), bool(np.abs(result.jac).max() < _REFIT_GRADIENT)

    def on_resampled_draws(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        likelihood = self.likelihood
        groups, totals = likelihood.groups, np.zeros((2, count + 2))
        if groups < 2:
            raise InputError(
                "Resampling the draws needs independent ones: fit with sampler='iid', or with randomisations of 2 "
                "or more."
            )
        for people in likelihood.batches:
            own = likelihood.logs(self.theta, people)[0]
            for_bias = likelihood.logs(self.theta, people, -1.0)[0] if likelihood.is_mirrored else own
            for person, logs in enumerate(np.stack([own, for_bias], axis=1), people.start):
                tops = logs.max(axis=1, keepdims=True)
                chances, bias_chances = np.exp(logs - tops).reshape(2, groups, -1).mean(axis=2)
                picks = stream.generator(0, person).integers(groups, size=(count, groups))
                averaged = np.bincount(picks.ravel(), minlength=groups) / picks.size
                means = np.concatenate([[chances.mean(), averaged @ chances], (chances[picks] + 1e-300).mean(axis=1)])
                totals[0] += tops[0] + np.log(means)
                totals[1] += _taylor_biases(bias_chances, averaged, picks)
        return totals[0], totals[1]


@dataclass(frozen=True, repr=False, eq=False)
class LogitFit(Fit):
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
    _inner: FittedLogit = field(metadata=DETAIL)

    @property
    def summary(self) -> pd.DataFrame:
        z = self.estimate / self.clustered_stderr
        columns = {"estimate": self.estimate, "stderr": self.stderr, "clustered_stderr": self.clustered_stderr}
        return pd.DataFrame({**columns, "z": z, "p": 2 * special.ndtr(-np.abs(z))}, index=list(self.names))

    def _rows(self) -> Rows:
        numbers = zip(self.names, self.estimate, self.stderr, self.clustered_stderr, strict=True)
        bias = ""
        if self.simulation_bias is not None:
            bias = f" (simulation bias {show(self.simulation_bias, 3)}{', removed' if self.correct else ''})"
        return [
            *(
                (name, f"{value:>10.5g} ± {error:<9.3g} clustered ± {clustered:.3g}")
                for name, value, error, clustered in numbers
            ),
            ("log-likelihood", f"{self.log_likelihood:.3f}{bias}"),
            ("data", f"{self.people:,} people, {self.choices:,} choices, {self.n:,} {self.sampler} draws"),
            ("converged", f"{'yes' if self.converged else 'NO'}, after {self.iterations} iterations"),
        ]
