"""The mixed logit model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jkengine import _checks, _limits
from jkengine._errors import InputError, warn
from jkengine._types import Floats
from jkengine.problems.logit.choices import read_choices
from jkengine.problems.logit.fit import FittedLogit, LogitFit
from jkengine.sampling.samplers import SAMPLERS
from jkengine.solvers.logit import optimiser
from jkengine.solvers.logit.likelihood import Likelihood, normal_draws

_RANDOMISATIONS = 10
_START_DEVIATION = 0.5


class MixedLogit:
    """Discrete choice with coefficients that vary between people, fitted by simulated maximum likelihood.

    Parameters
    ----------
    data : DataFrame
        One row for each alternative of each choice, in any order.
    coefficients : dict
        For each variable's column, 'fixed', 'normal' or 'lognormal'. A lognormal coefficient is positive, so
        negate a variable such as price.
    choice : str
        The column that is 1 for the chosen alternative and 0 for the others.
    situation : str
        The column that tells a person's choices apart.
    person : str, optional
        The column that names who chose. Without it, every choice is another person's.
    available : str, optional
        A column that is 0 for alternatives that were not on offer.

    Raises
    ------
    InputError
        If a column is missing, a choice has not just one chosen alternative, or a coefficient is not identified.

    Examples
    --------
    >>> data = pd.DataFrame({"trip": np.repeat(range(4), 2), "fast": [1, 0] * 4, "took": [1, 0] * 3 + [0, 1]})
    >>> jk.MixedLogit(data, {"fast": "fixed"}, choice="took", situation="trip")
    MixedLogit(4 people, {'fast': 'fixed'})
    """

    def __init__(
        self,
        data: pd.DataFrame,
        coefficients: Mapping[str, str],
        *,
        choice: str,
        situation: str,
        person: str | None = None,
        available: str | None = None,
    ) -> None:
        if not isinstance(coefficients, Mapping) or not coefficients:
            raise InputError("coefficients must map each variable's column to 'fixed', 'normal' or 'lognormal'.")
        self.coefficients = {
            name: _checks.choice(f"coefficients[{name!r}]", law, ["fixed", "normal", "lognormal"])
            for name, law in coefficients.items()
        }
        self._choices, self._doubts = read_choices(data, choice, situation, person, list(coefficients), available)
        self._fixed_estimates = optimiser.multinomial_logit(self._choices, list(coefficients))
        laws = np.array(list(self.coefficients.values()))
        self._random = np.flatnonzero(laws != "fixed")
        self._lognormal = np.flatnonzero(laws == "lognormal")

    def _likelihood(
        self, n: int, sampler: str, correct: bool, randomisations: int | None, seed: int, is_mirrored: bool = False
    ) -> Likelihood:
        _checks.choice("sampler", sampler, ["halton", *SAMPLERS])
        draws, people = _checks.integer("n", n, 2, _limits.MAX_N), self._choices.people
        if not len(self._random):
            return Likelihood(self._choices, self._random, self._lognormal, np.empty((people, 0, 1)), 1, False)
        groups = (
            (_RANDOMISATIONS if correct else 1)
            if randomisations is None
            else _checks.integer("randomisations", randomisations, 1 + correct)
        )
        groups = draws if sampler == "iid" else groups
        if draws % groups:
            raise InputError(
                f"n = {draws} draws cannot be cut into {groups} equal randomisations. Change n or randomisations."
            )
        if 32 * people * len(self._random) * draws > 4 * _limits.DEFAULT_MEMORY:
            raise InputError(f"{draws:,} draws for {people:,} people are over the limit on memory. Lower n.")
        normals = normal_draws(people, len(self._random), draws, sampler, groups, seed)
        return Likelihood(self._choices, self._random, self._lognormal, normals, groups, correct, is_mirrored)

    def _start(self) -> tuple[Floats, list[str]]:
        means, names = self._fixed_estimates.copy(), list(self.coefficients)
        doubts = [
            f"{names[j]!r} has a negative effect, but a lognormal coefficient is positive. Negate the variable."
            for j in self._lognormal
            if means[j] < 0
        ]
        means[self._lognormal] = np.log(np.maximum(means[self._lognormal], 0.05))
        return np.concatenate([means, np.full(len(self._random), _START_DEVIATION)]), doubts

    def fit(
        self,
        *,
        n: int = 600,
        sampler: str = "halton",
        correct: bool = False,
        randomisations: int | None = None,
        seed: int = 0,
        max_iterations: int = 500,
        correction_draws: str = "common",
    ) -> LogitFit:
        """Maximise the simulated log-likelihood.

        Parameters
        ----------
        n : int
            Draws for each person.
        sampler : {'halton', 'iid', 'lhs', 'antithetic', 'sobol', 'lattice'}
            Plain Halton draws are not random: person i, in sorted order, takes points 100 + n·i onwards.
        correct : bool
            Whether to subtract the Taylor estimate of the simulation bias.
        randomisations : int, optional
            Cut the draws into this many independently randomised sets, which the correction needs unless they
            are 'iid'. By default 10 with it and 1 without.
        seed : int
            Fixes the draws.
        max_iterations : int
            Of the quasi-Newton method.
        correction_draws : {'common', 'antithetic'}
            Estimate the bias from the same draws, or from their mirror images, which costs twice as much.

        Returns
        -------
        LogitFit
            ``summary`` has the estimates with their errors. It warns unless ``converged``.

        Raises
        ------
        InputError
            If an argument is out of range, or the draws would not fit in memory.

        Examples
        --------
        Three choices in four give odds of 3:

        >>> data = pd.DataFrame({"trip": np.repeat(range(4), 2), "fast": [1, 0] * 4, "took": [1, 0] * 3 + [0, 1]})
        >>> fit = jk.MixedLogit(data, {"fast": "fixed"}, choice="took", situation="trip").fit()
        >>> np.exp(fit.estimate).round(2)
        array([3.])
        """
        is_mirrored = _checks.choice("correction_draws", correction_draws, ["common", "antithetic"]) == "antithetic"
        if is_mirrored and not correct:
            raise InputError("correction_draws='antithetic' says how the correction is estimated. Pass correct=True.")
        likelihood = self._likelihood(n, sampler, bool(correct), randomisations, seed, is_mirrored)
        start, doubts = self._start()
        doubts += self._doubts
        theta, iterations = optimiser.maximise(likelihood, start, _checks.integer("max_iterations", max_iterations, 1))
        terms, curvature = likelihood(theta), optimiser.hessian(likelihood, theta)
        names = (*map(str, self.coefficients), *(f"sd.{list(self.coefficients)[j]}" for j in self._random))
        eigenvalues, vectors = np.linalg.eigh(curvature)
        definite = eigenvalues[0] > 1e-7 * eigenvalues[-1]
        covariance = np.linalg.inv(curvature) if definite else np.full_like(curvature, np.nan)
        gradient = terms.gradients.sum(axis=0)
        converged = bool(gradient @ covariance @ gradient / 2 < optimiser.DECREMENT)
        if not converged:
            weakest = names[int(np.abs(vectors[:, 0]).argmax())]
            flat = f"the likelihood is flat or curves upward, mostly along {weakest!r}, which may not be identified"
            reason = f"it could still gain about {gradient @ covariance @ gradient / 2:.2g}" if definite else flat
            doubts.append(f"The fit did not converge in {iterations} iterations: {reason}.")

        # Undo the variables' scaling. It shifts a lognormal coefficient's logarithm and stretches the others.
        stretch, shift = 1 / self._choices.scales, np.zeros(len(theta))
        stretch[self._lognormal] = 1.0
        shift[self._lognormal] = -np.log(self._choices.scales[self._lognormal])
        fitted = FittedLogit(likelihood, theta, curvature, np.concatenate([stretch, stretch[self._random]]), shift)
        people, scatter = self._choices.people, terms.gradients.T @ terms.gradients
        sandwich = covariance @ scatter @ covariance * people / max(people - 1, 1)
        if people <= len(theta):
            sandwich[:] = np.nan
            doubts.append(
                f"{people} people are too few for clustered errors, or a bootstrap, of {len(theta)} parameters."
            )
        return LogitFit(
            names=names,
            estimate=fitted.reported(theta),
            stderr=np.sqrt(np.diag(covariance)) * fitted.stretch,
            clustered_stderr=np.sqrt(np.diag(sandwich)) * fitted.stretch,
            log_likelihood=float((terms.values - likelihood.correct * terms.biases).sum()),
            simulation_bias=float(terms.biases.sum()) if likelihood.groups > 1 else None,
            optimisation_bias=float(np.trace(covariance @ scatter) / 2),
            converged=converged,
            iterations=iterations,
            people=people,
            choices=len(self._choices.first_row) - 1,
            n=likelihood.n,
            sampler=sampler,
            correct=likelihood.correct,
            seed=int(seed),
            warnings=warn(doubts),
            _inner=fitted,
        )

    def __repr__(self) -> str:
        return f"MixedLogit({self._choices.people:,} people, {self.coefficients})"
