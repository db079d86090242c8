"""Pilot solves that find a user's problem's scale, a start, its methods, and any plain lack of convexity."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Bools, Floats
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import JaxProgram
from jkengine.solvers.domains.region import FeasibleSet, PilotGradients, Region
from jkengine.solvers.smooth import cuts, newton
from jkengine.solvers.smooth.convexity import PROBES, examine, probes
from jkengine.solvers.smooth.gradient import in_rounds, plain_steps, rescaled_steps
from jkengine.solvers.smooth.inset import Inset
from jkengine.solvers.smooth.mean_loss import MeanLoss, solve_sample
from jkengine.solvers.smooth.quasi_newton import LEAST_VARIABLES, quasi_newton
from jkengine.solvers.smooth.sampled import Method, Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum, Subsample
from jkengine.solvers.smooth.unbounded import WIDENING, WIDEST, Opening

_PILOTS, _PILOT_ROUNDS, _QUICK_ROUNDS, _HARD_ROUNDS = 40, 5, 2, 7
_REWEIGHTINGS = 6
_DEPTHS = (1, 1e2, 1e4, 1e6)
"""Of the inset. A guard such as ``x > 1e-10`` needs a deeper one."""
_ALIKE, _INSETS = 100, 8
"""Values are alike within so many tolerances, and within so many times what the inset changes."""
_ENCLOSURES, _USUAL_SHARE = 8, 0.1
"""An unbounded region's box grows until the pilot's solution is within this share of it."""
_COLLAPSE, _LUCKY_ROUNDING = 1e-6, 64
_ON_A_LINE = 1 / 256
"""There cutting planes gain a digit in a few evaluations, so they are asked for more."""
_HUGE = 1e11
_EPS = np.finfo(np.float64).eps
_NEARBY = 1e-9
"""As a share of the way to another point: too near for a kink to lie between, but not for curvature to show."""
_brief_program = functools.partial(JaxProgram, is_brief=True)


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
    inset: Inset
    convex: bool = True
    methods: tuple[Method, ...] = ()
    """Each takes over the solves that the one before left unconverged."""
    opening: Opening | None = None
    is_hard: bool = False
    """Whether no method that suits so many variables solved the pilot."""

    @property
    def has_kinks(self) -> bool:
        return self.methods[0] is cuts.cut_down

    def methods_to_trace(self, may_have_kinks: bool) -> list[Method]:
        """A trace must hold every method that it may need, so it gets one to spare, and cutting planes if need be."""
        first = self.methods[: 1 if self.methods[0] is newton.newton else 2]
        return [one for one in self.methods if one in first or (may_have_kinks and one is cuts.cut_down)]

    def scaling(self, dtype: str, method: Method) -> Scaling:
        real, eps = np.dtype(dtype).type, float(np.finfo(dtype).eps)
        statistical, rounding = self.kinked_tolerances if method is cuts.cut_down else self.tolerances
        noise = (100 * eps * self.gradient_size).astype(dtype)
        opening = self.opening and self.opening._replace(origin=self.opening.origin.astype(dtype))
        aim = real(statistical + eps * rounding / _LUCKY_ROUNDING)
        statistical *= _ON_A_LINE if method is cuts.cut_down and self.region.dim == 1 else 1
        chosen, inset = jax.tree_util.Partial(method), self.inset.astype(self.region.as_set(real))
        tolerance = real(statistical + eps * rounding)
        return Scaling(tolerance, self.metric.astype(dtype), noise, chosen, opening, aim, inset)


@_brief_program
def _survey(loss: MeanLoss, points: Array, data: Array, weights: Array, is_movable: Array) -> tuple[Array, ...]:
    """At each point: the mean loss and gradient, and the gradient's size with and without its common part."""

    def at(x: Array) -> tuple[Array, ...]:
        gradients = jnp.where(is_movable, loss.scenario_gradients(x, data, weights), 0)
        relative = gradients - (gradients @ x)[:, None]
        sizes = weights @ jnp.abs(gradients), weights @ jnp.abs(relative)
        return loss.mean(x, data, weights), weights @ gradients, *sizes

    return tuple(jax.lax.map(at, points))


@_brief_program
def _take_steps(
    sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling, rounds: Array
) -> tuple[Minimum, Array]:
    return in_rounds(sample, domain, start, scaling, rounds)


@_brief_program
def _solve(loss: MeanLoss, sample: Subsample, domain: FeasibleSet, start: Array) -> Minimum:
    return solve_sample(loss, sample, domain, start)


