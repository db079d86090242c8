"""How a two-stage program is solved and valued. Solvers see it scaled, and users in their own units."""

import dataclasses
import functools

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._types import DecisionVector, Floats, ReplicationIds, ScenarioBatch, ScenarioRows, ScenarioValues
from jkengine.problems.model import Model
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import OneByOne, Promise, Solver, affordable_n
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.roles.valuation import Valuation, Valuer
from jkengine.sampling.laws import IdentityItem, Law, Support
from jkengine.solvers.batch import HostKernel, Job, Kernel, Solves
from jkengine.solvers.lp import extensive
from jkengine.solvers.lp.decomposition import MAX_DECISIONS, Decomposition
from jkengine.solvers.lp.pool import POOL_BYTES
from jkengine.solvers.lp.program import TYPICAL_SIDE, Program
from jkengine.solvers.lp.scaling import equilibrate

METHODS = ("auto", "lshaped", "extensive")
_EXACT_NONZEROS = 2e6
_CHEAP_NONZEROS = 1e5
_DEFAULT_NONZEROS = {"lshaped": 2e5, "extensive": 1e4}
_NONZEROS_A_CALL = 2e6
_HIGHS_BYTES_A_NONZERO = 400
_FEASIBLE = 1e-6
_DUST = 1e-13 * TYPICAL_SIDE


class ScaledProgram:
    """``given`` is the program in the user's units, as a minimum."""

    def __init__(self, given: Program, law: Law, sign: float) -> None:
        self.given, self.law, self.sign = given, law, sign
        self.program, self.scales = equilibrate(given, law.magnitudes())
        self.nonzeros = self.program.w.nnz + self.program.t.nnz + law.dim + len(self.program.q)
        """Of one scenario's part of the extensive form."""
        self.method = "extensive"

    def choose(self, method: str) -> None:
        fixed = self.program.has_fixed_recourse
        if method == "lshaped" and not fixed:
            raise InputError("method='lshaped' needs q and W to be fixed: only then do scenarios share dual solutions.")
        decomposes = fixed and len(self.program.c) <= MAX_DECISIONS
        self.method = method if method != "auto" else "lshaped" if decomposes else "extensive"

    @functools.cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(self.program, self.scaled(self.law.centre()))

    def scaled(self, scenarios: Floats) -> Floats:
        Scenarios(self.law).inspect(scenarios)
        return scenarios / self.scales.scenario

    def unscaled(self, x: Floats) -> Floats:
        """In the user's units, where rounding left in a zero could pass for a small number."""
        return self.scales.x * np.clip(np.where(np.abs(x) > _DUST, x, 0.0), *self.program.x_bounds)

    def solve_extensive(self, rows: ScenarioRows, weights: Floats | None = None) -> tuple[DecisionVector, float, float]:
        x, value, certificate = extensive.solve_extensive(self.program, self.scaled(rows), weights)
        return self.unscaled(x), self.sign * self.scales.cost * value, self.scales.cost * certificate

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        point, scaled = x / self.scales.x, self.scaled(rows)
        if self.method == "lshaped":
            return self.sign * self.scales.cost * self.decomposition.total_costs(point, scaled)
        return self.sign * self.scales.cost * extensive.total_costs(self.program, point, scaled)

    def identity(self) -> list[IdentityItem]:
        given = self.given
        matrices = [part for matrix in (given.a, given.t, given.w) for part in sparse.find(matrix)]
        places = [part for entries in given.random.values() for part in vars(entries).values()]
        bounds = [given.row_bounds, given.x_bounds, given.slack_bounds, given.y_bounds]
        return [*self.law.identity(), given.offset, given.c, given.q, given.h, *bounds, *matrices, *places]

    def details(self) -> list[Floats]:
        """Logarithms, in which a number in a tiny unit counts like any other."""
        given = self.given
        matrices = [sparse.find(matrix)[2] for matrix in (given.a, given.t, given.w)]
        vectors = [given.c, given.q, given.h, given.row_bounds, given.x_bounds, given.y_bounds]
        return [np.log(np.abs(array[array != 0])) for array in (*vectors, *matrices, self.law.magnitudes())]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "decomposition"}


