"""A problem with a solver of its own."""

import dataclasses
import functools
import math
import threading
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._errors import InputError, SolverError
from jkengine._front import inner_of
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues, Sense
from jkengine.compute.plain_function import call_named, failing_as, one_value_each
from jkengine.compute.processes import ANOTHER_PROBLEM, can_start_workers, in_worker, one_at_a_time
from jkengine.problems.model import Model, ProblemFront, sign_of
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.names import check_names
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import OneByOne, Posed, Promise, SolveOne
from jkengine.problems.roles.valuation import Valuation
from jkengine.sampling.distributions import DistributionLike, as_distribution
from jkengine.sampling.generated import Generated, Sampler
from jkengine.sampling.laws import IDENTITY_DRAWS, IdentityItem, Law
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import HostKernel, Job

_IDENTITY_SIZE, _IDENTITY_NUMBERS = 16, 2**22
_SOLVER_ERROR = 1e-6
_MOST_WORKERS = 1024
_USUAL_GAP, _NEAR_ZERO = 1e-4, 1e-14
"""By how much two runs of one solver may differ: integer solvers stop at this relative gap."""
_AGREED: set[str] = set()
"""In a worker, the jobs whose probe it has passed."""

Solve = Callable[[Any], tuple[Any, ...]]
Evaluate = Callable[[Any, Any], ArrayLike]