def solve_weighted(found: Calibration, method: Method, loss: MeanLoss, data: Floats, weights: Floats) -> Minimum:
    scaled, sample = loss._replace(scaling=found.scaling("float64", method)), Subsample(data, weights, 0.0, 0.0)
    best: Minimum = _solve(scaled, sample, found.region.as_set(), found.start)
    return best


def calibrate(loss: MeanLoss, region: Region, scenarios: Floats) -> Calibration | None:
    """None if the objective or its gradient is not finite at any of the points tried."""
    origin = region.origin()
    room = np.abs(region.extent - origin)
    # A bound such as 1e15 stands for none, and a gradient's rounding over that width would swamp a certificate.
    for is_open in (room >= _HUGE, region.open_sides):
        if not is_open.any():
            return _Pilot(loss, region, scenarios.T).calibrate()
        if (found := _enclose(loss, region, is_open, scenarios.T)) is not None:
            reach = np.abs([found.region.lower - origin, found.region.upper - origin])
            if (WIDEST * reach <= room)[is_open].all():
                return found._replace(opening=Opening(origin, is_open))
    return None


def _enclose(loss: MeanLoss, region: Region, sides: Bools, data: Floats) -> Calibration | None:
    """On a box that is wide beside the pilot's solution on these sides, but not by more digits than needed."""
    origin, is_open = region.origin(), sides.any(axis=0)
    reach, first = np.maximum(np.abs(origin), 1.0), None

    def pilot(reach: Floats) -> Calibration | None:
        return _Pilot(loss, region.within(reach, sides), data, is_domain_given=False).calibrate()

    for _ in range(_ENCLOSURES):
        found = pilot(reach)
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
        narrower = is_loose.any() and pilot(np.where(is_loose, needed, reach))
        return narrower or found
    return first


