"""The general path: all scenarios in one program."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jkengine._errors import Infeasible, NoRecourse, SolverError, Unbounded
from jkengine._types import Floats
from jkengine.solvers import highs
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.lp.bases import Bases
from jkengine.solvers.lp.big_m import solve_guarded
from jkengine.solvers.lp.checked import CheckedProgram, Verified
from jkengine.solvers.lp.mixed import CLOSED, Bracket, Clock, Limits, MixedProgram
from jkengine.solvers.lp.program import TYPICAL_SIDE, TwoStageProgram, merged
from jkengine.solvers.lp.subsamples import Answer, is_closed, solve_each_sample, subsamples_of

_COLUMNS_AT_ONCE = 5_000
_ROUNDING = 1e-13
_TO_THE_END = CLOSED / 100
"""The gap of second stages, whose values count as exact."""
_MOST_NAMED, _SECONDS_TO_EXPLAIN = 5, 5.0
_USUAL_LIMITS = Limits()


@highs.in_own_thread
def first_stage_point(program: TwoStageProgram) -> Floats:
    first = MixedProgram(np.zeros_like(program.c), program.a, program.x_bounds, program.row_bounds, program.x_steps)
    model = highs.load(*first[:4])
    if highs.solve(model) == highs.INFEASIBLE or (
        program.x_steps.any() and solve_guarded(first, _USUAL_LIMITS) == highs.INFEASIBLE
    ):
        matrix, sides = sparse.csr_array(program.a), program.row_bounds
        kept = _conflict(matrix.shape[0], lambda some: first._replace(matrix=matrix[some], row_bounds=sides[:, some]))
        rows = list(map(program.row_name, kept))
        raise Infeasible(
            f"The problem is infeasible: no decision meets the first stage's own constraints and bounds. Look at "
            f"{', '.join(rows[:_MOST_NAMED])}{', ...' if len(rows) > _MOST_NAMED else ''}."
        )
    return np.array(model.getSolution().col_value)


def _conflict(count: int, program_of: Callable[[list[int]], MixedProgram]) -> list[int]:
    """A few of so many rows or scenarios that are infeasible together. Ever shorter runs of them are dropped."""
    kept, step, clock = list(range(count)), count, Clock(_SECONDS_TO_EXPLAIN)
    while step > 1 and not clock.is_late:
        step = (step + 1) // 2
        for start in range(0, len(kept), step)[::-1]:
            others = kept[:start] + kept[start + step :]
            with contextlib.suppress(SolverError):
                is_tried = others and not clock.is_late
                kept = (
                    others
                    if is_tried and solve_guarded(program_of(others), _USUAL_LIMITS) == highs.INFEASIBLE
                    else kept
                )
    return kept


def _recourse_bounds(program: TwoStageProgram, right_sides: Floats) -> tuple[Floats, Floats]:
    rows = (right_sides + program.slack_bounds[:, None]).reshape(2, -1)
    return np.tile(program.y_bounds, len(right_sides)), rows


def _whole(program: TwoStageProgram, scenarios: Floats, mass: Floats) -> MixedProgram:
    """With these weights on the scenarios' costs, and their sum on the first stage's."""
    columns, rows = _recourse_bounds(program, program.vectors("h", scenarios))
    return MixedProgram(
        np.concatenate([mass.sum() * program.c, (mass[:, None] * program.vectors("q", scenarios)).ravel()]),
        program.whole_matrix(scenarios),
        np.hstack([program.x_bounds, columns]),
        np.hstack([program.row_bounds, rows]),
        np.concatenate([program.x_steps, np.tile(program.y_steps, len(scenarios))]),
    )


def _scenarios_at_fault(program: TwoStageProgram, scenarios: Floats) -> str:
    """A sentence that names a few which are infeasible together; empty if that takes too many."""
    kept = _conflict(len(scenarios), lambda some: _whole(program, scenarios[some], np.zeros(len(some))))
    named = " and ".join(map(program.describe, scenarios[kept[:_MOST_NAMED]]))
    noun = "scenarios" if len(kept) > 1 else "scenario"
    return f" No decision has recourse in the {noun} {named}." if len(kept) <= _MOST_NAMED else ""


def _solve_linear(form: CheckedProgram, scenarios: Floats, bases: Bases | None) -> Bracket | str:
    if bases is not None and (basis := bases.start(scenarios)) is not None:
        form.model.setBasis(basis)
    found = form.solve()
    if not isinstance(found, Verified):
        return found
    if bases is not None and found.has_basis and bases.are_wanted:
        bases.keep(scenarios, form.model.getBasis())
    return Bracket(found.z, cost := float(form.costs @ found.z), cost - found.gap)


@highs.in_own_thread
def solve_extensive(
    program: TwoStageProgram, scenarios: Floats, weights: Floats | None = None, limits: Limits = _USUAL_LIMITS,
    x: Floats | None = None, recourse: Floats | None = None, bases: Bases | None = None,
) -> Answer:  # fmt: skip
    """Any branching starts from ``x``, and from each scenario's ``recourse`` if that is known too.

    A program without integers starts from ``bases``, and adds its own to them.
    """
    distinct, index = merged(scenarios)
    mass = np.bincount(index, weights).astype(float)
    # The likeliest scenario gets weight 1: HiGHS's tolerances are absolute, and would swallow small weights.
    scale, mass = mass.sum() / mass.max(), mass / mass.max()
    whole = _whole(program, distinct, mass)
    start = x if x is None or recourse is None else np.append(x, recourse[np.unique(index, return_index=True)[1]])
    tolerance = 1e-10 if mass.min() < 1e-4 else 1e-9
    if program.has_integers:
        outcome = solve_guarded(whole, limits, start, dual_feasibility_tolerance=tolerance)
    else:
        outcome = _solve_linear(CheckedProgram(*whole[:4], dual_feasibility_tolerance=tolerance), distinct, bases)
    sample = f"{len(distinct):,} distinct scenario(s)"
    if outcome == highs.INFEASIBLE:
        culprits = _scenarios_at_fault(program, distinct)
        raise Infeasible(f"The problem is infeasible: no decision has feasible recourse in all of {sample}.{culprits}")
    if not isinstance(outcome, Bracket):
        raise Unbounded(f"The problem is unbounded on {sample}. Bound its variables, or check the signs of its costs.")
    decision, later = np.split(outcome.z, [len(program.c)])
    gap, size = max(outcome.upper - outcome.lower, 0.0), float(np.abs(whole.costs) @ np.abs(outcome.z))
    return Answer(
        decision + 0.0,
        program.offset + outcome.upper / scale,
        gap / scale,
        not program.has_integers or is_closed(gap, size),
        later.reshape(len(distinct), -1)[index] if program.has_integers else None,
    )


class ExtensiveForms:
    """One HiGHS solve for each subsample, from its parts' bases, or with integers from a larger one's solution."""

    def __init__(self, program: TwoStageProgram, limits: Limits) -> None:
        self.program, self._limits, self.has_cut_short = program, limits, False

    def total_costs(self, x: Floats, scenarios: Floats) -> Floats:
        costs = total_costs(self.program, x, scenarios, clock := Clock(self._limits.seconds))
        self.has_cut_short |= clock.has_cut_short
        return costs

    @highs.in_own_thread
    def solve(
        self, samples: Floats, weights: Floats, partition: Partition, candidate: Floats | None,
        progress: Floats | None = None,
    ) -> Solves:  # fmt: skip
        solve = self._whole_first if self.program.has_integers else self.parts_first
        solve_sample = functools.partial(solve, partition, candidate)
        return solve_each_sample(solve_sample, self.total_costs, samples, weights, partition, candidate)

    def parts_first(
        self, partition: Partition, candidate: Floats | None, sample: Floats, weights: Floats
    ) -> list[Answer]:
        bases, answers = Bases(self.program), []
        for places, parent in subsamples_of(partition, len(sample))[::-1]:
            bases.are_wanted = parent >= 0
            answers.append(solve_extensive(self.program, sample[places], weights[places], bases=bases))
        return answers[::-1]

    def _whole_first(
        self, partition: Partition, candidate: Floats | None, sample: Floats, weights: Floats
    ) -> list[Answer]:
        answers: list[Answer] = []
        known: list[Floats] = []
        for places, parent in subsamples_of(partition, len(sample)):
            x, recourse = candidate, None
            if parent >= 0:
                # Under rotation a parent may lack some scenarios. The whole sample never does.
                parent = 0 if np.isnan(known[parent][places, 0]).any() else parent
                x, recourse = answers[parent].x, known[parent][places]
            answer = solve_extensive(self.program, sample[places], weights[places], self._limits, x, recourse)
            answers.append(answer._replace(recourse=None))
            known.append(np.full((len(sample), len(self.program.q)), np.nan))
            known[-1][places] = answer.recourse
        return answers


@highs.in_own_thread
def total_costs(program: TwoStageProgram, x: Floats, scenarios: Floats, clock: Clock | None = None) -> Floats:
    """The cost of x in each scenario. Linear second stages are solved in batches, side by side."""
    distinct, index = merged(scenarios)
    step = 1 if program.y_steps.any() else max(1, _COLUMNS_AT_ONCE // len(program.q))
    parts = [
        _recourse_costs(program, x, distinct[start : start + step], clock or Clock())
        for start in range(0, len(distinct), step)
    ]
    return program.offset + program.c @ x + np.concatenate(parts)[index]


def solve_recourse(program: TwoStageProgram, x: Floats, scenarios: Floats, clock: Clock) -> Bracket | str:
    """These scenarios' second stages as one program."""
    right_sides = program.vectors("h", scenarios) - (program.stacked("t", scenarios) @ x).reshape(len(scenarios), -1)
    together = MixedProgram(
        program.vectors("q", scenarios).ravel(),
        program.stacked("w", scenarios),
        *_recourse_bounds(program, right_sides),
        np.tile(program.y_steps, len(scenarios)),
    )
    found = solve_guarded(together, clock.limits(_TO_THE_END), lenient=True)
    if clock.is_late and isinstance(found, Bracket):
        clock.has_cut_short |= not is_closed(found.upper - found.lower, float(np.abs(together.costs) @ np.abs(found.z)))
    return found


