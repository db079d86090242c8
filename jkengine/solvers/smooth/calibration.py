"""A pilot solve that finds a user's problem's scale, a start, and any plain lack of convexity."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Floats
from jkengine.compute import jax_arrays
from jkengine.compute.jax_scope import scope
from jkengine.solvers.domains.region import FeasibleSet, PilotGradients, Region
from jkengine.solvers.smooth import ellipsoid
from jkengine.solvers.smooth.mean_loss import ROUNDS, MeanLoss, Scaling, minimise_rescaling, remeasure
from jkengine.solvers.smooth.spectral import Minimum

_PILOTS, _PILOT_ROUNDS = 40, 5
_PROBES, _REWEIGHTINGS = 24, 32
_MOST_NEWTON_VARIABLES = 200
"""A Hessian takes as long, and as much memory, as this many gradients."""
_EPS = np.finfo(np.float64).eps


class Calibration(NamedTuple):
    start: Floats
    metric: Floats
    gradient_size: Floats
    statistical: float
    """The tolerance that makes solver error negligible beside sampling error."""
    rounding: float
    """The least certificate that can be reached, in units of the precision."""
    convex: bool
    needs_newton: bool = False
    needs_cuts: bool = False

    def scaling(self, dtype: str) -> Scaling:
        real, eps = np.dtype(dtype).type, float(np.finfo(dtype).eps)
        noise = (100 * eps * self.gradient_size).astype(dtype)
        return Scaling(
            real(self.statistical + eps * self.rounding),
            self.metric.astype(dtype),
            noise,
            self.needs_newton or None,
            self.needs_cuts or None,
        )


@jax.jit
def survey(loss: MeanLoss, points: Array, data: Array, weights: Array) -> tuple[Array, ...]:
    """At each point: the mean loss and gradient, and the gradient's size with and without its common part."""

    def at(x: Array) -> tuple[Array, ...]:
        gradients = loss.scenario_gradients(x, data, weights)
        relative = gradients - (gradients @ x)[:, None]
        return (
            loss.mean(x, data, weights),
            weights @ gradients,
            weights @ jnp.abs(gradients),
            weights @ jnp.abs(relative),
        )

    return tuple(jax.lax.map(at, points))


@jax.jit
def solve_weighted(
    loss: MeanLoss, domain: FeasibleSet, start: Array, data: Array, weights: Array, rounds: int
) -> tuple[Minimum, Array]:
    objective = jax.value_and_grad(lambda x: loss.mean(x, data, weights))
    metric = remeasure(lambda x: objective(x)[1], start, domain, loss.scaling, jnp.ones((), bool))
    return minimise_rescaling(
        objective, domain, start, loss.scaling._replace(metric=metric), jax_arrays.xp, rounds=rounds
    )


def probes(domain: Region) -> Floats:
    """Fixed interior points, the first near the centre but off it, where objectives often have a singularity."""
    rng = np.random.Generator(np.random.Philox(0))
    corners = [domain.vertex(rng.random((_PROBES, domain.dim)) - 0.5) for _ in range(2)]
    share = rng.random((_PROBES, 1))
    reach = np.linspace(0.03, 0.97, _PROBES)[:, None]
    return domain.centre() + reach * (share * corners[0] + (1 - share) * corners[1] - domain.centre())