class _Pilot:
    def __init__(self, loss: MeanLoss, region: Region, data: Floats, is_domain_given: bool = True) -> None:
        self._is_domain_given = is_domain_given
        """If not, the pilot's solution sizes it."""
        self._loss, self._region, self._data, self._domain = loss, region, data, region.as_set()
        self._equal = np.full(data.shape[1], 1 / data.shape[1])
        self._width = np.maximum(self._domain.upper - self._domain.lower, 1e-100)
        # One pilot is not enough: its optimum may by chance be flat, or far from where the trouble is.
        self._reweightings = np.random.Generator(np.random.Philox(0)).dirichlet(np.ones(data.shape[1]), _REWEIGHTINGS)

    def calibrate(self) -> Calibration | None:
        points = probes(self._region)
        values, _, sizes, _ = self._survey(points)
        finite = np.isfinite(values) & np.isfinite(sizes).all(axis=1)
        if not finite.any():
            return None
        anchor, size = points[finite.argmax()], sizes[finite.argmax()]
        for depth in _DEPTHS:
            found = self._solved(anchor, size, Inset.of(self._domain, anchor, depth))
            alike = _ALIKE * (found.tolerances[0] + _EPS * found.tolerances[1])
            seen = examine(self._survey, self._region, points, found.inset, found.start, alike)
            if seen.is_convex:
                slack = seen.slack + _INSETS * found.inset.share * found.gradient_size @ self._width
                return self._with_methods(found._replace(inset=found.inset._replace(slack=slack)))
        inset = Inset.of(self._domain, anchor, _DEPTHS[0])._replace(slack=seen.slack, rival=seen.lowest)
        return self._with_methods(self._solved(seen.lowest, size, inset)._replace(convex=False))

    def _survey(self, points: Floats) -> tuple[Floats, ...]:
        is_movable = self._domain.upper > self._domain.lower
        found: tuple[Floats, ...] = _survey(self._loss, points, self._data, self._equal, is_movable)
        return found

    def _solved(self, start: Floats, size: Floats, inset: Inset) -> Calibration:
        steps = jax.tree_util.Partial(plain_steps)
        for _ in range(_PILOTS):
            rough = Scaling(np.float64(0), self._crossing(size), 100 * _EPS * size, steps, inset=inset)
            pilot, metric = self._steps(start, rough, self._equal, _PILOT_ROUNDS)
            start, before = pilot.x, size
            size = self._gradients_at(start, inset)[1]
            # What was learned where the objective is far steeper says nothing about this place.
            if not ((size > 0) & (size < _COLLAPSE * before)).any():
                break
        return self._at(start, metric, inset)

    def _crossing(self, size: Floats) -> Floats:
        """The metric in which a step crosses the domain, for where no curvature shows."""
        return self._width**2 / np.maximum(size * self._width, max(1e-12 * (size @ self._width), 1e-100))

    def _steps(self, start: Floats, scaling: Scaling, weights: Floats, rounds: int) -> tuple[Minimum, Floats]:
        # One compilation serves every pilot, whatever was learned of the inset.
        inset = scaling.inset and scaling.inset._replace(slack=0.0, rival=None)
        sample, scaling = Sampled(self._loss, self._data, weights, inset=inset), scaling._replace(inset=None)
        result: tuple[Minimum, Floats] = _take_steps(sample, self._domain, start, scaling, rounds)
        return result

    def _gradients_at(self, x: Floats, inset: Inset) -> list[Floats]:
        return [part[0] for part in self._survey(np.tile(inset.moved(x, np), (PROBES, 1)))[1:]]

    def _at(self, x: Floats, metric: Floats, inset: Inset) -> Calibration:
        slope, size, relative_size = self._gradients_at(x, inset)

        def tolerances(metric: Floats) -> tuple[float, float]:
            least_step = np.minimum(1e-9 * self._width, np.where(size > 0, size * metric, np.inf))
            unresolved = size + (np.abs(x) + least_step) / metric
            return self._region.tolerances(PilotGradients(x, slope, size, relative_size, metric, unresolved))

        return Calibration(self._region, x, metric, size, tolerances(metric), tolerances(self._crossing(size)), inset)

    def _with_methods(self, found: Calibration) -> Calibration:
        """The first method is the cheapest that solves every pilot, and stronger ones follow it."""
        dim = self._region.dim
        may_bend = found.convex and dim <= newton.MOST_VARIABLES and self._has_hessian(found.start)
        curved: list[Method] = [newton.newton] if may_bend else []
        cutting: list[Method] = [cuts.cut_down] if found.convex and dim <= cuts.MOST_VARIABLES else []
        is_box = not any(map(len, self._domain.rows))
        if found.convex and is_box and dim >= LEAST_VARIABLES and self._solves_pilots(found, quasi_newton):
            return self._polished(found, (quasi_newton, *curved, rescaled_steps, *cutting))
        if self._is_easy(found):
            # On a line, cutting planes are a bisection, and nothing else is worth compiling.
            between = () if dim == 1 and cutting else (*curved, rescaled_steps)
            return found._replace(methods=(plain_steps, *between, *cutting))
        if may_bend and not (cutting and self._is_piecewise_linear()) and self._solves_pilots(found, newton.newton):
            return self._polished(found, (newton.newton, rescaled_steps, *cutting))
        if not cutting:
            is_hard = (
                found.convex
                and not self._steps(found.start, found.scaling("float64", plain_steps), self._equal, _HARD_ROUNDS)[
                    0
                ].converged
            )
            return found._replace(methods=(rescaled_steps,), is_hard=is_hard)
        if self._is_domain_given and self._is_balanced(found):
            return found._replace(methods=(cuts.cut_down,))
        return self._polished(found, (cuts.cut_down,))

    def _is_balanced(self, found: Calibration) -> bool:
        """Whether the start's slope is within the pilot's own noise. A better one is then not worth a compilation."""
        slope, size, _ = self._gradients_at(found.start, found.inset)
        is_held = found.start == np.where(slope > 0, self._domain.lower, self._domain.upper)
        return bool((is_held | (np.abs(slope) <= size / np.sqrt(len(self._equal)))).all())

    def _is_easy(self, found: Calibration) -> bool:
        """Whether a few rounds of plain gradient steps solve every pilot."""
        scaling = found.scaling("float64", plain_steps)._replace(aim=None)
        return all(self._steps(found.start, scaling, row, _QUICK_ROUNDS)[0].converged for row in self._reweightings)

    def _is_piecewise_linear(self) -> bool:
        """Whether no short step changes a gradient. Newton's method is then not worth compiling."""
        points = probes(self._region)
        nearby = points + _NEARBY * (np.roll(points, 1, axis=0) - points)
        return np.array_equal(self._survey(points)[1], self._survey(nearby)[1])

    def _polished(self, found: Calibration, methods: tuple[Method, ...]) -> Calibration:
        """With these methods, and a start from the first of them."""
        best = solve_weighted(found, methods[0], self._loss, self._data, self._equal)
        found = self._at(best.x, found.metric, found.inset) if np.isfinite(best.value) else found
        return found._replace(methods=methods)

    def _solves_pilots(self, found: Calibration, method: Method) -> bool:
        return all(solve_weighted(found, method, self._loss, self._data, row).converged for row in self._reweightings)

    def _has_hessian(self, x: Floats) -> bool:
        with scope(), contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jax.eval_shape(Sampled(self._loss, self._data, self._equal).hessian, x)
            return True
        return False
