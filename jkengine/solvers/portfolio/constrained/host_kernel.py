"""The CPU kernel of a constrained portfolio: draw a chunk, solve it in Numba, and set the candidate against it."""

import functools

import numpy as np

from jkengine._types import Floats, Ints, ReplicationIds, ScenarioBatch, ScenarioRows
from jkengine.compute.addresses import Record
from jkengine.compute.threads import is_worker_thread, stoppable, worker_threads
from jkengine.sampling import fused, host, transforms
from jkengine.sampling.transforms import Transform
from jkengine.solvers.batch import HostKernel, Job, Partition, Schedule, Solves, Units
from jkengine.solvers.portfolio.constrained.branching import new_tree
from jkengine.solvers.portfolio.constrained.program import SegmentProgram
from jkengine.solvers.portfolio.constrained.replication import Batch, chunk_solver
from jkengine.solvers.portfolio.constrained.segments import DUST, Segments
from jkengine.solvers.portfolio.constrained.workspace import Sizes
from jkengine.solvers.portfolio.loss import Loss

STEPS_A_VARIABLE = 200
_MOST_SHARED_BLOCKS = 25
"""Up to this many blocks, each one's second moments are summed once and kept."""
_NUMBERS_A_CALL = 500_000
_ROWS_WORTH_COUNTING = 4
"""A table is solved by counts of its rows while it has at most this many for each scenario."""
_EPS = 2.0**-52
_USUAL_NODES = 200
_NO_PICKS, _EQUAL_CHANCES = np.empty((0, 0), np.int64), np.empty(0)
_MAGNITUDE_IN_SCALES = 100
"""A gross return rounds at 1e-16, however small the net one, and a tail's weights multiply that."""


def _batch(gross: Floats, picks: Ints = _NO_PICKS, chances: Floats = _EQUAL_CHANCES) -> Batch:
    """From shape (items, assets, scenarios). It is copied only if it is contiguous in neither order."""
    is_by_scenario = gross.swapaxes(1, 2).flags.c_contiguous
    flat = np.require(gross.swapaxes(1, 2) if is_by_scenario else gross, float, "C").reshape(-1).view()
    flat.flags.writeable = False  # Either way, so that one compilation serves both.
    _, assets, scenarios = gross.shape
    asset_step, scenario_step = (1, assets) if is_by_scenario else (scenarios, 1)
    return Batch(flat, 0 if len(picks) else assets * scenarios, asset_step, scenario_step, picks, chances)


