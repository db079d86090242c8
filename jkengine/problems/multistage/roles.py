"""The roles of a multistage program. A decision is an array that holds one ``Course``, and a scenario is a path."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import DecisionVector, Floats, Ints, ReplicationIds, ScenarioBatch, ScenarioRows
from jkengine.problems.multistage.course import Course, by_function, by_other_course, given_numbers, only_at_first
from jkengine.problems.multistage.policy import Policy
from jkengine.problems.multistage.trainer import Solvers, Trainer
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.solver import Posed, Promise, Solver
from jkengine.problems.roles.truth import Optimum
from jkengine.problems.roles.valuation import Valuation
from jkengine.sampling.laws import IdentityItem, Support
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import HostKernel, Job, Solves
from jkengine.solvers.lp.subsamples import subsamples_of
from jkengine.solvers.multistage.lattice import Paths
from jkengine.solvers.multistage.training import MOST_NODES, crossed, judge, train, train_exactly

_FEW_PATHS, _USUAL_PATHS, _PATHS_AT_ONCE = Design(8), 4_096, 4_096
_LATTICE_SHARE = 4
"""Each of a bound's many lattices gets the inverse of this share of the iterations."""
_CHEAP_NONZEROS, _ROUNDINGS = 5e6, 1e3
_WITH_HELP = (
    "The candidate leaves some decisions open. A trained policy makes those, so the result is for the two together."
)


def _holding(course: Course) -> DecisionVector:
    return np.array([course], object)


def course_of(x: DecisionVector) -> Course:
    return x.item()  # type: ignore[return-value]


class Policies(Decisions):
    def __init__(self, trainer: Trainer) -> None:
        super().__init__(filter(None, trainer.chain.names[0]))
        self._trainer = trainer

    def read(self, name: str, decision: Any) -> tuple[DecisionVector, list[str]]:
        """From a solution, a policy, a function like one, or a decision for the first stage."""
        trainer, chain, decision = self._trainer, self._trainer.chain, getattr(decision, "policy", None) or decision
        if isinstance(decision, np.ndarray) and decision.dtype == object and isinstance(decision.flat[0], Course):
            decision = Policy(course_of(decision))
        if isinstance(decision, Policy):
            course = inner_of(decision)
            if [*course.chain.names, course.chain.dims] != [*chain.names, chain.dims]:
                raise InputError(f"{name} is a policy for other stages, variables or outcomes than this problem has.")
            course = (
                course if course.chain is chain else Course(trainer, functools.partial(by_other_course, course, chain))
            )
        elif callable(decision):
            course = Course(trainer, functools.partial(by_function, decision, chain))
        else:
            x = (
                given_numbers(name, decision, self.names)
                if isinstance(decision, Mapping)
                else super().read(name, decision)[0]
            )
            course = Course(trainer, functools.partial(only_at_first, x, chain))
        return _holding(course), []

    def feasible(self, name: str, x: DecisionVector) -> tuple[DecisionVector, list[str]]:
        """Deciding the first stage checks it. Later ones are checked as they are reached."""
        self.visible(x)
        return x, []

    def admit(self, name: str, decision: object) -> tuple[DecisionVector, list[str]]:
        x = super().admit(name, decision)[0]
        return x, [_WITH_HELP] if course_of(x).has_had_help else []

    def completed(self, x: DecisionVector) -> DecisionVector:
        """Whatever it needs is trained now, and not by each thread and worker."""
        self.numbers(x)
        return x

    def visible(self, x: Floats) -> Floats:
        if x.dtype != object:
            return x
        return np.reshape([course_of(one).first for one in x.reshape(-1, 1)], (*x.shape[:-1], len(self.names)))

    def key(self, x: DecisionVector) -> Hashable:
        return course_of(x)

    def numbers(self, x: DecisionVector) -> Floats:
        return np.append(course_of(x).first, course_of(x).values(self._trainer.chain.law.pilot(_FEW_PATHS)))

    def restored(self, numbers: Floats, x: DecisionVector) -> DecisionVector:
        return x

    def policy(self, x: DecisionVector) -> Policy:
        return Policy(course_of(x))


