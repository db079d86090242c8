"""A two-stage program between its users, who see it in their units, and its solvers, which see it scaled."""

import functools

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._memo import TravelsLight
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.sampling.laws import IdentityItem, Law, Support, usual_sizes
from jkengine.sampling.samplers import Design
from jkengine.solvers.lp.big_m import relative_terms
from jkengine.solvers.lp.decomposition import MAX_DECISIONS, Decomposition
from jkengine.solvers.lp.extensive import ExtensiveForms, completed
from jkengine.solvers.lp.integer_cuts import IntegerCuts, decomposes
from jkengine.solvers.lp.mixed import LARGE, Limits, rounded
from jkengine.solvers.lp.program import TYPICAL_SIDE, TwoStageProgram
from jkengine.solvers.lp.scaling import equilibrate
from jkengine.solvers.lp.tail_risk import threshold_unit, with_tail_risk
from jkengine.solvers.risk_measure import Measure

METHODS = ("auto", "lshaped", "extensive")
_FOR_SIZES = Design(256)
_DUST = 1e-13 * TYPICAL_SIDE

Path = Decomposition | IntegerCuts | ExtensiveForms


def entry_sizes(program: TwoStageProgram, law: Law) -> Floats:
    """The usual size of each number in the program's scenarios."""
    if program.with_entries is None:
        return law.magnitudes()
    rows, chances = law.support() if law.support_size <= _FOR_SIZES.n else Support.of_rows(law.pilot(_FOR_SIZES))
    return usual_sizes(program.with_entries(rows), chances)


class ScaledProgram(TravelsLight):
    """``given`` is the program in the user's units, as a minimum. A ``measure`` is CVaR, and adds a threshold to x.

    A decision has the first ``size`` variables of the first stage. Any others are at their best for it.
    """

    left_behind = ("_paths",)

    def __init__(self, given: TwoStageProgram, law: Law, sign: float, measure: Measure | None, size: int) -> None:
        self.given, self.law, self.sign, self.measure, self.size = given, law, sign, measure, size
        self.program, self.scales = equilibrate(given, magnitudes := entry_sizes(given, law))
        self.solved, self.units = self.program, self.scales.x
        """The program that is optimised, and the units of its first stage."""
        if measure is not None:
            self.solved = with_tail_risk(self.program, measure)
            self.units = np.append(self.scales.x, self.scales.cost * threshold_unit(self.program))
        self.nonzeros = self.program.nonzeros
        self.big_m = self._big_m(magnitudes)
        """The row, the column and the user's value of the worst one, if there is any."""
        self.method, self.is_automatic, self.limits = "extensive", True, Limits()

    @functools.cached_property
    def _paths(self) -> dict[tuple[object, ...], Path]:
        return {}

    def _big_m(self, magnitudes: Floats) -> tuple[int, int, float] | None:
        if not self.program.has_integers:
            return None
        matrix = self.program.linked(magnitudes / self.scales.scenario)
        terms = relative_terms(matrix, np.concatenate([self.program.x_steps, self.program.y_steps]))
        if terms.max(initial=0) <= LARGE:
            return None
        row, column = int(matrix.row[terms.argmax()]), int(matrix.col[terms.argmax()])
        return row, column, float(self.given.linked(magnitudes).tocsr()[row, column])

    def choose(self, method: str) -> None:
        can = decomposes(self.solved)
        if method == "lshaped" and not can:
            raise InputError(
                "With integer recourse, method='lshaped' needs no risk, and a first stage that is binary or has few "
                "integer points. Use method='extensive'."
            )
        is_suited = can and len(self.program.c) <= MAX_DECISIONS
        self.method = method if method != "auto" else "lshaped" if is_suited else "extensive"
        self.is_automatic = method == "auto"

    def path(self, method: str | None = None, for_values: bool = False, is_blind: bool = False) -> Path:
        """It lasts, since it learns from every call. Costs in each scenario come from the program without its risk."""
        method, program = method or self.method, self.program if for_values else self.solved
        key = (method, program is self.program, self.limits, is_blind, self.is_automatic)
        if key not in self._paths:
            path: Path = ExtensiveForms(program, self.limits)
            if method == "lshaped":
                relaxed = Decomposition(program.relaxed(), None if is_blind else self._typical, self.is_automatic)
                path = IntegerCuts(program, relaxed, self.limits) if program.has_integers else relaxed
            self._paths.setdefault(key, path)
        return self._paths[key]

    @property
    def has_cut_short(self) -> bool:
        """Whether the time limit has stopped a second stage before its bounds met."""
        return any(
            path.has_cut_short for (_, _, limits, *_), path in list(self._paths.items()) if limits == self.limits
        )

    @functools.cached_property
    def _typical(self) -> Floats:
        return self.scaled(self.law.centre())

    def scaled(self, scenarios: Floats) -> Floats:
        Scenarios(self.law).inspect(scenarios)
        with_entries = self.given.with_entries
        return (scenarios if with_entries is None else with_entries(scenarios)) / self.scales.scenario

    def point(self, x: DecisionVector) -> Floats:
        """The whole first stage, scaled."""
        return completed(self.program, x[: self.size] / self.scales.x[: self.size])

    def unscaled(self, x: Floats) -> Floats:
        """In the user's units, where rounding left in a zero could pass for a small number."""
        clean = rounded(np.where(np.abs(x) > _DUST, x, 0.0), self.solved.x_steps)
        return np.delete(self.units * np.clip(clean, *self.solved.x_bounds), np.s_[self.size : len(self.given.c)], -1)

    def losses(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        """The total cost of a minimum, and minus the total of a maximum."""
        return self.scales.cost * self.path(for_values=True).total_costs(self.point(x), self.scaled(rows))

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        return self.objective(x, self.losses(x, rows))

    def objective(self, x: DecisionVector, losses: ScenarioValues) -> ScenarioValues:
        if self.measure is None:
            return self.sign * losses
        return self.sign * self.measure.terms(losses, x[-1:] + self.given.offset, np)

    def with_threshold(self, x: Floats, losses: ScenarioValues, chances: Floats) -> DecisionVector:
        """The user's part of x, and then the best threshold for these losses, if there is a risk."""
        if self.measure is None:
            return x
        threshold = self.measure.best_auxiliaries(losses, chances, np) - self.given.offset
        return np.append(x[: self.size], threshold)

    def identity(self) -> list[IdentityItem]:
        given = self.given
        matrices = [part for matrix in (given.a, given.t, given.w) for part in sparse.find(matrix)]
        places = [part for entries in given.random.values() for part in vars(entries).values()]
        bounds = [given.row_bounds, given.x_bounds, given.slack_bounds, given.y_bounds]
        items = [*self.law.identity(), given.offset, given.c, given.q, given.h, *bounds, *matrices, *places]
        if given.with_entries is not None:
            items += [self.size, given.with_entries(self.law.wide_pilot()).mean(axis=0)]
        if given.has_integers:
            items += ["integer", given.x_steps, given.y_steps, repr(tuple(self.limits))]
        return items if self.measure is None else [*items, "risk", *self.measure]

    def details(self) -> list[Floats]:
        """Logarithms, in which a number in a tiny unit counts like any other."""
        given = self.given
        matrices = [sparse.find(matrix)[2] for matrix in (given.a, given.t, given.w)]
        vectors = [given.c, given.q, given.h, given.row_bounds, given.x_bounds, given.y_bounds]
        return [np.log(np.abs(array[array != 0])) for array in (*vectors, *matrices, self.law.magnitudes())]
