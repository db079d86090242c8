"""The two-stage program that users write."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._types import Bounds, Sense
from jkengine.problems.model import Model, ProblemFront, sign_of
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.names import check_names
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.two_stage.arguments import Stage, read_program, variable_labels
from jkengine.problems.two_stage.roles import (
    METHODS,
    EnumeratedTruth,
    FirstStage,
    ProgramSolver,
    ScaledProgram,
    TotalCosts,
)
from jkengine.sampling.distributions import DistributionLike, as_distribution, law_of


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
        'lshaped' decomposes (Van Slyke and Wets 1969), and needs q and W fixed. 'extensive' takes anything.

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
    """What ``read_smps`` inferred."""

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
    ) -> None:
        scenarios = as_distribution("scenarios", scenarios)
        law, sign = law_of("scenarios", scenarios), sign_of(_checks.sense(sense))
        labels = None if names is None else (names,) if isinstance(names, str) else tuple(names)
        first, second = Stage(c, A, b, senses, bounds), Stage(q, W, h, recourse_senses, recourse_bounds)
        x_labels = variable_labels(first, T, labels)
        given = read_program(first, second, T, random, law, x_labels=x_labels, names=labels, offset=offset, sign=sign)
        checked = check_names(labels, len(given.c))
        aliases = tuple(map(str, x_labels or ())) if labels is None else ()
        self._lp = lp = ScaledProgram(given, law, sign)
        self.scenarios, self.method = scenarios, method
        model = Model(
            kind=type(self).__name__,
            sense=sense,
            decisions=FirstStage(checked, aliases, lp),
            scenarios=Scenarios(law),
            solver=ProgramSolver(lp),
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

    def __repr__(self) -> str:
        sizes = f"{len(self.names)} + {len(self._lp.program.q)}"
        return f"TwoStageLP({sizes} variables, {self.scenarios.dim} random entries)"
