"""The roles of a two-stage program: its first stage, its solver and its valuation."""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from jkengine._errors import Infeasible
from jkengine._types import DecisionVector, Floats, ReplicationIds, ScenarioBatch, ScenarioRows
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.solver import Posed, Promise, Solver, affordable_n
from jkengine.problems.roles.valuation import Valuation, Valuer
from jkengine.problems.two_stage.scaled import ScaledProgram
from jkengine.sampling.laws import Law, Support
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import HostKernel, Job, Kernel, Solves
from jkengine.solvers.domains.region import moved_note, typed_rounding
from jkengine.solvers.lp import extensive
from jkengine.solvers.lp.decomposition import Decomposition
from jkengine.solvers.lp.mixed import rounded
from jkengine.solvers.lp.pool import POOL_BYTES
from jkengine.solvers.lp.program import TYPICAL_SIDE, rounding_of

_SHARING_NONZEROS, _SEPARATE_NONZEROS, _BRANCHING_NONZEROS = 2e5, 1e4, 2e3
"""What a default sample holds: where scenarios share their bases, where they do not, and with integer recourse."""
_NONZEROS_A_CALL = 2e6
_HIGHS_BYTES_A_NONZERO = 400
_FEASIBLE = 1e-6
_THRESHOLD_SAMPLES, _LEAST_THRESHOLD_DRAWS = 16, 1_000
_INTEGER_PROMISE = Promise(
    "checked to be feasible, with bounds from HiGHS's branching",
    "Lower integer_gap, or raise solve_seconds.",
    counts_certificate=True,
)


def _usual_n(lp: ScaledProgram) -> int:
    shares_bases = lp.method == "lshaped" and lp.program.has_fixed_recourse and not lp.program.has_integers
    budget = _SHARING_NONZEROS if shares_bases else _SEPARATE_NONZEROS
    return affordable_n(_BRANCHING_NONZEROS if lp.program.y_steps.any() else budget, lp.nonzeros, 40, 4_000)


def threshold_rows(law: Law, usual_n: int) -> Support:
    """The whole law, or a pilot. Each scenario costs a solve, so this is smaller than the law's own reference."""
    size = max(_THRESHOLD_SAMPLES * usual_n, _LEAST_THRESHOLD_DRAWS)
    if law.support_size <= 2 * size:
        return law.support()
    return Support.of_rows(law.pilot(Design(size, sampler="iid" if law.is_only_iid else "lhs")))


