"""One stage of a multistage program, as users write it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jkengine import _checks, _labels
from jkengine._errors import InputError, warn
from jkengine._front import Front
from jkengine._types import Bounds, Sense
from jkengine.problems.algebraic.linear import two_stage_program
from jkengine.problems.roles.names import check_names
from jkengine.problems.two_stage import arguments
from jkengine.sampling.distributions import DistributionLike, law_of
from jkengine.sampling.laws import Law
from jkengine.solvers.lp.program import TwoStageProgram

_LEFT_OUT = {
    "integer": "integer variables",
    "risk": "risk measures: it is risk-neutral",
    "cycl": "cycles: its horizon is finite",
    "markov": "Markov states. Make what the noise remembers a variable",
    "transition": "Markov states. Make what the noise remembers a variable",
}


def refuse_others(owner: str, keywords: Iterable[str]) -> None:
    for keyword in keywords:
        what = next((text for word, text in _LEFT_OUT.items() if word in keyword.lower()), None)
        raise InputError(f"{owner} has no {keyword!r}." + (f" A multistage program takes no {what}." if what else ""))


class StageData(NamedTuple):
    program: TwoStageProgram
    """Its x is what it reads of the stage before, and its y its own decision."""
    names: tuple[str, ...]
    """Empty for a variable that is not the user's."""
    previous: _labels.Labels | None
    """The names of x, if it has any."""
    law: Law | None
    sense: Sense | None = None
    """A model's. Its program is then a minimum already, and reads only the variables that it names."""