def _recourse_costs(program: TwoStageProgram, x: Floats, scenarios: Floats, clock: Clock) -> Floats:
    outcome = solve_recourse(program, x, scenarios, clock)
    if isinstance(outcome, Bracket):
        return (program.vectors("q", scenarios) * outcome.z.reshape(len(scenarios), -1)).sum(axis=1)
    if len(scenarios) > 1:  # Halve until the scenario at fault stands alone.
        return np.concatenate([_recourse_costs(program, x, half, clock) for half in np.array_split(scenarios, 2)])
    scenario = program.describe(scenarios[0])
    if outcome == highs.INFEASIBLE:
        raise NoRecourse(f"The decision has no feasible recourse in the scenario {scenario}, so its cost is infinite.")
    raise Unbounded(f"The problem is unbounded, because its second stage is unbounded in the scenario {scenario}.")


@highs.in_own_thread
def completed(program: TwoStageProgram, x: Floats, is_elastic: bool = False) -> Floats:
    """x, and then the first stage's other variables at their best. If it ``is_elastic``, at their least infeasible."""
    if len(x) == len(program.c):
        return x
    costs, matrix, bounds = program.c, program.a, np.c_[np.array([x, x]), program.x_bounds[:, len(x) :]]
    if is_elastic:  # Only the user's own constraints may be missed.
        misses = sparse.eye_array(matrix.shape[0], format="csc")[:, np.flatnonzero(program.row_names)]
        costs, matrix = np.r_[0 * costs, np.ones(2 * misses.shape[1])], sparse.hstack([matrix, misses, -misses])
        bounds = np.c_[bounds, np.tile([[0], [np.inf]], 2 * misses.shape[1])]
    found = CheckedProgram(costs, matrix, bounds, program.row_bounds).solve(lenient=True)
    if found == highs.INFEASIBLE:
        raise Infeasible("The decision breaks a constraint of the first stage.")
    if not isinstance(found, Verified):
        raise Unbounded("The problem is unbounded. Bound its variables, or check the signs of its costs.")
    return found.z[: len(program.c)]


@highs.in_own_thread
def nearest_feasible(program: TwoStageProgram, x: Floats) -> Floats:
    """x, moved the least distance that undoes rounding: a point just outside could beat the optimum."""
    activity = program.a @ x
    excess = np.maximum(program.row_bounds[0] - activity, activity - program.row_bounds[1])
    if (excess <= _ROUNDING * (TYPICAL_SIDE + np.abs(activity))).all():
        return x
    distances = np.where(program.x_steps > 0, 0.0, [program.x_bounds[1] - x, x - program.x_bounds[0]])
    room = np.array([np.zeros(2 * len(x)), distances.ravel()])
    model = highs.load(np.ones(2 * len(x)), sparse.hstack([program.a, -program.a]), room, program.row_bounds - activity)
    if highs.solve(model) != highs.OPTIMAL:
        return x
    rise, fall = np.reshape(model.getSolution().col_value, (2, -1))
    return np.clip(x + rise - fall, *program.x_bounds)
