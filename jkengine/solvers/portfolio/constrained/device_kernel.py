"""The JAX kernel of a constrained portfolio: interior points or pivoting, as an objective of ``nested_kernel``."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Floats, Namespace
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import DeviceKernel, Job, Units
from jkengine.solvers.domains.region import FeasibleSet, Region
from jkengine.solvers.portfolio.constrained import interior, variance
from jkengine.solvers.portfolio.constrained.program import SegmentProgram
from jkengine.solvers.portfolio.constrained.scale import gradient_scale
from jkengine.solvers.portfolio.constrained.segments import Segments
from jkengine.solvers.portfolio.constrained.variance import LeastVariance
from jkengine.solvers.portfolio.loss import Loss
from jkengine.solvers.smooth.nested import nested_kernel
from jkengine.solvers.smooth.spectral import Minimum, Subsample

_MATRICES_A_SOLVE = 6
_INWARD = 0.1
_SCENARIO_ROUNDING = {"float64": 0.0, "float32": 2 * 2.0**-23}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Objective:
    program: SegmentProgram
    numbers: Loss
    inside: Array
    quadratic: LeastVariance | None
    """With one, it pivots from the parent's solution, and takes no interior steps."""
    bounds: Array
    kind: int = dataclasses.field(metadata={"static": True})
    dtype: str = dataclasses.field(metadata={"static": True})
    """Of the large products."""
    rounding: float
    """Of a scenario as it was drawn, if it was not in float64."""

    @property
    def _loss(self) -> Loss:
        """The kind chooses the code, so it must not be traced."""
        return self.numbers._replace(measure=self.numbers.measure._replace(kind=self.kind))

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return scenarios.astype(float), 0.0, jnp.zeros((), bool)

    def losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        return self._loss.terms(x.astype(float), data, xp)

    def scenario_losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        return self.losses(x, data, xp)

    def solve(self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum:
        loss, data = self._loss, sample.data
        if (quadratic := self.quadratic) is None:  # A parent's solution lies on the boundary, which is no start here.
            best = interior.minimise(self.program, loss, 1 - data / loss.wealth, self.inside, self.dtype)
            x = xp.asarray(self.program.anchor).at[self.program.feature].add(best.x)[:-1]
        else:
            polytope = quadratic.polytope
            z = xp.clip(start[polytope.asset] - polytope.offset, polytope.lower, polytope.upper)
            best = quadratic.solve(quadratic.sampled(data.T, 0 * sample.baseline), z)._replace(face_inverse=None)
            x = variance.weights_of(polytope, best.x)
        x = xp.clip(x, *self.bounds)
        auxiliaries = loss.measure.best_auxiliaries(loss.of_weights(x, data, xp), sample.weights, xp)
        # The rounding of the scenarios moves the optimum, and the candidate's value by about as much.
        slopes = 0.0 if best.witness is None else jnp.abs(best.witness).sum()
        rounding = 2 * self.rounding * jnp.abs(data).max() / loss.wealth * self.program.exposure * slopes
        value = best.value - sample.baseline.mean()
        return best._replace(x=jnp.concatenate([x, auxiliaries]), value=value, certificate=best.certificate + rounding)


def interior_program(polytope: Segments, loss: Loss, safe: Floats) -> tuple[SegmentProgram, Floats]:
    """With a start that is strictly inside."""
    polytope, deepest = polytope.interior() or (polytope, safe)
    inside = np.clip(safe + _INWARD * (deepest - safe), polytope.lower, polytope.upper)
    program = SegmentProgram.of(polytope, loss, centres_itself=False)
    return program, np.pad(inside, (0, len(program.feature) - len(inside)))


def device_kernel(
    job: Job,
    transform: Transform,
    polytope: Segments,
    region: Region,
    loss: Loss,
    safe: Floats,
    units: Units,
    spread: float,
) -> DeviceKernel:
    program, inside = interior_program(polytope, loss, safe)
    system = (len(program.feature) + len(program.rows)) ** 2
    at_once = max(len(level) for level in job.partition.levels)

    def with_products_in(dtype: str, quadratic: LeastVariance | None = None) -> DeviceKernel:
        rounding = _SCENARIO_ROUNDING[job.dtype]
        objective = _Objective(program, loss, inside, quadratic, polytope.bounds, loss.measure.kind, dtype, rounding)
        start = np.empty(0) if quadratic is None else polytope.weights(variance.first_vertex(polytope, safe))
        kernel = nested_kernel(job, transform, region.dim, objective, region, start, units, may_pad=False)
        return dataclasses.replace(
            kernel,
            bytes_each=2 * kernel.bytes_each + 8 * _MATRICES_A_SOLVE * system * at_once,
            stronger=None if dtype == "float64" and quadratic is None else lambda: with_products_in("float64"),
        )

    if job.dtype == "float64" and variance.suits(polytope, loss, job.dtype):
        scale = float(gradient_scale(loss.measure, loss.penalty, spread))
        return with_products_in(job.dtype, LeastVariance.of(polytope, loss, scale))
    return with_products_in(job.dtype)
