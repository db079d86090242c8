"""The solution of one larger sample, valued on a study's replications. It checks a correction for bias."""

from dataclasses import replace

import numpy as np

from jkengine._types import DecisionVector, Floats, ReplicationIds, ScenarioBatch
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.problems.model import Model
from jkengine.problems.roles.solver import Posed, Solver
from jkengine.sampling.stream import Purpose, Stream
from jkengine.solvers.batch import HostKernel, Job, Solves

_LARGER, _BYTES_A_CALL = 4, 2**24


class _Always(Solver):
    """Gives one decision for every sample, so that the engine divides the valuing as it does solves."""

    def __init__(self, x: DecisionVector) -> None:
        self._x = x

    def kernel(self, job: Job, model: Posed) -> HostKernel:
        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            samples = model.scenarios.of_items(job, items)
            rows = samples.reshape(-1, *samples.shape[2:])
            values = model.values(self._x, rows)
            if job.candidate is not None:
                values = model.sign * (model.values(job.candidate, rows) - values)
            return Solves.blank(len(samples), 1, 0)._replace(statistic=values.reshape(len(samples), 1, -1).mean(axis=2))

        each = job.design.n * model.scenarios.law.bytes_each
        return HostKernel(run, "python", 0, each, max(1, _BYTES_A_CALL // each), threads=False)


def against_a_solution(model: Model, candidate: DecisionVector | None, study: Study, settings: Settings) -> Floats:
    """For each replication, what the candidate loses to that solution; with no candidate, the solution's value."""
    study, sampling = study.resolved(model, candidate)
    larger = sampling.solve(Stream.of(study.seed, Purpose.CHECK), _LARGER * study.n, settings)
    fixed = replace(sampling.model, solver=_Always(larger.x[0, ...]))
    run = Run(fixed, study.samples(), settings, nested_partition(study.k, "none", depth=1), candidate)
    return np.concatenate([solves.statistic[:, 0] for _, solves in run.chunks()])