class FirstStage(Decisions):
    def __init__(self, names: tuple[str, ...], aliases: tuple[str, ...], lp: ScaledProgram) -> None:
        super().__init__(names, aliases=aliases)
        self._lp = lp
        extensive.first_stage_point(lp.program)  # It raises if there is none.

    def feasible(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        program, scales = self._lp.program, self._lp.scales
        point = x / scales.x
        rows = [f"first-stage constraint {i}" for i in range(program.a.shape[0])]
        for labels, values, bounds, size, unit in (
            (self.names, point, program.x_bounds, np.abs(point), scales.x),
            (rows, program.a @ point, program.row_bounds, abs(program.a) @ np.abs(point), scales.first_rows),
        ):
            outside = np.maximum(bounds[0] - values, values - bounds[1]) > _FEASIBLE * (TYPICAL_SIDE + size)
            if outside.any():
                j = int(outside.argmax())
                value, lower, upper = unit[j] * np.array([values[j], *bounds[:, j]])
                raise InputError(f"{name} is infeasible: {labels[j]} is {value:.9g}, outside [{lower:g}, {upper:g}].")
        return scales.x * extensive.nearest_feasible(program, np.clip(point, *program.x_bounds)), []


class ProgramSolver(Solver):
    takes_weights = True

    def __init__(self, lp: ScaledProgram) -> None:
        self._lp = lp
        self.default_n = affordable_n(_DEFAULT_NONZEROS[lp.method], lp.nonzeros, 40, 4_000)

    def promise(self) -> Promise:
        return Promise("certified by duality", counts_certificate=self._lp.method == "extensive")

    def kernel(self, job: Job, model: Model) -> Kernel:
        if self._lp.method == "lshaped":
            return self._decomposed(job, model)
        separate = OneByOne(self._solve_weighted if job.is_weighted else self._lp.solve_extensive, "highs").kernel(
            job, model
        )
        working = _HIGHS_BYTES_A_NONZERO * job.design.n * self._lp.nonzeros
        return dataclasses.replace(separate, fixed_bytes=working, threads=True)

    def _solve_weighted(self, rows: ScenarioRows) -> tuple[DecisionVector, float, float]:
        x, value, certificate = self._lp.solve_extensive(rows[:, :-1], rows[:, -1])
        return x, value * rows[:, -1].mean(), certificate * rows[:, -1].mean()

    def _decomposed(self, job: Job, model: Model) -> HostKernel:
        job.require(model.kind, "numba")
        lp, n = self._lp, job.design.n
        decomposition, unit = lp.decomposition, lp.scales.cost
        candidate = None if job.candidate is None else job.candidate / lp.scales.x

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            samples = model.scenarios.of_items(job, items)
            samples, weights = (
                (samples[..., :-1], samples[..., -1]) if job.is_weighted else (samples, np.ones(samples.shape[:2]))
            )
            solves = decomposition.solve(lp.scaled(samples), weights, job.partition, candidate)
            return solves._replace(
                statistic=unit * (1 if job.candidate is not None else lp.sign) * solves.statistic,
                certificate=unit * solves.certificate,
                x=lp.unscaled(solves.x),
                magnitude=unit * solves.magnitude,
            )

        work = n * job.partition.passes * lp.nonzeros * (1 + len(lp.program.c) / 10)
        working, bytes_each = decomposition.working_bytes(n) + POOL_BYTES, n * model.scenarios.law.bytes_each
        return HostKernel(run, "numba", working, bytes_each, max(1, int(_NONZEROS_A_CALL / work)), threads=True)


class TotalCosts(Valuation):
    def __init__(self, lp: ScaledProgram) -> None:
        super().__init__(lp.values)
        self._lp = lp

    def on(self, backend: str, dtype: str) -> Valuer:
        return Valuer(self.values, "numba" if self._lp.method == "lshaped" else "highs")


class EnumeratedTruth:
    def __init__(self, lp: ScaledProgram) -> None:
        self._lp, self.is_cheap = lp, lp.law.support_size * lp.nonzeros <= _CHEAP_NONZEROS

    def _support(self) -> Support:
        size = self._lp.law.support_size
        if size * self._lp.nonzeros > _EXACT_NONZEROS:
            count = "infinitely many" if np.isinf(size) else f"{size:.3g}"
            raise InputError(
                f"The true problem has {count} scenarios, too many to enumerate. Bound it with jk.optimal_value."
            )
        return self._lp.law.support()

    def optimum(self) -> Optimum:
        rows, weights = self._support()
        x, blurred, certificate = self._lp.solve_extensive(rows, weights)
        # Valued scenario by scenario, because the whole program's tolerance blurs the unlikely ones.
        value = self.value(x)
        return Optimum(x, value, f"all {len(rows):,} scenarios", certificate + abs(value - blurred))

    def value(self, x: DecisionVector) -> float:
        rows, weights = self._support()
        return float(self._lp.values(x, rows) @ weights)