class Stage(Front[StageData]):
    """A stage pays c·x and meets T x_before + W x ~ h, once its own outcome is known.

    Parameters
    ----------
    c : array_like
        The cost of each variable.
    W, h : matrix and array_like
        The constraints and their right sides.
    T : matrix, optional
        With a column for each variable of the stage before. The first stage has none.
    senses : str or sequence of str
        '<=', '>=' or '=', for all rows or for each.
    bounds : (lower, upper)
        Each a number or a sequence.
    names : sequence of str, optional
        One for each variable.
    scenarios : distribution, optional
        Of this stage's outcome, which is independent of all others. The first stage has none.
    random : sequence of tuples
        The entry that each number of an outcome replaces: ('h', row), ('c', column), ('T', row, column) or
        ('W', row, column).
    **others
        Integers, risks and Markov states are refused by name.

    Raises
    ------
    InputError
        If shapes disagree.

    Examples
    --------
    The stock before, plus what is bought, less the stock now, meets a random demand:

    >>> demand = jk.Discrete([1, 3], [0.5, 0.5])
    >>> jk.Stage([2, 0], [[1, -1]], [0], T=[[0, 1]], senses="=", scenarios=demand, random=[("h", 0)]).names
    ('x0', 'x1')
    """

    def __init__(
        self,
        c: ArrayLike,
        W: ArrayLike,
        h: ArrayLike,
        *,
        T: ArrayLike | None = None,
        senses: str | Sequence[str] = ">=",
        bounds: Bounds = (0.0, np.inf),
        names: Iterable[str] | None = None,
        scenarios: DistributionLike | None = None,
        random: Iterable[Sequence[str | int]] = (),
        **others: Any,
    ) -> None:
        refuse_others("Stage", others)
        law, names = (
            None if scenarios is None else law_of("scenarios", scenarios),
            None if names is None else tuple(names),
        )
        pair, doubts = _checks.lower_and_upper("bounds", bounds)
        columns = arguments.variable_labels(arguments.Given(c, W, h, senses, pair, None), None, names)
        rows, costs = _labels.first_labels((h, 0), (W, 0), (T, 0)), arguments.vector_of("c", c, columns)
        if h is None or not np.size(h):  # The solvers need a row.
            W, h, T, senses = np.zeros((1, len(costs))), [0], None, ">="
        sides = arguments.vector_of("h", h, rows)
        shape = (
            len(sides),
            0 if T is None else np.shape(T)[-1] if sparse.issparse(T) else _checks.floats("T", T).shape[-1],
        )
        arrays = {"h": sides, "c": costs, "t": sparse.csc_array(shape)}
        arrays["w"] = arguments.matrix_of("W", W, (len(sides), len(costs)), rows, columns)
        if T is not None:
            arrays["t"] = arguments.matrix_of("T", T, shape, rows, None)
        listed = _labels.aligned("random", random, None if law is None else law.labels)
        entries = arguments.random_entries(listed, arrays, dim := 0 if law is None else law.dim)
        program = TwoStageProgram(
            offset=0.0, c=np.zeros(shape[1]), a=sparse.csc_array((0, shape[1])), row_bounds=np.empty((2, 0)),
            x_bounds=np.empty((2, 0)), x_steps=np.zeros(shape[1]), y_steps=0 * costs, scenario_units=np.ones(dim),
            q=arrays["c"], w=arrays["w"], t=arrays["t"], h=arrays["h"],
            slack_bounds=arguments.slack_bounds_of("senses", _labels.aligned("senses", senses, rows), len(sides)),
            y_bounds=arguments.bounds_of("bounds", pair, 0 * costs, columns),
            random={"q" if name == "c" else name: places for name, places in entries.items()},
            row_names=tuple(map(str, rows or range(len(sides)))),
        )  # fmt: skip
        warn(doubts)
        labels = names or _labels.first_labels((c, 0), (W, 1))
        self._take(StageData(program, check_names(labels, len(costs)), _labels.named_labels(T, 1), law))

    def _take(self, data: StageData) -> None:
        super().__init__(data)
        self.names = tuple(filter(None, data.names))

    @classmethod
    def from_model(
        cls, model: Any, *, previous: Mapping[Any, Any] | None = None, random: Sequence[Any] = (),
        scenarios: DistributionLike | None = None,
    ) -> "Stage":  # fmt: skip
        """A stage from a linear model in Pyomo or CVXPY, which is left as it was.

        Parameters
        ----------
        model : ConcreteModel or cvxpy.Problem
            One model may serve for many stages.
        previous : dict, optional
            From each parameter that stands for a variable of the stage before, to that variable. Pyomo's scalar
            parameters cannot be keys, so a list of pairs will do too.
        random : list of parameters
            An outcome's numbers fill these in order. Other parameters keep their values.
        scenarios : distribution, optional
            Of the outcome.

        Returns
        -------
        Stage

        Examples
        --------
        >>> import cvxpy as cp
        >>> stock, before = cp.Variable(name="stock", nonneg=True), cp.Parameter()
        >>> jk.Stage.from_model(cp.Problem(cp.Minimize(cp.abs(stock - before))), previous={before: stock}).names
        ('stock',)
        """
        if type(model).__module__.startswith("cvxpy"):
            from jkengine.problems.algebraic.cvxpy_reader import read
        elif hasattr(model, "component_objects"):
            from jkengine.problems.algebraic.pyomo_reader import read  # type: ignore[assignment]
        else:
            raise InputError(f"model must be a Pyomo ConcreteModel or a cvxpy.Problem, not {model!r:.60}.")
        law = None if scenarios is None else law_of("scenarios", scenarios)
        pairs = list(previous.items() if isinstance(previous, Mapping) else previous or ())
        reading = read(model, [], random, law, pairs)
        if reading.is_integer.any():
            name = reading.names[reading.is_integer.argmax()]
            raise InputError(f"{name} is an integer variable, and a multistage program takes none.")
        if not reading.form.is_linear:
            raise InputError("This stage's model is not linear, and a multistage program must be.")
        program, count = two_stage_program(reading, reading.form.is_shared, True), reading.form.is_shared.sum()
        stage, names = cls.__new__(cls), (*reading.names[count:], "")[: len(program.q)]
        check_names(list(filter(None, names)), sum(map(bool, names)))
        stage._take(StageData(program, names, reading.names[:count], law, reading.sense))  # noqa: SLF001
        return stage

    def __repr__(self) -> str:
        return f"Stage({len(self.names)} variables, {len(self._inner.program.h)} constraints)"
