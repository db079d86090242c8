"""The two-stage program that users write."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Bounds, Sense
from jkengine.problems.model import Model, ProblemFront, add_doubts, sign_of
from jkengine.problems.risks import Risk, measure_of
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.names import check_names
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.two_stage.arguments import Given, mask_doubts, read_program, variable_labels
from jkengine.problems.two_stage.roles import FirstStage, ProgramSolver, TotalCosts
from jkengine.problems.two_stage.scaled import METHODS, ScaledProgram
from jkengine.problems.two_stage.truth import EnumeratedTruth
from jkengine.sampling.distributions import AnyDistribution, DistributionLike, as_distribution, law_of
from jkengine.solvers.lp.program import TwoStageProgram
from jkengine.solvers.risk_measure import TAIL, Measure


class TwoStageLP(ProblemFront):
    """Optimise c·x + E[the best q·y], subject to A x ~ b and, in each scenario, T x + W y ~ h.

    Matrices may be dense, sparse or DataFrames. pandas objects are matched by their labels.

    Parameters
    ----------
    c, q : array_like
        The costs of the first stage and of the second.
    T, W : matrix
        The technology and recourse matrices.
    h : array_like
        Second-stage right-hand sides.
    scenarios : distribution
        Of the random entries.
    random : sequence of tuples
        The entry that each coordinate of a scenario replaces: ('h', row), ('q', column), ('T', row, column) or
        ('W', row, column).
    recourse_senses : str or sequence of str
        '<=', '>=' or '=', for all second-stage rows or for each.
    recourse_bounds : (lower, upper)
        Of y, each a number or a sequence.
    A, b : matrix and array_like, optional
        First-stage constraints and their right-hand sides.
    senses : str or sequence of str
        Their senses.
    bounds : (lower, upper)
        Of x.
    offset : float
        A constant in the objective.
    sense : {'min', 'max'}
        Which way is better.
    names : sequence of str, optional
        One for each first-stage variable.
    method : {'auto', 'lshaped', 'extensive'}
        'lshaped' decomposes (Van Slyke and Wets 1969). With integer recourse it needs a first stage that is binary, or
        has few points. 'extensive' gives all scenarios to HiGHS at once, and takes anything.
    integer, recourse_integer : sequence of int, optional
        The indices of the integer variables in x and in y. Names, a mask of booleans, or True for all work too.
    risk : CVaR or MeanRisk of it, optional
        Optimise this measure of the total cost, in place of its mean.

    Raises
    ------
    InputError
        If shapes disagree, or the first stage is infeasible.

    Examples
    --------
    Order at 1 now, and pay 3 for each unit of demand that is left:

    >>> demand = jk.Discrete([10, 20, 30], [0.3, 0.4, 0.3])
    >>> problem = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], demand, [("h", 0)])
    >>> jk.exact(problem).x
    array([20.])
    """

    notes: tuple[str, ...] = ()
    """What a reader inferred."""

    def __init__(
        self,
        c: ArrayLike,
        q: ArrayLike,
        T: ArrayLike,
        W: ArrayLike,
        h: ArrayLike,
        scenarios: DistributionLike,
        random: Iterable[Sequence[str | int]],
        *,
        recourse_senses: str | Sequence[str] = ">=",
        recourse_bounds: Bounds = (0.0, np.inf),
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
        senses: str | Sequence[str] = "<=",
        bounds: Bounds = (0.0, np.inf),
        offset: float = 0.0,
        sense: Sense = "min",
        names: Iterable[str] | None = None,
        method: str = "auto",
        integer: Iterable[int | str] | bool | None = None,
        recourse_integer: Iterable[int | str] | bool | None = None,
        risk: Risk | None = None,
    ) -> None:
        scenarios = as_distribution("scenarios", scenarios)
        law, sign = law_of("scenarios", scenarios), sign_of(_checks.sense(sense))
        labels = None if names is None else (names,) if isinstance(names, str) else tuple(names)
        x_bounds, x_doubts = _checks.lower_and_upper("bounds", bounds)
        y_bounds, y_doubts = _checks.lower_and_upper("recourse_bounds", recourse_bounds)
        first = Given(c, A, b, senses, x_bounds, integer)
        second = Given(q, W, h, recourse_senses, y_bounds, recourse_integer)
        x_labels = variable_labels(first, T, labels)
        given = read_program(first, second, T, random, law, x_labels=x_labels, names=labels, offset=offset, sign=sign)
        checked = check_names(labels, len(given.c))
        aliases = tuple(map(str, x_labels or ())) if labels is None else ()
        self._take(given, sense, scenarios, checked, aliases, risk, method)
        masks = mask_doubts("integer", integer, len(given.c))
        masks += mask_doubts("recourse_integer", recourse_integer, len(given.q))
        add_doubts(self, [*x_doubts, *y_doubts, *masks])

    def _take(
        self, given: TwoStageProgram, sense: Sense, scenarios: AnyDistribution, names: tuple[str, ...],
        aliases: tuple[str, ...], risk: Risk | None, method: str,
    ) -> None:  # fmt: skip
        law = inner_of(scenarios)
        self._lp = lp = ScaledProgram(given, law, sign_of(sense), tail_measure(risk), len(names))
        self.scenarios, self.risk, self.method = scenarios, risk, method
        model = Model(
            kind=type(self).__name__,
            sense=sense,
            decisions=FirstStage(names, aliases, lp),
            scenarios=Scenarios(law, law.labels or given.parameter_names or None),
            solver=ProgramSolver(lp, names),
            valuation=TotalCosts(lp),
            truth=EnumeratedTruth(lp),
            identity=Identity(lp.identity, lp.details),
        )
        super().__init__(model)

    @property
    def method(self) -> str:
        """'lshaped' or 'extensive'. It may be set."""
        return self._lp.method

    @method.setter
    def method(self, method: str) -> None:
        self._lp.choose(_checks.choice("method", method, METHODS))

    @property
    def integer_gap(self) -> float:
        """A sample's branching stops once its bounds are within this share of the objective. It may be set."""
        return self._lp.limits.gap

    @integer_gap.setter
    def integer_gap(self, gap: float) -> None:
        self._warn_if_idle("integer_gap")
        self._lp.limits = self._lp.limits._replace(gap=_checks.number("integer_gap", gap, least=0))

    @property
    def solve_seconds(self) -> float | None:
        """A sample's branching stops after this long, once it has a solution. It may be set."""
        return self._lp.limits.seconds if math.isfinite(self._lp.limits.seconds) else None

    @solve_seconds.setter
    def solve_seconds(self, seconds: float | None) -> None:
        if seconds is not None:
            self._warn_if_idle("solve_seconds")
        limit = math.inf if seconds is None else _checks.number("solve_seconds", seconds, above=0)
        self._lp.limits = self._lp.limits._replace(seconds=limit)

    def _warn_if_idle(self, name: str) -> None:
        if not self._lp.program.has_integers:
            add_doubts(self, [f"{name} has no effect, because this program has no integer variables to branch on."])

    def __repr__(self) -> str:
        sizes = f"{len(self.names)} + {len(self._lp.program.q)}"
        return f"TwoStageLP({sizes} variables, {self.scenarios.dim} random entries)"


def from_program(
    given: TwoStageProgram, sense: Sense, scenarios: AnyDistribution, names: tuple[str, ...], risk: Risk | None
) -> TwoStageLP:
    problem = TwoStageLP.__new__(TwoStageLP)
    problem._take(given, sense, scenarios, names, (), risk, "auto")  # noqa: SLF001 - Its other constructor.
    return problem


def tail_measure(risk: Risk | None) -> Measure | None:
    if risk is None or not (measure := measure_of(risk)).aversion:
        return None
    if measure.kind != TAIL:
        raise InputError(f"The risk of a two-stage program must be jk.CVaR, alone or in jk.MeanRisk, not {risk!r}.")
    return measure
