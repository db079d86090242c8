"""The JAX kernel of a constrained portfolio: the interior-point method as an objective of ``nested_kernel``."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jkengine._types import Array, Floats, Namespace
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import DeviceKernel, Job, Units
from jkengine.solvers.constrained import interior
from jkengine.solvers.constrained.polytope import Polytope
from jkengine.solvers.constrained.program import Loss, Program
from jkengine.solvers.domains.region import FeasibleSet, Region
from jkengine.solvers.smooth.nested import nested_kernel
from jkengine.solvers.smooth.spectral import Minimum

_MATRICES_A_SOLVE = 6
_INWARD = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Objective:
    program: Program
    numbers: Loss
    inside: Array
    bounds: Array
    kind: int = dataclasses.field(metadata={"static": True})

    @property
    def _loss(self) -> Loss:
        """The kind chooses the code, so it must not be traced."""
        return self.numbers._replace(measure=self.numbers.measure._replace(kind=self.kind))

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        return scenarios, 0.0, jnp.zeros((), bool)

    def losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        return self._loss.terms(x, data, xp)

    def scenario_losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        return self.losses(x, data, xp)

    def solve(
        self, data: Array, baseline: Array, scale: Array, domain: FeasibleSet, start: Array, xp: Namespace
    ) -> Minimum:
        """A parent's solution lies on the boundary, where an interior-point method cannot start."""
        loss, n = self._loss, data.shape[1]
        best = interior.minimise(self.program, loss, 1 - data / loss.wealth, self.inside)
        x = xp.clip(best.x, *self.bounds)
        auxiliaries = loss.measure.best_auxiliaries(loss.of_weights(x, data, xp), jnp.full(n, 1 / n), xp)
        return best._replace(x=jnp.concatenate([x, auxiliaries]), value=best.value - baseline.mean())


def device_kernel(
    job: Job, transform: Transform, polytope: Polytope, region: Region, loss: Loss, safe: Floats, units: Units
) -> DeviceKernel:
    polytope, deepest = polytope.interior() or (polytope, safe)
    inside = np.clip(safe + _INWARD * (deepest - safe), polytope.lower, polytope.upper)
    program = Program.of(polytope, loss, centres_itself=False)
    objective = _Objective(
        program, loss, np.pad(inside, (0, len(program.feature) - len(inside))), polytope.bounds, loss.measure.kind
    )
    kernel = nested_kernel(job, transform, region.dim, objective, region, np.empty(0), units)
    system = (len(program.feature) + len(program.rows)) ** 2
    at_once = max(len(level) for level in job.partition.levels)
    return dataclasses.replace(kernel, bytes_each=2 * kernel.bytes_each + 8 * _MATRICES_A_SOLVE * system * at_once)
