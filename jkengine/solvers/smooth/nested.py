"""The JAX kernel of a smooth model: draw one replication, then solve every subsample of it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine._types import Array, Floats, Namespace, Pytree
from jkengine.compute import accelerators, jax_arrays
from jkengine.compute.programs import JaxProgram
from jkengine.sampling import device
from jkengine.sampling.samplers import Design
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import DeviceKernel, Job, Solves, Units
from jkengine.solvers.domains.region import FeasibleSet, Region
from jkengine.solvers.smooth.spectral import Minimum, Subsample

_PASSES_AT_ONCE = 6
_COPIES = 4
SIDE_BY_SIDE, _FEW_TERMS = 32, 8192
_MOST_UNPADDED = 32
"""Such small blocks are for sweeps, which compile once and run long."""


class Objective(Protocol):
    """A pytree of parameters whose mean loss is minimised. Data has shape (dim, n)."""

    def prepare(self, scenarios: Array, xp: Namespace) -> tuple[Array, Array, Array]:
        """The data to solve on, a scale for the tolerance, and whether the scenarios are suspect."""

    def losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        """One loss a scenario."""

    def scenario_losses(self, x: Array, data: Array, xp: Namespace) -> Array:
        """The same as ``losses``, unless the objective is no mean."""

    def solve(self, sample: Subsample, domain: FeasibleSet, start: Array, xp: Namespace) -> Minimum: ...


class _Arguments(NamedTuple):
    source: device.DeviceDraws | None
    objective: Objective
    domain: FeasibleSet
    start: Array
    candidate: Array
    units: Units
    members: tuple[Array, ...]
    """None for a level whose subsamples simply follow one another."""
    parents: tuple[Array, ...]
    shares: Array
    """None, or each subsample's share in each block. They are then solved side by side, in place of by level."""
    size: Array
    """Of a block. The design's may be larger, and copies of a block's last scenario then fill it, with no weight."""