def calibrate(loss: MeanLoss, domain: Region, scenarios: Floats) -> Calibration | None:
    """None if the objective or its gradient is not finite at any of the points tried."""
    data, weights, points = scenarios.T, np.full(len(scenarios), 1 / len(scenarios)), probes(domain)
    width = np.maximum(domain.as_set().widths(), 1e-100)
    with scope():
        values, gradients, sizes, _ = map(np.asarray, survey(loss, points, data, weights))
        finite = np.isfinite(values) & np.isfinite(sizes).all(axis=1)
        if not finite.any():
            return None
        start, size = points[finite.argmax()], sizes[finite.argmax()]
        for _ in range(_PILOTS):
            # Where no curvature shows, the first step crosses the domain.
            metric = width**2 / np.maximum(size * width, max(1e-12 * (size @ width), 1e-100))
            rough = loss._replace(scaling=Scaling(np.float64(0), metric, 100 * _EPS * size))
            pilot, metric = jax.device_get(solve_weighted(rough, domain.as_set(), start, data, weights, _PILOT_ROUNDS))
            start, before = np.array(pilot.x), size
            size = np.asarray(survey(loss, np.tile(start, (_PROBES, 1)), data, weights)[2][0])
            # What was learned where the objective is far steeper says nothing about this place.
            if not ((size > 0) & (size < 1e-6 * before)).any():
                break

    convex = _lies_above_tangents(points[finite], values[finite], gradients[finite])
    found = _calibration_at(start, np.array(metric), loss, domain, data, convex)
    has_stalled = pilot.certificate > found.scaling("float64").tolerance
    if not convex or not (has_stalled or _solve_pilots(found, loss, domain, data, ROUNDS) is None):
        return found
    return _stronger(found, loss, domain, data)


def _calibration_at(
    start: Floats, metric: Floats, loss: MeanLoss, domain: Region, data: Floats, convex: bool
) -> Calibration:
    with scope():
        surveyed = survey(loss, np.tile(start, (_PROBES, 1)), data, np.full(data.shape[1], 1 / data.shape[1]))
        slope, size, relative_size = (np.asarray(part[0]) for part in surveyed[1:])
    width = np.maximum(domain.as_set().widths(), 1e-100)
    least_step = np.minimum(1e-9 * width, np.where(size > 0, size * metric, np.inf))
    unresolved = size + (np.abs(start) + least_step) / metric
    statistical, rounding = domain.tolerances(PilotGradients(start, slope, size, relative_size, metric, unresolved))
    return Calibration(start, metric, size, statistical, rounding, convex)


def _solve_pilots(
    calibration: Calibration, loss: MeanLoss, domain: Region, data: Floats, rounds: int, count: int = _REWEIGHTINGS
) -> Floats | None:
    """A solution, or None if this calibration's method misses its tolerance on some random weighting of the pilot.

    One pilot is not enough: its optimum may by chance be flat, or far from where the trouble is.
    """
    scaled, rng = loss._replace(scaling=calibration.scaling("float64")), np.random.Generator(np.random.Philox(0))
    with scope():
        for weights in rng.dirichlet(np.ones(data.shape[1]), count):
            pilot = jax.device_get(solve_weighted(scaled, domain.as_set(), calibration.start, data, weights, rounds)[0])
            if not pilot.converged:
                return None
    return np.array(pilot.x)


def _stronger(stalled: Calibration, loss: MeanLoss, domain: Region, data: Floats) -> Calibration:
    """For Newton's method if that solves the pilots, else for cutting planes if those do."""
    solution = None
    if domain.dim <= _MOST_NEWTON_VARIABLES:
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # JAX may have no second derivative.
            solution = _solve_pilots(stalled._replace(needs_newton=True), loss, domain, data, rounds=1)
    if solution is not None:
        return _calibration_at(solution, stalled.metric, loss, domain, data, True)._replace(needs_newton=True)
    if domain.dim > ellipsoid.MOST_VARIABLES:
        return stalled
    # Curvature means nothing at a kink, so the tolerance is set as if a step crossed the domain.
    width = np.maximum(domain.as_set().widths(), 1e-100)
    metric = width / np.maximum(stalled.gradient_size, 1e-100)
    cutting = _calibration_at(stalled.start, metric, loss, domain, data, True)._replace(needs_cuts=True)
    return stalled if _solve_pilots(cutting, loss, domain, data, rounds=1, count=1) is None else cutting


def _lies_above_tangents(points: Floats, values: Floats, gradients: Floats) -> bool:
    rise = (gradients[:, None] * (points - points[:, None])).sum(axis=-1)
    slack = 1e-7 * np.abs(rise) + 1e-12 * (np.abs(values) + np.abs(values)[:, None])
    return bool((values - values[:, None] >= rise - slack).all())
