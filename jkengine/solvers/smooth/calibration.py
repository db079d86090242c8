"""Pilot solves that find a user's problem's scale, a start, its methods, and any plain lack of convexity."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Floats
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import Program
from jkengine.solvers.domains.region import FeasibleSet, PilotGradients, Region
from jkengine.solvers.smooth import cuts, newton
from jkengine.solvers.smooth.gradient import in_rounds, plain_steps, rescaled_steps
from jkengine.solvers.smooth.mean_loss import MeanLoss, solve_sample
from jkengine.solvers.smooth.sampled import Method, Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum, Subsample
from jkengine.solvers.smooth.unbounded import WIDENING, Opening

_PILOTS, _PILOT_ROUNDS, _QUICK_ROUNDS = 40, 5, 2
_PROBES, _REWEIGHTINGS = 24, 6
_ENCLOSURES, _USUAL_SHARE = 8, 0.1
"""An unbounded region's box grows until the pilot's solution is within this share of it."""
_COLLAPSE, _LUCKY_ROUNDING = 1e-6, 64
_ON_A_LINE = 1 / 256
"""There cutting planes gain a digit in a few evaluations, so they are asked for more."""
_EPS = np.finfo(np.float64).eps


class Calibration(NamedTuple):
    region: Region
    """A bounded one."""
    start: Floats
    metric: Floats
    gradient_size: Floats
    tolerances: tuple[float, float]
    """What makes solver error negligible beside sampling error, and the least certificate in units of the precision."""
    kinked_tolerances: tuple[float, float]
    """The same, where curvature means nothing."""
    convex: bool
    methods: tuple[Method, ...] = ()
    """Each takes over the solves that the one before left unconverged."""
    opening: Opening | None = None

    @property
    def has_kinks(self) -> bool:
        return self.methods[0] is cuts.cut_down

    def scaling(self, dtype: str, method: Method) -> Scaling:
        real, eps = np.dtype(dtype).type, float(np.finfo(dtype).eps)
        statistical, rounding = self.kinked_tolerances if method is cuts.cut_down else self.tolerances
        noise = (100 * eps * self.gradient_size).astype(dtype)
        opening = self.opening and self.opening._replace(origin=self.opening.origin.astype(dtype))
        aim = real(statistical + eps * rounding / _LUCKY_ROUNDING)
        statistical *= _ON_A_LINE if method is cuts.cut_down and self.region.dim == 1 else 1
        chosen = jax.tree_util.Partial(method)
        return Scaling(real(statistical + eps * rounding), self.metric.astype(dtype), noise, chosen, opening, aim)


@Program
def _survey(loss: MeanLoss, points: Array, data: Array, weights: Array) -> tuple[Array, ...]:
    """At each point: the mean loss and gradient, and the gradient's size with and without its common part."""

    def at(x: Array) -> tuple[Array, ...]:
        gradients = loss.scenario_gradients(x, data, weights)
        relative = gradients - (gradients @ x)[:, None]
        sizes = weights @ jnp.abs(gradients), weights @ jnp.abs(relative)
        return loss.mean(x, data, weights), weights @ gradients, *sizes

    return tuple(jax.lax.map(at, points))


@Program
def _take_steps(
    sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling, rounds: Array
) -> tuple[Minimum, Array]:
    return in_rounds(sample, domain, start, scaling, rounds)


@Program
def _solve(loss: MeanLoss, sample: Subsample, domain: FeasibleSet, start: Array) -> Minimum:
    return solve_sample(loss, sample, domain, start)


def solve_weighted(found: Calibration, method: Method, loss: MeanLoss, data: Floats, weights: Floats) -> Minimum:
    scaled, sample = loss._replace(scaling=found.scaling("float64", method)), Subsample(data, weights, 0.0, 0.0)
    best: Minimum = _solve(scaled, sample, found.region.as_set(), found.start)
    return best


def probes(domain: Region) -> Floats:
    """Fixed interior points, the first near the centre but off it, where objectives often have a singularity."""
    rng = np.random.Generator(np.random.Philox(0))
    corners = [domain.vertex(rng.random((_PROBES, domain.dim)) - 0.5) for _ in range(2)]
    share = rng.random((_PROBES, 1))
    reach = np.linspace(0.03, 0.97, _PROBES)[:, None]
    return domain.centre() + reach * (share * corners[0] + (1 - share) * corners[1] - domain.centre())


def calibrate(loss: MeanLoss, region: Region, scenarios: Floats) -> Calibration | None:
    """None if the objective or its gradient is not finite at any of the points tried."""
    if not region.open_sides.any():
        return _Pilot(loss, region, scenarios.T).calibrate()
    found = _enclose(loss, region, scenarios.T)
    return found and found._replace(opening=Opening(region.origin(), region.open_sides))


def _enclose(loss: MeanLoss, region: Region, data: Floats) -> Calibration | None:
    """On a box of an unbounded region that is wide beside the pilot's solution, but not by more digits than needed."""
    origin, is_open = region.origin(), region.open_sides.any(axis=0)
    reach, first = np.maximum(np.abs(origin), 1.0), None
    for _ in range(_ENCLOSURES):
        found = _Pilot(loss, region.within(reach), data).calibrate()
        if found is None:
            reach = reach * WIDENING
            continue
        first, distance, size = first or found, np.abs(found.start - origin), found.gradient_size
        if not (size > _COLLAPSE * first.gradient_size).any():
            break  # The pilot has no minimum, and its gradients fade as it runs off.
        if (is_far := is_open & (distance > _USUAL_SHARE * reach)).any():
            reach = np.where(is_far, reach * WIDENING, reach)
            continue
        needed = WIDENING * (size * distance).max() / np.where(size > 0, size, np.nan)
        is_loose = is_open & (needed > 0) & (needed < reach / WIDENING)
        narrower = is_loose.any() and _Pilot(loss, region.within(np.where(is_loose, needed, reach)), data).calibrate()
        return narrower or found
    return first