class PathValues(Valuation):
    def __init__(self, trainer: Trainer) -> None:
        super().__init__(self._values, "numba")
        self.noun, self.default_n = "cost" if trainer.chain.sign > 0 else "profit", _USUAL_PATHS

    def _values(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        parts = np.array_split(rows, math.ceil(len(rows) / _PATHS_AT_ONCE))
        return np.concatenate([course_of(x).values(part) for part in parts])


class LatticeSolver(Solver):
    """A sample of n paths stands for the lattice of each stage's n outcomes."""

    allows_pilot = False

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self.default_n = trainer, trainer.usual_n

    def promise(self) -> Promise:
        guarantee = "lower bounds certified by duality"
        return Promise(guarantee, "Raise max_iterations, unless that is near enough.", counts_certificate=True)

    def kernel(self, job: Job, model: Posed) -> HostKernel:
        job.require(model.kind, "numba")
        trainer, n, subsamples = self._trainer, job.design.n, len(job.partition.subsamples)
        is_one = job.count == 1 and job.candidate is None
        # Where every lattice is the true law, one training serves them all.
        is_true = job.is_drawn and trainer.is_listed(min(n, trainer.usual_n))
        common = trainer.usual()[0] if is_true and not is_one else None

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            samples = model.scenarios.of_items(job, items)
            solves = Solves.blank(len(samples), subsamples, 0)._replace(x=np.empty((len(samples), 1), object))
            solves = solves._replace(optimum=np.empty(len(samples)))
            for item, sample in enumerate(samples):
                for column, (places, _) in list(enumerate(subsamples_of(job.partition, n)))[::-1]:
                    solves.x[item, 0], optimum, *numbers = self._solve(job, sample[places], common, is_one)
                    solves.statistic[item, column], solves.certificate[item, column], solves.converged[item, column] = (
                        numbers
                    )
                    solves.optimum[item], solves.magnitude[item] = optimum, _ROUNDINGS * abs(optimum)
            return solves

        working = 8 * n * _PATHS_AT_ONCE + 200 * trainer.nonzeros
        return HostKernel(run, "numba", working, n * model.scenarios.law.bytes_each, chunk=1, threads=True)

    def _solve(
        self, job: Job, sample: ScenarioRows, common: Solvers | None, is_one: bool
    ) -> tuple[Course, float, float, float, bool]:
        """The lattice's policy, its lower bound, and the statistic with its certificate and whether it converged."""
        trainer, chain, limits = self._trainer, self._trainer.chain, self._trainer.limits
        outcomes = trainer.drawn_outcomes(sample) if job.is_drawn else trainer.outcomes(sample, 0)
        lattice = trainer.lattice(outcomes, sample, None if common is None else common.cuts)
        iterations = limits.iterations if is_one else 0 if common else max(limits.iterations // _LATTICE_SHARE, 1)
        if job.candidate is None:
            lower, unconverged, converged = train(lattice, limits._replace(iterations=iterations))
            # The lower bound holds however far the policy is from it, and a bound needs no more.
            unconverged, converged = (
                (unconverged, converged) if is_one else (np.nan_to_num(unconverged, posinf=0), True)
            )
            statistic = chain.sign * (lower + np.nan_to_num(unconverged, posinf=0))
        else:
            excess, unconverged = judge(
                lattice, functools.partial(_walk, course_of(job.candidate), outcomes), iterations, len(sample)
            )
            lower, statistic, converged = lattice.lower_bound(), excess - unconverged, True
        course = Course(trainer, trained=common or trainer.kept(lattice))
        return course, chain.sign * chain.cost * lower, chain.cost * statistic, chain.cost * unconverged, converged


def _walk(course: Course, outcomes: list[Support], picks: list[Ints]) -> Paths:
    steps = list(course.along([own.rows[chosen] for own, chosen in zip(outcomes, picks, strict=True)]))
    states = [step.decisions[:, links] for step, links in zip(steps, course.chain.links, strict=True)]
    return Paths([states[-1], *states[:-1]], [step.costs for step in steps])


class AllPaths:
    """The truth, where every stage lists its outcomes."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, chain = trainer, trainer.chain
        self._sizes = [1.0 if law is None else float(law.support_size) for law in chain.laws]
        with np.errstate(over="ignore"):
            self._nodes = np.cumprod(self._sizes)
            self.is_cheap = bool(self._nodes @ [stage.program.nonzeros for stage in chain.stages] <= _CHEAP_NONZEROS)

    def _outcomes(self) -> list[Support]:
        if max(self._sizes) > MOST_NODES:
            raise InputError("The true problem has too many paths to enumerate. Bound it with jk.optimal_value.")
        return self._trainer.outcomes(np.zeros((1, sum(self._trainer.chain.dims))), math.inf)

    @functools.cached_property
    def _optimum(self) -> Optimum:
        trainer, chain = self._trainer, self._trainer.chain
        lower, excess, converged = train_exactly(lattice := trainer.lattice(self._outcomes(), np.empty(0)))
        x, value = _holding(Course(trainer, trained=trainer.kept(lattice))), chain.sign * chain.cost * (lower + excess)
        return Optimum(x, float(value), f"all {self._nodes[-1]:,.0f} paths", float(chain.cost * excess), converged)

    def optimum(self) -> Optimum:
        return self._optimum

    def value(self, x: DecisionVector) -> float:
        course, chain, total = course_of(x), self._trainer.chain, 0.0
        before, chances = np.empty((1, 0)), np.ones(1)
        for t, own in enumerate(self._outcomes()):
            before, outcomes, chances = crossed(before, chances, own)
            before, costs = course.step(t, before, outcomes)
            total += chain.discount**t * float(chances @ costs)
            if course.rule is None:  # Paths merge sooner if only the state is kept.
                before = before * np.isin(np.arange(before.shape[1]), chain.links[t])
        return float(chain.sign * chain.cost * total)


def identity(trainer: Trainer) -> list[IdentityItem]:
    chain = trainer.chain
    items: list[Any] = [*chain.law.identity(), chain.discount, *trainer.limits]
    for t, (one, outcomes) in enumerate(zip(chain.given, chain.by_stage(chain.law.wide_pilot()), strict=True)):
        numbers = chain.scaled(t, outcomes).mean(axis=0) * chain.stages[t].program.scenario_units
        items += [one.offset, one.q, one.h, one.slack_bounds, one.y_bounds, chain.links[t], numbers]
        items += [*sparse.find(one.t), *sparse.find(one.w)]
        items += [part for entries in one.random.values() for part in vars(entries).values()]
    return items