@dataclass(frozen=True)
class _Replication:
    design: Design
    blocks: int
    dtype: type
    is_weighted: bool
    is_batched: bool

    def __call__(self, arguments: _Arguments, item: Array) -> Solves:
        xp, objective = jax_arrays.xp, arguments.objective
        room = self.design.n // self.blocks
        if arguments.source is None:
            scenarios = item.T.astype(self.dtype)
        elif self.design.sampler == "iid":
            rows = _padded_rows(self.blocks, arguments.size, room, xp)
            scenarios = device.draw_rows(arguments.source, rows, item, self.dtype)
        else:
            scenarios = device.draw(arguments.source, self.design, item, self.dtype)
        scenarios, ratios = (scenarios[:-1], scenarios[-1]) if self.is_weighted else (scenarios, None)
        data, scale, suspect = objective.prepare(scenarios, xp)
        # Differences are taken scenario by scenario, before a sum can round a small gap away.
        baseline = jnp.zeros(self.design.n, self.dtype)
        if arguments.candidate is not None:
            baseline = objective.losses(arguments.candidate, data, xp)

        in_block = (np.arange(room) < arguments.size).astype(self.dtype) / arguments.size.astype(self.dtype)

        def solve(data: Array, baseline: Array, ratios: Array, start: Array, shares: Array = None) -> Minimum:
            blocks = data.shape[-1] // room
            weights = jnp.outer(np.full(blocks, 1 / blocks, self.dtype) if shares is None else shares, in_block)
            # Solvers take weights that sum to 1. Their sum goes back on the value, which keeps it unbiased.
            mass = 1.0 if ratios is None else weights.ravel() @ ratios
            sample = Subsample(data, weights.ravel() * (1.0 if ratios is None else ratios / mass), baseline, scale)
            best = objective.solve(sample, arguments.domain, start, xp)
            return best._replace(value=mass * best.value, certificate=mass * best.certificate, witness=None)

        if arguments.shares is None:
            levels = [jax.tree.map(lambda part: part[None], solve(data, baseline, ratios, arguments.start))]
            for members, parents in zip(arguments.members, arguments.parents, strict=True):
                levels.append(self._solve_level(solve, (data, baseline, ratios), members, levels[-1].x[parents]))
            solved = jax.tree.map(lambda *parts: jnp.concatenate(parts), *levels)
        else:
            weighted = functools.partial(solve, data, baseline, ratios, arguments.start)
            if self.is_batched:
                solved = _in_batches(weighted, arguments.shares, -(-len(arguments.shares) // SIDE_BY_SIDE))
            else:
                solved = lax.map(weighted, arguments.shares)
        offset, gain = arguments.units
        return Solves(
            statistic=offset + gain * solved.value.astype(np.float64),
            certificate=jnp.abs(gain) * solved.certificate.astype(np.float64),
            converged=solved.converged,
            x=solved.x[0].astype(np.float64),
            suspect=suspect,
            magnitude=jnp.abs(gain) * jnp.abs(baseline).mean().astype(np.float64),
            is_unbounded=solved.is_unbounded,
        )

    def _solve_level(self, solve: Any, sample: tuple[Array, ...], members: Array, starts: Array) -> Minimum:
        if members is None:
            split = jax.tree.map(
                lambda part: jnp.moveaxis(part.reshape(*part.shape[:-1], len(starts), -1), -2, 0), sample
            )
            return jax.vmap(solve)(*split, starts)
        blocked = jax.tree.map(lambda part: part.reshape(*part.shape[:-1], self.blocks, -1), sample)

        def solve_blocks(pair: tuple[Array, Array]) -> Minimum:
            return solve(
                *jax.tree.map(lambda part: part[..., pair[0], :].reshape(*part.shape[:-2], -1), blocked), pair[1]
            )

        return _in_batches(solve_blocks, (members, starts), -(-members.size // (_PASSES_AT_ONCE * self.blocks)))


def _in_batches(solve: Callable[[Pytree], Minimum], inputs: Pytree, batches: int) -> Minimum:
    """Equal batches, so that the solver is traced once; a few inputs may be solved twice."""
    count = len(jax.tree.leaves(inputs)[0])
    order = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    solved = lax.map(jax.vmap(solve), jax.tree.map(lambda part: part[order], inputs))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], solved)


@JaxProgram
def _losses(objective: Objective, x: Array, scenarios: Array) -> Array:
    return objective.scenario_losses(x, objective.prepare(scenarios, jax_arrays.xp)[0], jax_arrays.xp)


def losses_on_device(objective: Objective, x: Floats, scenarios: Floats, dtype: str) -> Floats:
    """The loss of x in each row of ``scenarios``."""
    # Padded to a power of two, so that calls of many sizes share few compilations.
    padded = np.resize(scenarios, (max(256, 1 << (len(scenarios) - 1).bit_length()), scenarios.shape[1]))
    return np.asarray(_losses(objective, x.astype(dtype), padded.T.astype(dtype)), np.float64)[: len(scenarios)]


def _padded_rows(blocks: int, size: Array, room: int, xp: Namespace) -> Array:
    return (np.arange(blocks)[:, None] * size + xp.minimum(np.arange(room), size - 1)).ravel()


def _room_for(size: int) -> int:
    """The next of four sizes to each doubling, so that nearby ones share a compilation."""
    step = 1 << max((size - 1).bit_length() - 3, 0)
    return size if size <= _MOST_UNPADDED else -(-size // step) * step


def nested_kernel(
    job: Job, transform: Transform, dim: int, objective: Objective, domain: Region, start: Floats, units: Units,
    may_pad: bool = True, side_by_side: bool = False, is_batched: bool = True,
) -> DeviceKernel:  # fmt: skip
    """``may_pad`` says that the objective heeds weights.

    ``side_by_side`` then solves each subsample as a weighting of the whole sample. That evaluates more scenarios, but
    compiles one solver and not three, and gives a solver with costly steps a larger batch. Unless it ``is_batched``,
    that one solver takes them in turn.
    """
    dtype, partition = np.dtype(job.dtype).type, job.partition
    size = job.design.n // partition.blocks
    # Other samplers lay their points out for one size.
    room = _room_for(size) if may_pad and (job.stream is None or job.design.sampler == "iid") else size
    design = replace(job.design, n=room * partition.blocks)
    source = (
        None if job.stream is None else device.DeviceDraws(job.stream, transform, job.design.points(transform.width))
    )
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
        shares=None,
        size=np.int32(size),
    )
    # An accelerator waits for the host at every turn of a loop. For a small sample, one loop beats three lighter ones.
    is_small = len(partition.subsamples) <= SIDE_BY_SIDE and len(partition.subsamples) * design.n <= _FEW_TERMS
    if may_pad and (side_by_side or (is_small and accelerators.accelerator_present())):
        shares = [np.bincount(blocks, minlength=partition.blocks) / len(blocks) for blocks in partition.subsamples]
        arguments = arguments._replace(members=(), parents=(), shares=np.array(shares, dtype))
    copies = _COPIES + (2 * _PASSES_AT_ONCE if any(level is not None for level in arguments.members) else 0)
    floats = design.n * (copies * dim + transform.width + 8) + 8 * len(partition.subsamples) * domain.dim
    replication = _Replication(design, partition.blocks, dtype, job.is_weighted, is_batched)
    kernel = DeviceKernel(replication, arguments, 8 * floats, is_batched=is_batched)
    if job.stream is None and room > size:
        return replace(kernel, prepare=lambda batch: batch[:, _padded_rows(partition.blocks, size, room, np)])
    return kernel
