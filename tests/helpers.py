"""Independent references that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import jkengine as jk

ROOT = Path(__file__).parent.parent
CANDIDATE = {"MDY": 0.1, "BTK": 0.5, "GOX": 0.4}
CANDIDATE_GAP = 2.51136e-4


def outside_data(name):
    """A public data file that is not part of the project; the test is skipped without it."""
    path = Path(os.environ.get("JKENGINE_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"the outside data file {name} is absent")
    return path


def run_python(code, **environment):
    """It imports this checkout, whether or not that is installed."""
    path = os.pathsep.join(filter(None, [environment.pop("PYTHONPATH", None), str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path, **environment}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_mean(values, expected, reference_error=0.0):
    """Within four standard errors, of the values and of the reference together."""
    values = np.asarray(values, float)
    error = np.hypot(values.std(axis=0, ddof=1) / np.sqrt(len(values)), reference_error)
    assert np.all(np.abs(values.mean(axis=0) - expected) <= 4 * error + 1e-12 * (1 + np.abs(expected))), (
        values.mean(axis=0),
        expected,
        error,
    )


def assert_share(hits, expected, reference_runs=np.inf):
    variance = max(expected * (1 - expected), 1 / len(hits))
    assert abs(np.mean(hits) - expected) <= 4 * np.sqrt(variance * (1 / len(hits) + 1 / reference_runs)), np.mean(hits)


def assert_covers(hits, share=0.95):
    """With enough runs that a true share of 0.88 fails 19 times in 20, where 0.95 is asked."""
    assert len(hits) >= 300, "too few runs to tell 0.95 from 0.88"
    assert np.mean(hits) >= share - 3 * np.sqrt(share * (1 - share) / len(hits)), np.mean(hits)


def assert_seldom_warns(results):
    """A warning is no substitute for coverage, so on an ordinary problem it must be rare."""
    assert np.mean([bool(result.warnings) for result in results]) <= 0.1


def repeated_levels(problem, candidate, repetitions, m, **options):
    return jk.replicate(problem, candidate, m=repetitions * m, **options).levels.reshape(repetitions, m, 3)


def sharp_levels(rng, shape, mu, x, n=144, k=2, groups=None):
    """Levels of the gap of x in min E[ξx] over [0, 1], with ξ ~ N(mu, 1). The true gap is mu·x."""
    blocks = mu + rng.standard_normal((*shape, k * k)) * k / np.sqrt(n)
    groups = np.arange(k * k).reshape(k, k) if groups is None else groups
    means = (blocks, blocks[..., groups].mean(axis=-1), blocks.mean(axis=-1, keepdims=True))
    return np.stack([(x * mean - np.minimum(mean, 0)).mean(axis=-1) for mean in means], axis=-1)


def utility_and_slope(utility):
    match utility:
        case jk.Power(gamma=g):
            return (lambda w: w**g), (lambda w: g * w ** (g - 1))
        case jk.CRRA(risk_aversion=a) if a != 1:
            return (lambda w: w ** (1 - a) / (1 - a)), (lambda w: w**-a)
        case jk.Exponential(risk_aversion=a):
            return (lambda w: -np.exp(-a * w)), (lambda w: a * np.exp(-a * w))
    return np.log, (lambda w: 1 / w)


def portfolio_objective(problem, rows):
    u, slope = utility_and_slope(problem.utility)
    target = 0 if problem.target is None else problem.target
    return (
        lambda x: u(rows @ x).mean() - problem.penalty * ((x - target) ** 2).sum(),
        lambda x: slope(rows @ x) @ rows / len(rows) - 2 * problem.penalty * (x - target),
    )


def slsqp_value(problem, rows):
    value, gradient = portfolio_objective(problem, rows)
    start = np.full(rows.shape[1], 1 / rows.shape[1])
    scale = 1 / np.ptp(gradient(start)).clip(min=1e-12)
    result = optimize.minimize(
        lambda x: -scale * (value(x) - value(start)),
        start,
        jac=lambda x: -scale * (gradient(x) - gradient(x).mean()),
        bounds=list(zip(problem.domain.lower, problem.domain.upper, strict=True)),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 100},
    )
    return value(result.x / result.x.sum())
