"""A candidate followed along paths, one stage at a time, so that it sees only the past."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import Infeasible, InputError, NoRecourse, Unbounded
from jkengine._types import Floats
from jkengine.compute.plain_function import call_named
from jkengine.compute.processes import one_at_a_time
from jkengine.problems.multistage.chain import Chain
from jkengine.problems.multistage.trainer import Solvers, Trainer
from jkengine.problems.roles.names import by_name
from jkengine.solvers.lp.program import TYPICAL_SIDE

_FEASIBLE = 1e-7
Rule = Callable[[int, Floats, Floats], Floats]
"""From a stage, and rows of the decisions before and of outcomes, to the user's variables. NaN leaves one open."""


class Named(np.ndarray):
    """An array whose entries can also be had by name. An indexed variable's name gives all of its entries."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Floats, names: tuple[str, ...]) -> "Named":
        named = np.array(values).view(cls)
        named.names = names
        return named

    def __array_finalize__(self, source: Any) -> None:
        self.names = source.names if isinstance(source, Named) and source.shape == self.shape else ()

    def _places(self, key: Any) -> Any:
        if not isinstance(key, str):
            return key
        if not (whole := [j for j, name in enumerate(self.names) if name == key or name.startswith(key + "[")]):
            raise _labels.unknown("The rule", key, self.names)
        return whole[0] if key in self.names else whole

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self._places(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[self._places(key)] = value

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def given_numbers(name: str, given: Any, names: tuple[str, ...], absent: float = np.nan) -> Floats:
    """From a vector, or from a dict or a Series that may leave some out."""
    if isinstance(given, Mapping) or _checks.labels_of(given):
        return by_name(name, given.items(), names, absent)[0]
    if len(values := np.atleast_1d(_checks.finite_array(name, given, 0, 1))) != len(names):
        raise InputError(f"{name} has {len(values)} numbers, where {len(names)} are needed: {', '.join(names[:8])}.")
    return values


def by_function(function: Callable[..., Any], chain: Chain, t: int, previous: Floats, outcomes: Floats) -> Floats:
    own, before = (tuple(filter(None, chain.names[stage])) for stage in (t, t - 1))
    drawn, what = chain.outcome_names(t), f"The rule's decision in stage {t}"

    def decisions() -> list[Any]:
        return [
            function(t, Named.of(state, before) if t else None, Named.of(outcome, drawn) if drawn else None)
            for state, outcome in zip(previous, outcomes, strict=True)
        ]

    found = one_at_a_time(function, call_named, "the rule", decisions)
    return np.array([given_numbers(what, {} if one is None else one, own) for one in found]).reshape(len(found), -1)


def by_other_course(course: "Course", chain: Chain, t: int, previous: Floats, outcomes: Floats) -> Floats:
    """One of another problem, whose outcomes may come in another order."""
    order = _labels.permutation(chain.outcome_names(t), course.chain.outcome_names(t))
    return course.decide(t, previous, outcomes[:, order or slice(None)])


def only_at_first(x: Floats, chain: Chain, t: int, previous: Floats, outcomes: Floats) -> Floats:
    return np.tile(x if t == 0 else np.full(len(chain.shown[t]), np.nan), (len(previous), 1))


class Step(NamedTuple):
    """One stage of many paths. Decisions and costs are scaled."""

    decisions: Floats
    costs: Floats


class Course:
    """A rule, or else trained cuts, on one problem. The problem's usual cuts decide what a rule leaves open."""

    def __init__(self, trainer: Trainer, rule: Rule | None = None, trained: Solvers | None = None) -> None:
        self.trainer, self.chain, self.rule, self.trained = trainer, trainer.chain, rule, trained
        self.has_had_help = False

    @functools.cached_property
    def first(self) -> Floats:
        return self.decide(0, np.empty((1, 0)), np.empty((1, 0)))[0]

    def __lt__(self, other: "Course") -> bool:
        return bool(self.first.tolist() < other.first.tolist())

    def shown(self, t: int, decisions: Floats) -> Floats:
        return (decisions * self.chain.units[t])[:, self.chain.shown[t]] + 0.0

    def decide(self, t: int, previous: Floats, outcomes: Floats) -> Floats:
        """It is a ``Rule`` itself."""
        chain, before = self.chain, np.zeros((len(previous), len(self.chain.units[t - 1]) if t else 0))
        if t:
            before[:, chain.shown[t - 1]] = previous / chain.units[t - 1][chain.shown[t - 1]]
        return self.shown(t, self.step(t, before, outcomes).decisions)

    def step(self, t: int, before: Floats, outcomes: Floats) -> Step:
        chain, program = self.chain, self.chain.stages[t].program
        states, scaled, fixed = before[:, chain.links[t - 1]], chain.scaled(t, outcomes), np.empty((0, 0))
        solvers = self.trained or self.trainer.bare
        if self.rule is not None:
            fixed = np.full((len(before), len(program.q)), np.nan)
            given = self.rule(t, self.shown(t - 1, before) if t else before, outcomes)
            fixed[:, chain.shown[t]] = given / chain.units[t][chain.shown[t]]
            self._require_feasible(t, states, scaled, fixed)
            fixed = np.clip(fixed, *program.y_bounds)
            if not np.isnan(fixed).any():
                return Step(fixed, program.costs(fixed, scaled))
            if np.isnan(fixed[:, chain.links[t]]).any():
                solvers, self.has_had_help = self.trainer.usual()[0], True
        solved = solvers[t].decide(states, scaled, fixed)
        for conflict in solved.conflicts[:1]:
            if len(fixed) and not solvers[t].decide(conflict.state[None], conflict.outcome[None]).conflicts:
                where = chain.situation(t, conflict.state, conflict.outcome)
                if conflict.reason:
                    raise NoRecourse(
                        f"In {where}, the candidate leads to trouble later. For example: {conflict.reason}"
                    )
                raise Infeasible(f"In {where}, the candidate breaks {chain.constraint(t, conflict.row)}.")
            raise NoRecourse(f"The policy reaches a stage with no feasible decision. {chain.explain(t, conflict)}")
        for path in np.flatnonzero(np.isnan(solved.decisions).any(axis=1))[:1]:
            raise Unbounded(f"The problem is unbounded in {chain.situation(t, states[path], scaled[path])}.")
        return Step(solved.decisions, program.costs(solved.decisions, scaled))

    def _require_feasible(self, t: int, states: Floats, outcomes: Floats, decisions: Floats) -> None:
        """As far as the variables that were given can tell."""
        chain, program = self.chain, self.chain.stages[t].program
        slacks, sizes = program.slacks(states, decisions, outcomes)
        for is_bound, values, size, (lower, upper) in (
            (True, decisions, np.abs(decisions), program.y_bounds),
            (False, slacks, sizes, program.slack_bounds),
        ):
            misses = np.maximum(lower - values, values - upper)
            for path, j in np.argwhere(misses > _FEASIBLE * (size + TYPICAL_SIDE))[:1]:
                broken = f"the bounds of {chain.names[t][j]}" if is_bound else chain.constraint(t, j)
                miss = misses[path, j] * (chain.units if is_bound else chain.row_units)[t][j]
                where = chain.situation(t, states[path], outcomes[path])
                raise Infeasible(f"In {where}, the candidate breaks {broken} by {miss:.3g}.")

    def along(self, outcomes: Sequence[Floats]) -> Iterator[Step]:
        first = self.step(0, np.empty((1, 0)), np.empty((1, 0)))
        yield (step := Step(*(np.repeat(part, len(outcomes[0]), axis=0) for part in first)))
        for t in range(1, len(outcomes)):
            yield (step := self.step(t, step.decisions, outcomes[t]))

    def values(self, paths: Floats) -> Floats:
        chain = self.chain
        costs = sum(chain.discount**t * step.costs for t, step in enumerate(self.along(chain.by_stage(paths))))
        return np.asarray(chain.sign * chain.cost * costs)