class _UserCode:
    """The user's two functions, with checks on all that they return."""

    def __init__(self, solve: Solve, evaluate: Evaluate, sense: Sense, workers: int) -> None:
        self._solve, self._sense, self.workers = solve, sense, workers
        self._evaluate = functools.partial(one_at_a_time, solve, evaluate)
        self._checked_scale = False

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        return one_value_each("evaluate", call_named("evaluate", self._evaluate, x.copy(), rows.copy()), len(rows))

    def solve(self, rows: ScenarioRows, pool: "_Pool | None" = None) -> tuple[DecisionVector, float, float]:
        x, value, bound = _parsed(self.here(rows) if pool is None else pool.answer(rows))
        excess = sign_of(self._sense) * (bound - value)
        # A value near zero may be a mean of large terms, whose size then sets the solver's error.
        if excess > _SOLVER_ERROR * abs(value) and excess > _SOLVER_ERROR * (np.abs(self.values(x, rows)).mean() or 1):
            raise SolverError(
                f"solve returned the bound {bound:g} on the wrong side of its value {value:g}, for "
                f"sense={self._sense!r}."
            )
        if not self._checked_scale and len(rows) > 1:
            self._check_scale(x, value, rows)
        return x, value, abs(excess)

    def here(self, rows: ScenarioRows) -> object:
        return one_at_a_time(self._solve, call_named, "solve", self._solve, rows.copy())

    def for_a_job(self) -> SolveOne:
        if self.workers == 1 or not can_start_workers():
            return self.solve
        return functools.partial(self.solve, pool=_Pool(self, self._solve))

    def _check_scale(self, x: DecisionVector, value: float, rows: ScenarioRows) -> None:
        """Catch the two usual slips once: a sum in place of a mean, and a sign that a minimiser flipped."""
        values = self.values(x, rows)
        mean = float(values.mean())
        for factor, slip in ((len(rows), "a sum where the mean is needed"), (-1, "of the opposite sign")):
            if abs(mean) > _SOLVER_ERROR * np.abs(values).mean() and math.isclose(value, factor * mean, rel_tol=1e-4):
                raise InputError(
                    f"solve returned the value {value:g}, but evaluate gives its x a mean of {mean:g}. The value "
                    f"is {slip}."
                )
        self._checked_scale = True

    def identity(self, law: Law) -> list[IdentityItem]:
        """Code cannot be compared, so what it does on a fixed sample stands for it."""
        sample = law.pilot(Design(_IDENTITY_SIZE))
        x, value, _ = self.solve(sample)
        many = np.clip(_IDENTITY_NUMBERS * len(sample) // max(sample.size, 1), _IDENTITY_SIZE, IDENTITY_DRAWS)
        draws = [law.pilot(Design(int(many)))] if sample.dtype.kind in "biuf" else []
        return [value, self.values(x, sample), *draws]


class _Pool:
    """Worker processes for one job. This process solves its first sample, and each worker must first agree."""

    def __init__(self, code: _UserCode, solve: Solve) -> None:
        self._code, self._solve, self._lock = code, solve, threading.Lock()
        self._probe: tuple[str, ScenarioRows, float, float] | None = None

    def answer(self, rows: ScenarioRows) -> object:
        with self._lock:
            if self._probe is None:
                _, value, bound = _parsed(answer := self._code.here(rows))
                self._probe = uuid.uuid4().hex, rows.copy(), value, bound
                return answer
        with failing_as("solve"):
            return in_worker(self._code.workers, _solve_if_same, self._solve, rows.copy(), *self._probe)


def _solve_if_same(
    solve: Solve, rows: ScenarioRows, job: str, probe: ScenarioRows, value: float, bound: float
) -> object:
    if job not in _AGREED:
        _, own, own_bound = _parsed(solve(probe))
        unproven = np.nansum([abs(value - bound), abs(own - own_bound)])
        if abs(own - value) > unproven + _USUAL_GAP * max(abs(own), abs(value)) + _NEAR_ZERO:
            raise InputError(ANOTHER_PROBLEM)
        _AGREED.add(job)
    return solve(rows)


def _parsed(answer: object) -> tuple[DecisionVector, float, float]:
    """The solution, its value and the bound, which is NaN if there is none."""
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise SolverError(f"solve must return (x, value) or (x, value, bound), not {answer!r:.80}.")
    try:
        x, value = _checks.finite_array("x", answer[0]), _checks.number("the value", np.squeeze(answer[1]))
        has_bound = len(answer) == 3 and answer[2] is not None
        return x, value, _checks.number("the bound", np.squeeze(answer[2])) if has_bound else math.nan
    except ValueError as error:
        raise SolverError(f"solve returned no usable solution: {answer!r:.80}. {error}") from None


class _Solver(OneByOne):
    allows_pilot = False

    default_n = 200

    def __init__(self, code: _UserCode) -> None:
        super().__init__(code.solve)
        self._code = code

    def kernel(self, job: Job, model: Posed) -> HostKernel:
        kernel, workers = OneByOne(self._code.for_a_job()).kernel(job, model), self._code.workers
        return dataclasses.replace(kernel, threads=workers > 1, workers=workers)

    def promise(self) -> Promise:
        return Promise("bounded by the solver", counts_certificate=True)


class _AnyShape(Decisions):
    """Without names, a decision keeps whatever shape the user's functions give it."""

    def read(self, name: str, decision: object) -> tuple[Floats, list[str]]:
        return _checks.finite_array(name, getattr(decision, "x", decision)), []

    def visible(self, x: Floats) -> Floats:
        return x

    def names_of(self, x: DecisionVector) -> tuple[str, ...]:
        return check_names(None, x.size)


class _AnyScenarios(Scenarios):
    """Only the user's functions know what a scenario is."""

    def inspect(self, rows: ScenarioRows) -> None:
        pass

    def admit(self, name: str, given: object, rank: int) -> Floats:
        array = np.asarray(given if self.labels is None else self.in_own_order(name, given))
        if array.ndim < rank - 1 or array.size == 0:
            raise InputError(
                f"{name} must have at least {rank - 1} axes and not be empty, but its shape is {array.shape}."
            )
        return array

    def on_rows(self, rows: ScenarioRows) -> Scenarios:
        return self.with_law(Generated(lambda rng, n: rows[rng.integers(len(rows), size=n)]))


class ExternalProblem(ProblemFront):
    """Any problem that plain Python can solve, integer programs included.

    Parameters
    ----------
    sample : callable or distribution
        ``sample(rng, n)`` gives an array of n independent scenarios, drawn with the NumPy generator alone.
        A distribution allows every sampler.
    solve : callable
        ``solve(scenarios)`` gives ``(x, value)``, the value being the mean objective. A solver that may stop
        short gives ``(x, value, bound)``, and then the bound is used.
    evaluate : callable
        ``evaluate(x, scenarios)`` gives the objective of x in each scenario. It should raise an error for an
        infeasible x, which jkengine cannot recognise.
    sense : {'min', 'max'}
        Which way is better.
    names : sequence of str, optional
        One for each decision variable.
    workers : int
        With more than 1, ``solve`` runs in that many processes, each on a copy of what it captures and with
        its modules imported afresh. A worker that then gives another value than this process is refused. Within one
        process no two calls of the three functions overlap, so they may share a model. Results are the same.

    Raises
    ------
    InputError
        If an argument is not a function. What the functions raise later becomes a ``SolverError``.

    Examples
    --------
    >>> def solve(demand):
    ...     return demand.mean(), demand.var(), demand.var()
    >>> problem = jk.ExternalProblem(lambda rng, n: rng.normal(size=n), solve, lambda x, demand: (demand - x) ** 2)
    >>> round(jk.gap(problem, 1.0).estimate)
    1
    """

    def __init__(
        self,
        sample: Sampler | DistributionLike,
        solve: Solve,
        evaluate: Evaluate,
        sense: Sense = "min",
        *,
        names: Iterable[str] | None = None,
        workers: int = 1,
    ) -> None:
        for name, function in (("solve", solve), ("evaluate", evaluate)):
            if not callable(function):
                raise InputError(f"{name} must be a function, not {function!r}.")
        self.sample, self.solve, self.evaluate = sample, solve, evaluate
        law: Law
        if callable(sample) and not hasattr(sample, "rvs"):
            law = Generated(functools.partial(one_at_a_time, solve, sample))
        else:
            self.scenarios = as_distribution("sample, unless it is a function,", sample)
            law = inner_of(self.scenarios)
        workers, labels = _checks.integer("workers", workers, 1, _MOST_WORKERS), () if names is None else tuple(names)
        code = _UserCode(solve, evaluate, _checks.sense(sense), workers)
        model = Model(
            kind=type(self).__name__,
            sense=sense,
            decisions=Decisions(check_names(labels, len(labels))) if labels else _AnyShape(()),
            scenarios=_AnyScenarios(law),
            solver=_Solver(code),
            valuation=Valuation(code.values),
            identity=Identity(functools.partial(code.identity, law)),
        )
        super().__init__(model)

    def __repr__(self) -> str:
        return f"ExternalProblem(sense={self.sense!r})"
