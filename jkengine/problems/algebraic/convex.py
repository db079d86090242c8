"""A convex model that is not linear. Clarabel solves each sample's conic program."""

import functools
from dataclasses import replace

import numpy as np

from jkengine._errors import Infeasible, InputError, NoRecourse, Unbounded
from jkengine._front import inner_of
from jkengine._types import DecisionVector, Floats, ReplicationIds, ScenarioBatch, ScenarioRows
from jkengine.problems.algebraic.reading import Reading
from jkengine.problems.model import Model, ProblemFront, sign_of
from jkengine.problems.risks import Risk
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Posed, Promise, Solver, affordable_n
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.roles.valuation import Valuation
from jkengine.problems.two_stage.front import tail_measure
from jkengine.problems.two_stage.roles import threshold_rows
from jkengine.sampling.distributions import AnyDistribution
from jkengine.sampling.laws import IdentityItem, Law, Support
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import HostKernel, Job, Solves
from jkengine.solvers.conic.checked import INFEASIBLE
from jkengine.solvers.conic.form import Form
from jkengine.solvers.conic.stacked import Stack, nearest_feasible
from jkengine.solvers.domains.region import moved_note, typed_rounding
from jkengine.solvers.lp.program import merged
from jkengine.solvers.lp.subsamples import Answer, solve_each_sample, subsamples_of
from jkengine.solvers.risk_measure import Measure

_USUAL_NONZEROS, _CHEAP_NONZEROS, _MOST_NONZEROS, _NONZEROS_AT_ONCE = 1e4, 5e4, 5e6, 5e4
_BYTES_A_NONZERO = 600
_PILOT = Design(64)
_DUST, _FEASIBLE, _CONVEX = 1e-8, 1e-6, 1e-10
_ADVICE = "Write the model in units in which its variables and costs are near 1."