class HostSolver:
    """``safe`` is a feasible point that is as far from ruin as can be told without scenarios."""

    def __init__(self, polytope: Segments, loss: Loss, safe: Floats) -> None:
        # To Numba a read-only array is another type, which would cost another minute of compilation.
        loss = loss._replace(target=np.array(loss.target), costs=np.array(loss.costs), previous=np.array(loss.previous))
        self._polytope, self._loss = polytope, loss
        self._program = SegmentProgram.of(polytope, loss, centres_itself=True)
        self._starts = np.tile(np.pad(safe, (0, len(self._program.feature) - len(safe))), (2, 1))

    def _sizes(self, schedule: Schedule, scenarios: int) -> Sizes:
        blocks, subsamples = int(schedule.first_block[1]), len(schedule.parents)
        shares_blocks = self._loss.measure.traits.is_centred and subsamples > 1 and blocks <= _MOST_SHARED_BLOCKS
        return Sizes(self._program, scenarios, subsamples, blocks * shares_blocks)

    def _solve(self, batch: Batch, items: int, schedule: Schedule, workspace: Record) -> Solves:
        program, out = self._program, Solves.blank(items, len(schedule.parents), len(self._program.feature))
        most_steps = STEPS_A_VARIABLE * (len(program.feature) + len(program.rows))
        tree = self._polytope.positions and new_tree(self._polytope, workspace.fields.state)
        arguments = out, batch, schedule, program, self._loss, self._starts, most_steps, workspace, tree
        run = functools.partial(chunk_solver(self._loss.measure, tree is not None), *arguments)
        if tree is None:
            run()
        elif is_worker_thread():
            stoppable(run, lambda: tree.fields.most_nodes.fill(0))
        else:  # A search may take minutes, and only a thread that waits can hear Ctrl-C.
            with worker_threads(1) as pool:
                pool.submit(stoppable, run, lambda: tree.fields.most_nodes.fill(0)).result()
        return out

    def solve_weighted(self, rows: ScenarioRows, chances: Floats) -> Solves:
        """One problem, with ``x`` as weights. Later solves start from its solution."""
        schedule, batch = Partition.whole().schedule(len(rows)), _batch(rows.T[None], chances=np.array(chances))
        out = self._solve(batch, 1, schedule, self._sizes(schedule, len(rows)).allocate(self._loss))
        if out.converged.all() and np.isfinite(out.statistic).all():
            self._starts[0] = out.x[0]
        return out._replace(x=self._weights(out.x))

    def _weights(self, variables: Floats) -> Floats:
        """Without the dust that moving the kinks apart leaves."""
        polytope = self._polytope
        z = variables[:, : len(polytope.asset)]
        x = polytope.weights(
            np.where(z - polytope.lower < DUST, polytope.lower, np.where(polytope.upper - z < DUST, polytope.upper, z))
        )
        return np.where(np.abs(x) <= (DUST if polytope.positions else 1e-15), 0.0, x)

    def kernel(self, job: Job, transform: Transform, units: Units) -> HostKernel:
        n, assets, schedule = job.design.n, len(self._polytope.anchor), job.partition.schedule(job.design.n)
        table = None
        if (
            job.stream is not None
            and isinstance(transform, transforms.Lookup)
            and len(transform.rows) <= _ROWS_WORTH_COUNTING * n
        ):
            table = np.array(transform.rows.T, order="C")[None]
            transform = transform._replace(rows=np.arange(len(transform.rows))[:, None])
        source = fused.FusedDraws.of(transform, job.design, job.stream)
        held = n if table is None else table.shape[2]
        sizes = self._sizes(schedule, held + (table is not None))

        idle: list[Record] = []  # Fresh pages for a large sample would cost a tenth of its solve.

        def draw(items: ReplicationIds | ScenarioBatch) -> Floats:
            """Shape (items, coordinates, at least n)."""
            if job.stream is None:
                return np.swapaxes(np.asarray(items, float), 1, 2)
            if source is None:
                return np.swapaxes(host.draw(transform, job.stream, job.design, np.asarray(items)), 1, 2)
            return fused.draw_batch(source, np.asarray(items))

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            drawn = draw(items)
            try:
                memory = idle.pop()
            except IndexError:
                memory = sizes.allocate(self._loss)
            picks = _NO_PICKS if table is None else drawn[:, 0, :n].astype(np.int64)
            solves = self._solve(_batch(drawn if table is None else table, picks), len(items), schedule, memory)
            idle.append(memory)
            with np.errstate(all="ignore"):
                solves = self._finish(solves, drawn[..., :n] if table is None else table, picks, job)
            offset, gain = units.of_statistic(job)
            magnitude = abs(gain) * _MAGNITUDE_IN_SCALES * solves.magnitude
            return solves._replace(
                statistic=offset + gain * solves.statistic,
                certificate=abs(gain) * solves.certificate + _EPS * magnitude[:, None],
                magnitude=magnitude,
            )

        numbers = n * (assets if table is None else 1) + held
        bytes_each = 8 * (2 * numbers + n * (3 * transform.width + 8) + 4 * len(schedule.parents))
        fixed_bytes = sizes.bytes + 8 * (source.scratch_size if source else 0)
        chunk = max(1, int(_NUMBERS_A_CALL / (n + held * assets) * 3 / max(job.partition.passes, 3)))
        chunk = max(1, chunk // _USUAL_NODES) if self._polytope.positions else chunk
        return HostKernel(run, "numba", fixed_bytes, bytes_each, chunk, threads=True)

    def _finish(self, solves: Solves, gross: Floats, picks: Ints, job: Job) -> Solves:
        """Complete the solutions with their auxiliaries, and measure the values from the candidate's."""
        loss, x, n = self._loss, self._weights(solves.x), job.design.n

        def by_scenario(values: Floats) -> Floats:
            return np.take_along_axis(values, picks, axis=1) if len(picks) else values

        if loss.measure.auxiliary_count:
            losses = by_scenario(loss.of_weights(x, gross, np))
            x = np.hstack([x, loss.measure.best_auxiliaries(losses, np.full(n, 1 / n), np)])
        if job.candidate is None:
            return solves._replace(x=x)
        own = (
            by_scenario(loss.terms(job.candidate, gross, host.xp))
            .reshape(len(x), job.partition.blocks, -1)
            .mean(axis=2)
        )
        means = np.hstack([own[:, level].mean(axis=2) for level in job.partition.levels])
        return solves._replace(x=x, statistic=solves.statistic - means)