class FirstStage(Decisions):
    def __init__(self, names: tuple[str, ...], aliases: tuple[str, ...], lp: ScaledProgram) -> None:
        super().__init__(names, aliases=aliases)
        self._lp = lp
        extensive.first_stage_point(lp.program)  # It raises if there is none.

    def feasible(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        program, scales = self._lp.program, self._lp.scales
        whole = rounded(x, self._lp.given.x_steps[: len(x)])
        if (is_fraction := np.abs(whole - x) > _FEASIBLE).any():
            j = int(is_fraction.argmax())
            raise Infeasible(f"{name} is infeasible: {self.names[j]} is {x[j]:.9g}, and must be a whole number.")
        point = extensive.completed(program, whole / scales.x[: len(x)], is_elastic=True)
        rows = list(map(program.row_name, range(program.a.shape[0])))
        typed, notes = typed_rounding(x) * ((point != 0) & (program.x_steps == 0)) / scales.x, []
        for labels, matrix, bounds, unit in (
            (self.names, sparse.eye_array(len(x), len(point), format="csr"), program.x_bounds[:, : len(x)], scales.x),
            (rows, program.a, program.row_bounds, scales.first_rows),
        ):
            values, size = matrix @ point, abs(matrix) @ np.abs(point)
            slack = _FEASIBLE * size if self._lp.big_m is None else rounding_of(size, _FEASIBLE)
            misses = np.maximum(bounds[0] - values, values - bounds[1]) - _FEASIBLE * TYPICAL_SIDE - slack
            if (misses > 0).any():
                notes = [moved_note(name, "a constraint or a bound")]
            if (outside := misses > abs(matrix) @ typed).any():
                j = int(outside.argmax())
                value, lower, upper = unit[j] * np.array([values[j], *bounds[:, j]])
                raise Infeasible(f"{name} is infeasible: {labels[j]} is {value:.9g}, outside [{lower:g}, {upper:g}].")
        return (scales.x * extensive.nearest_feasible(program, np.clip(point, *program.x_bounds)))[: len(x)], notes

    def completed(self, x: Floats) -> DecisionVector:
        if self._lp.measure is None:
            return x
        rows, chances = threshold_rows(self._lp.law, _usual_n(self._lp))
        return self._lp.with_threshold(x, self._lp.losses(x, rows), chances)


class ProgramSolver(Solver):
    takes_weights = starts_from_pilot = True

    def __init__(self, lp: ScaledProgram, names: tuple[str, ...]) -> None:
        self._lp, self._names, self.default_n = lp, names, _usual_n(lp)
        self.branches = lp.program.has_integers

    def promise(self) -> Promise:
        if self._lp.big_m is not None:
            (row, column, value), first_rows = self._lp.big_m, self._lp.program.a.shape[0]
            variable = self._names[column] if column < len(self._names) else f"y{column - len(self._lp.given.c)}"
            place = f"first-stage row {row}" if row < first_rows else f"second-stage row {row - first_rows}"
            advice = f"The coefficient {value:g} of {variable} in {place} is a big M: make it as small as it can be."
            return replace(_INTEGER_PROMISE, advice=f"{_INTEGER_PROMISE.advice} {advice}")
        if self._lp.program.has_integers:
            return _INTEGER_PROMISE
        return Promise("certified by duality", counts_certificate=self._lp.method == "extensive")

    def kernel(self, job: Job, model: Posed) -> Kernel:
        lp = self._lp
        path = lp.path(is_blind=not self.starts_from_pilot)
        n = job.design.n
        unit = lp.scales.cost
        backend = _backend(lp)
        job.require(model.kind, backend)
        x = job.candidate
        candidate = None if x is None else np.append(lp.point(x), x[lp.size :] / lp.units[len(lp.given.c) :])
        solve = functools.partial(path.solve, of_all=job.count) if isinstance(path, Decomposition) else path.solve

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            samples, weights = job.rows_and_weights(model.scenarios.of_items(job, items))
            solves = solve(lp.scaled(samples), weights, job.partition, candidate)
            return solves._replace(
                statistic=unit * (1 if job.candidate is not None else lp.sign) * solves.statistic,
                certificate=unit * solves.certificate,
                x=lp.unscaled(solves.x),
                magnitude=unit * solves.magnitude,
                optimum=unit * lp.sign * solves.optimum,
            )

        bytes_each = n * (model.scenarios.law.bytes_each + 24 * (len(lp.scales.scenario) - lp.law.dim))
        if not isinstance(path, Decomposition):
            working = _HIGHS_BYTES_A_NONZERO * n * lp.nonzeros if lp.method == "extensive" else 24 * n * len(lp.units)
            return HostKernel(run, backend, working, bytes_each, chunk=1, threads=True)
        work = n * job.partition.passes * lp.nonzeros * (1 + len(lp.program.c) / 10)
        working = path.working_bytes(n, job.partition.blocks) + POOL_BYTES
        return HostKernel(run, backend, working, bytes_each, max(1, int(_NONZEROS_A_CALL / work)), threads=True)


def _backend(lp: ScaledProgram) -> str:
    return "numba" if lp.method == "lshaped" and not lp.program.has_integers else "highs"


class TotalCosts(Valuation):
    def __init__(self, lp: ScaledProgram) -> None:
        super().__init__(lp.values)
        self._lp, self.measure, self.noun = lp, lp.measure, "cost" if lp.sign > 0 else "profit"

    @property
    def doubts(self) -> tuple[str, ...]:
        text = (
            "solve_seconds stopped some integer second stages before they were shown to be optimal. Their best "
            "solutions so far were used, so a decision may look worse than it is. Raise solve_seconds."
        )
        return (text,) if self._lp.has_cut_short else ()

    def on(self, backend: str, dtype: str) -> Valuer:
        return Valuer(self.values, _backend(self._lp))

    def losses(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        return self._lp.losses(x, rows) - self._lp.given.offset