class _Program(Valuation):
    """Between the user's units and the solver's. With a ``measure``, a decision ends with CVaR's threshold."""

    def __init__(self, reading: Reading, law: Law, measure: Measure | None) -> None:
        super().__init__(self._values, "clarabel")
        self.reading, self.law, self.measure, self.sign = reading, law, measure, sign_of(reading.sense)
        self.noun, self.size = "cost" if self.sign > 0 else "profit", int(reading.form.is_shared.sum())
        form = reading.form.with_certain_columns_shared(reading.is_integer)
        self.form, units, self.cost = form.scaled(pilot := reading.features(law.pilot(_PILOT)))
        self._require_convex(self.form, pilot)
        self._curvatures = self.form.quadratic.chosen(form.quadratic.rows == form.quadratic.columns)
        self._plain = Stack(self.form, self.size)
        self._solved = Stack(self.form if measure is None else self.form.with_tail_risk(measure))
        self._kept = np.r_[: self.size] if measure is None else np.r_[: self.size, len(units)]
        self.units = np.append(units, self.cost)[self._kept]
        self.nonzeros = len(form.linear.rows) + len(form.quadratic.rows)
        self.usual_n = affordable_n(_USUAL_NONZEROS, self.nonzeros, min(max(40, 2 * self.size), 1_000), 1_000)

    def _require_convex(self, form: Form, features: Floats) -> None:
        """Only Pyomo leaves this to us. Each variable's own curvature is checked again in every scenario."""
        rows, columns, _ = quadratic = form.quadratic
        held = np.unique(rows[rows != columns])
        for values in quadratic.values(features[: None if quadratic.is_random.any() else 1]):
            matrix, is_held = np.zeros((len(held), len(held))), np.isin(rows, held)
            matrix[np.searchsorted(held, rows[is_held]), np.searchsorted(held, columns[is_held])] = values[is_held]
            curvatures, directions = np.linalg.eigh(matrix)
            if len(held) and curvatures[0] < -_CONVEX * np.abs(curvatures).max():
                raise self._not_convex(held[np.abs(directions[:, 0]).argmax()])

    def _not_convex(self, column: int) -> InputError:
        shape = "convex" if self.sign > 0 else "concave"
        return InputError(f"The objective is not {shape} in {self.reading.names[column]}, in some scenarios or in all.")

    def features(self, rows: ScenarioRows) -> Floats:
        Scenarios(self.law).inspect(rows)
        features, own = self.reading.features(rows), self._curvatures
        for column in own.rows[(own.values(features) < 0).any(axis=0)][:1]:
            raise self._not_convex(column)
        return features

    def solve(self, rows: ScenarioRows, weights: Floats) -> Answer:
        """As a minimum."""
        distinct, index = merged(rows)
        found = self._solved.solve(self.features(distinct), np.bincount(index, weights).astype(float), np.empty(0))
        sample = f"{len(distinct):,} distinct scenario(s)"
        if found == INFEASIBLE:
            raise Infeasible(f"The problem is infeasible: no decision has feasible recourse in all of {sample}.")
        if isinstance(found, str):
            raise Unbounded(f"The problem is unbounded on {sample}. Bound its variables, or add a penalty.")
        x = found.z[0, self._kept]
        return Answer(
            self.units * np.where(np.abs(x) > _DUST, x, 0),
            self.cost * found.value,
            self.cost * found.gap,
            found.converged,
        )

    def losses(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        distinct, index = merged(rows)
        parts = np.array_split(
            distinct, int(np.clip(len(distinct) * self.nonzeros / _NONZEROS_AT_ONCE, 1, len(distinct)))
        )
        point = x[: self.size] / self.units[: self.size]
        return self.cost * np.concatenate([self._costs(point, part) for part in parts])[index]

    def _costs(self, point: Floats, rows: ScenarioRows) -> Floats:
        found = self._plain.solve(features := self.features(rows), np.ones(len(rows)), point)
        if not isinstance(found, str):
            return self.form.at(features, found.z)[:, -1]
        if len(rows) > 1:  # Halve until the scenario at fault stands alone.
            return np.concatenate([self._costs(point, half) for half in np.array_split(rows, 2)])
        scenario = self.reading.features.describe(rows[0])
        if found == INFEASIBLE:
            raise NoRecourse(
                f"The decision has no feasible recourse in the scenario {scenario}, so its cost is infinite."
            )
        raise Unbounded(f"The problem is unbounded, because its second stage is unbounded in the scenario {scenario}.")

    def _values(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        losses = self.losses(x, rows)
        return self.sign * (losses if self.measure is None else self.measure.terms(losses, x[-1:], np))

    def with_threshold(self, x: Floats, rows: ScenarioRows, chances: Floats) -> DecisionVector:
        if self.measure is None:
            return x
        return np.append(x[: self.size], self.measure.best_auxiliaries(self.losses(x, rows), chances, np))

    def identity(self) -> list[IdentityItem]:
        form, features = self.reading.form, self.reading.features(self.law.wide_pilot()).mean(axis=0, keepdims=True)
        numbers = [part for one in (form.linear, form.quadratic) for part in (*one[:2], one.values(features))]
        return [
            *self.law.identity(),
            self.size,
            *(np.asarray(one, float) for one in (*numbers, *form.cones)),
            *(self.measure or ()),
        ]


class _FirstStage(Decisions):
    def __init__(self, program: _Program) -> None:
        super().__init__(program.reading.names[: program.size])
        self._program = program
        if nearest_feasible(program.form, np.zeros(program.size), np.ones(program.size)) is None:
            raise Infeasible(
                "The problem is infeasible: no decision meets the first stage's own constraints and bounds."
            )

    def feasible(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        program, units = self._program, self._program.units[: len(x)]
        exact = _FEASIBLE * (1 + np.abs(x / units))
        room = exact + typed_rounding(x) * (x != 0) / units
        nearest, distance, parts = nearest_feasible(program.form, x / units, room) or (x, np.inf, np.zeros(1))
        if distance > 1:
            row = np.argmax(parts * np.array(program.reading.row_names, object).astype(bool))
            raise Infeasible(f"{name} is infeasible: it breaks the constraint {program.reading.row_names[row]}.")
        moves = distance * room / exact
        notes = [moved_note(name, "a constraint or a bound")] if moves.max() > 1 else []
        return units * nearest if moves.max() > _DUST / _FEASIBLE else x, notes

    def completed(self, x: Floats) -> DecisionVector:
        program = self._program
        return (
            x if program.measure is None else program.with_threshold(x, *threshold_rows(program.law, program.usual_n))
        )


class _Solver(Solver):
    takes_weights = True

    def __init__(self, program: _Program) -> None:
        self._program, self.default_n = program, program.usual_n

    def promise(self) -> Promise:
        return Promise("certified by duality", _ADVICE, counts_certificate=True)

    def kernel(self, job: Job, model: Posed) -> HostKernel:
        program, n = self._program, job.design.n
        job.require(model.kind, "clarabel")

        def solve(sample: Floats, weights: Floats) -> list[Answer]:
            return [program.solve(sample[places], weights[places]) for places, _ in subsamples_of(job.partition, n)]

        def costs(x: DecisionVector, rows: ScenarioRows) -> Floats:
            return program.sign * program.values(x, rows)

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            samples, weights = job.rows_and_weights(model.scenarios.of_items(job, items))
            solves = solve_each_sample(solve, costs, samples, weights, job.partition, job.candidate)
            sign = program.sign if job.candidate is None else 1
            return solves._replace(statistic=sign * solves.statistic, optimum=program.sign * solves.optimum)

        working, each = _BYTES_A_NONZERO * n * program.nonzeros, n * model.scenarios.law.bytes_each
        return HostKernel(run, "clarabel", working, each, chunk=1, threads=True)


class _Truth:
    def __init__(self, program: _Program) -> None:
        self._program, self._size = program, program.law.support_size * program.nonzeros
        self.is_cheap = self._size <= _CHEAP_NONZEROS

    def _support(self) -> Support:
        if self._size > _MOST_NONZEROS:
            raise InputError("The true problem has too many scenarios to enumerate. Bound it with jk.optimal_value.")
        return self._program.law.support()

    @functools.cached_property
    def _optimum(self) -> Optimum:
        rows, chances = self._support()
        x, value, certificate, converged, _ = self._program.solve(rows, chances)
        return Optimum(x, self._program.sign * value, f"all {len(rows):,} scenarios", certificate, converged)

    def optimum(self) -> Optimum:
        return self._optimum

    def value(self, x: DecisionVector) -> float:
        rows, chances = self._support()
        return float(self._program.values(self._program.with_threshold(x, rows, chances), rows) @ chances)


class ConvexProgram(ProblemFront):
    """What ``from_cvxpy`` and ``from_pyomo`` give for a model that is not linear."""

    def __init__(self, reading: Reading, scenarios: AnyDistribution, risk: Risk | None) -> None:
        if reading.is_integer.any():
            raise InputError(
                f"{reading.names[reading.is_integer.argmax()]} is an integer variable, and the model is not linear. "
                "Make it continuous, make the model linear, or bring a solver with jk.ExternalProblem."
            )
        measure, law = tail_measure(risk), inner_of(scenarios)
        if measure is not None and len(reading.form.quadratic.rows):
            raise InputError(
                "A quadratic objective from Pyomo takes no risk. Write it in CVXPY, and use jk.from_cvxpy."
            )
        program = _Program(reading, law, measure)
        self.scenarios, self.risk = scenarios, risk
        roles = (
            _FirstStage(program),
            Scenarios(law, law.labels or reading.features.coordinates),
            _Solver(program),
            program,
        )
        model = Model(type(self).__name__, reading.sense, *roles, _Truth(program))
        super().__init__(replace(model, identity=Identity(program.identity)))
