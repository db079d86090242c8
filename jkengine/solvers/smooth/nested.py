"""The JAX kernel of a smooth model: draw one replication, then solve every subsample of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Floats, Namespace
from jkengine.compute import jax_arrays
from jkengine.compute.jax_scope import scope
from jkengine.sampling import device
from jkengine.sampling.samplers import Design
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import DeviceKernel, Job, Solves, Units
from jkengine.solvers.domains.region import FeasibleSet, Region
from jkengine.solvers.smooth.spectral import Minimum

_PASSES_AT_ONCE = 6
_COPIES = 4


class Objective(Protocol):
    """A pytree of parameters whose mean loss is minimised. Data has shape (dim, n)."""

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        """The data to solve on, a scale for the tolerance, and whether the scenarios are suspect."""

    def losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        """One loss a scenario."""

    def scenario_losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        """The same as ``losses``, unless the objective is no mean."""

    def solve(
        self, data: Array, baseline: Array, scale: Array, domain: FeasibleSet, start: Array, xp: Namespace
    ) -> Minimum:
        """Minimise the mean of loss − baseline."""


class _Arguments(NamedTuple):
    source: device.Source | None
    objective: Objective
    domain: FeasibleSet
    start: Array
    candidate: Array
    units: Units
    members: tuple[Array, ...]
    """None for a level whose subsamples simply follow one another."""
    parents: tuple[Array, ...]


@dataclass(frozen=True)
class _Replication:
    design: Design
    blocks: int
    dtype: type

    def __call__(self, arguments: _Arguments, item: Array) -> Solves:
        xp, objective = jax_arrays.xp, arguments.objective
        if arguments.source is None:
            scenarios = item.T.astype(self.dtype)
        else:
            scenarios = device.draw(arguments.source, self.design, item, self.dtype)
        data, scale, suspect = objective.prepare(scenarios, xp)
        # Differences are taken scenario by scenario, before a sum can round a small gap away.
        baseline = jnp.zeros(self.design.n, self.dtype)
        if arguments.candidate is not None:
            baseline = objective.losses(arguments.candidate, data, xp)

        def solve(data: Array, baseline: Array, start: Array) -> Minimum:
            return objective.solve(data, baseline, scale, arguments.domain, start, xp)

        levels = [jax.tree.map(lambda part: part[None], solve(data, baseline, arguments.start))]
        for members, parents in zip(arguments.members, arguments.parents, strict=True):
            levels.append(self._solve_level(solve, (data, baseline), members, levels[-1].x[parents]))
        solved = jax.tree.map(lambda *parts: jnp.concatenate(parts), *levels)
        offset, gain = arguments.units
        return Solves(
            statistic=offset + gain * solved.value.astype(np.float64),
            certificate=jnp.abs(gain) * solved.certificate.astype(np.float64),
            converged=solved.converged,
            x=levels[0].x[0].astype(np.float64),
            suspect=suspect,
            magnitude=jnp.abs(gain) * jnp.abs(baseline).mean().astype(np.float64),
        )

    def _solve_level(self, solve: Any, sample: tuple[Array, Array], members: Array, starts: Array) -> Minimum:
        if members is None:
            split = (jnp.moveaxis(part.reshape(*part.shape[:-1], len(starts), -1), -2, 0) for part in sample)
            return jax.vmap(solve)(*split, starts)
        blocked = [part.reshape(*part.shape[:-1], self.blocks, -1) for part in sample]

        def solve_blocks(pair: tuple[Array, Array]) -> Minimum:
            return solve(*(part[..., pair[0], :].reshape(*part.shape[:-2], -1) for part in blocked), pair[1])

        # Equal batches, so that the solver is traced once; a few subsamples may be solved twice.
        count = len(members)
        batches = -(-members.size // (_PASSES_AT_ONCE * self.blocks))
        order = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
        solved = lax.map(jax.vmap(solve_blocks), (members[order], starts[order]))
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], solved)


@jax.jit
def _losses(objective: Objective, x: Array, scenarios: Array) -> Array:
    return objective.scenario_losses(x, objective.prepare(scenarios, jax_arrays.xp)[0], jax_arrays.xp)


def losses_on_device(objective: Objective, x: Floats, scenarios: Floats, dtype: str) -> Floats:
    """The loss of x in each row of ``scenarios``."""
    # Padded to a power of two, so that calls of many sizes share few compilations.
    padded = np.resize(scenarios, (max(256, 1 << (len(scenarios) - 1).bit_length()), scenarios.shape[1]))
    with scope():
        return np.asarray(_losses(objective, x.astype(dtype), padded.T.astype(dtype)), np.float64)[: len(scenarios)]


def nested_kernel(
    job: Job, transform: Transform, dim: int, objective: Objective, domain: Region, start: Floats, units: Units
) -> DeviceKernel:
    dtype, partition = np.dtype(job.dtype).type, job.partition
    source = None if job.stream is None else device.Source(job.stream, transform, job.design.points(transform.width))
    in_order = np.arange(partition.blocks)
    arguments = _Arguments(
        source=source,
        objective=objective,
        domain=domain.as_set(dtype),
        start=start.astype(dtype),
        candidate=None if job.candidate is None else job.candidate.astype(dtype),
        units=units.of_statistic(job),
        members=tuple(None if np.array_equal(level.ravel(), in_order) else level for level in partition.levels[1:]),
        parents=tuple(partition.parents(depth) for depth in range(1, len(partition.levels))),
    )
    copies = _COPIES + (2 * _PASSES_AT_ONCE if any(level is not None for level in arguments.members) else 0)
    floats = job.design.n * (copies * dim + transform.width + 8) + 8 * len(partition.subsamples) * domain.dim
    return DeviceKernel(_Replication(job.design, partition.blocks, dtype), arguments, 8 * floats)