class _Pilot:
    def __init__(self, loss: MeanLoss, region: Region, data: Floats) -> None:
        self._loss, self._region, self._data, self._domain = loss, region, data, region.as_set()
        self._equal = np.full(data.shape[1], 1 / data.shape[1])
        self._width = np.maximum(self._domain.upper - self._domain.lower, 1e-100)
        # One pilot is not enough: its optimum may by chance be flat, or far from where the trouble is.
        self._reweightings = np.random.Generator(np.random.Philox(0)).dirichlet(np.ones(data.shape[1]), _REWEIGHTINGS)

    def calibrate(self) -> Calibration | None:
        points = probes(self._region)
        values, gradients, sizes, _ = _survey(self._loss, points, self._data, self._equal)
        finite = np.isfinite(values) & np.isfinite(sizes).all(axis=1)
        if not finite.any():
            return None
        start, size = points[finite.argmax()], sizes[finite.argmax()]
        for _ in range(_PILOTS):
            rough = Scaling(np.float64(0), self._crossing(size), 100 * _EPS * size, jax.tree_util.Partial(plain_steps))
            pilot, metric = self._steps(start, rough, self._equal, _PILOT_ROUNDS)
            start, before = pilot.x, size
            size = self._gradients_at(start)[1]
            # What was learned where the objective is far steeper says nothing about this place.
            if not ((size > 0) & (size < _COLLAPSE * before)).any():
                break
        found = self._at(start, metric, _lies_above_tangents(points[finite], values[finite], gradients[finite]))
        return self._with_methods(found)

    def _crossing(self, size: Floats) -> Floats:
        """The metric in which a step crosses the domain, for where no curvature shows."""
        return self._width**2 / np.maximum(size * self._width, max(1e-12 * (size @ self._width), 1e-100))

    def _steps(self, start: Floats, scaling: Scaling, weights: Floats, rounds: int) -> tuple[Minimum, Floats]:
        sample = Sampled(self._loss, self._data, weights)
        result: tuple[Minimum, Floats] = _take_steps(sample, self._domain, start, scaling, rounds)
        return result

    def _gradients_at(self, x: Floats) -> list[Floats]:
        return [part[0] for part in _survey(self._loss, np.tile(x, (_PROBES, 1)), self._data, self._equal)[1:]]

    def _at(self, x: Floats, metric: Floats, convex: bool) -> Calibration:
        slope, size, relative_size = self._gradients_at(x)

        def tolerances(metric: Floats) -> tuple[float, float]:
            least_step = np.minimum(1e-9 * self._width, np.where(size > 0, size * metric, np.inf))
            unresolved = size + (np.abs(x) + least_step) / metric
            return self._region.tolerances(PilotGradients(x, slope, size, relative_size, metric, unresolved))

        return Calibration(self._region, x, metric, size, tolerances(metric), tolerances(self._crossing(size)), convex)

    def _with_methods(self, found: Calibration) -> Calibration:
        """From the first that solves every pilot, in order of their cost."""
        convex, dim = found.convex, self._region.dim
        curved: list[Method] = [newton.newton] * (
            convex and dim <= newton.MOST_VARIABLES and self._has_hessian(found.start)
        )
        cutting: list[Method] = [cuts.cut_down] * (convex and dim <= cuts.MOST_VARIABLES)
        scaling = found.scaling("float64", plain_steps)._replace(aim=None)
        if all(
            self._steps(found.start, scaling, weights, _QUICK_ROUNDS)[0].converged for weights in self._reweightings
        ):
            # On a line, cutting planes are a bisection, and nothing else is worth compiling.
            between = () if dim == 1 and cutting else (*curved, rescaled_steps)
            return found._replace(methods=(plain_steps, *between, *cutting))
        is_curved = bool(curved) and self._solves_pilots(found, newton.newton)
        methods = (*curved, rescaled_steps, *cutting) if is_curved else (*cutting, rescaled_steps)[:1]
        if methods[0] is not rescaled_steps:
            best = solve_weighted(found, methods[0], self._loss, self._data, self._equal)
            found = self._at(best.x, found.metric, True) if np.isfinite(best.value) else found
        return found._replace(methods=methods)

    def _solves_pilots(self, found: Calibration, method: Method) -> bool:
        return all(solve_weighted(found, method, self._loss, self._data, row).converged for row in self._reweightings)

    def _has_hessian(self, x: Floats) -> bool:
        with scope(), contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jax.eval_shape(jax.jacrev(jax.grad(Sampled(self._loss, self._data, self._equal).value)), x)
            return True
        return False


def _lies_above_tangents(points: Floats, values: Floats, gradients: Floats) -> bool:
    rise = (gradients[:, None] * (points - points[:, None])).sum(axis=-1)
    slack = 1e-7 * np.abs(rise) + 1e-12 * (np.abs(values) + np.abs(values)[:, None])
    return bool((values - values[:, None] >= rise - slack).all())
