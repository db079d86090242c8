"""Maximising the likelihood: Newton's method for fixed coefficients, and BFGS for random ones."""

from collections.abc import Hashable

import numpy as np
from scipy import optimize

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.solvers.logit.likelihood import Choices, Likelihood

DECREMENT = 1e-7
"""Converged means that Newton's method expects to gain less log-likelihood than this. No scaling changes it."""
_SIGN_ROUNDS = 3


def descend(
    likelihood: Likelihood, start: Floats, curvature: Floats, weights: Floats, iterations: int
) -> optimize.OptimizeResult:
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


def multinomial_logit(choices: Choices, variables: list[Hashable]) -> Floats:
    """Fixed coefficients by Newton's method: a start for the mixed model, and a test for perfect prediction."""
    rows, starts = choices.differences, choices.first_row[:-1][np.diff(choices.first_row) > 0]
    situation = np.searchsorted(starts, np.arange(len(rows)), side="right") - 1
    beta = np.zeros(rows.shape[1])

    def log_denominators(beta: Floats) -> Floats:
        return np.logaddexp(0, np.logaddexp.reduceat(rows @ beta, starts))

    for _ in range(60):
        current = log_denominators(beta)
        weighted = np.exp(rows @ beta - current[situation])[:, None] * rows
        expected = np.add.reduceat(weighted, starts)
        step = -np.linalg.solve(
            weighted.T @ rows - expected.T @ expected + 1e-12 * np.eye(len(beta)), expected.sum(axis=0)
        )
        if np.abs(step).max() < 1e-6:
            return beta
        # Along a direction that no choice contradicts, the likelihood rises for ever.
        if (rows @ step).max() <= 1e-7 * np.abs(rows @ step).max():
            raise InputError(
                f"The coefficient of {variables[int(np.abs(step).argmax())]!r} cannot be identified: it predicts "
                "some choices perfectly, so the likelihood has no maximum. Drop the variable or those choices."
            )
        while log_denominators(beta + step).sum() > current.sum() + 1e-9 and np.abs(step).max() > 1e-9:
            step /= 2
        beta = beta + step
    return beta
