"""Problems from CVXPY."""

from collections.abc import Sequence
from typing import Any

from jkengine._front import inner_of
from jkengine.problems.algebraic.convex import ConvexProgram
from jkengine.problems.algebraic.problem import problem_of, require_extra
from jkengine.problems.risks import Risk
from jkengine.problems.two_stage.front import TwoStageLP
from jkengine.sampling.distributions import DistributionLike, as_distribution


def from_cvxpy(
    model: Any, *, first_stage: Sequence[Any], random: Sequence[Any], scenarios: DistributionLike,
    risk: Risk | None = None,
) -> TwoStageLP | ConvexProgram:  # fmt: skip
    """A problem from one scenario's CVXPY model and the distribution of its parameters.

    Parameters
    ----------
    model : cvxpy.Problem
        It must be convex by CVXPY's rules, and may have integer variables if it is linear. It is left as it was.
    first_stage : list of cvxpy.Variable
        What is decided before the scenario is known. Every other variable is decided afterwards.
    random : list of cvxpy.Parameter
        A scenario's numbers fill these in order, a matrix row by row. Other parameters keep their values.
    scenarios : distribution
        If it has labels such as 'demand[2]', they are matched to the parameters by name.
    risk : CVaR or MeanRisk of it, optional
        Optimise this measure of the objective, in place of its mean.

    Returns
    -------
    problem
        A ``TwoStageLP`` if CVXPY reduces the model to a linear one, and otherwise one that Clarabel solves. Its
        ``names`` are the first stage's, such as 'stock[0]'.

    Raises
    ------
    InputError
        If the model is not convex, a first-stage constraint is random, a parameter has no value, or the
        distribution has the wrong size. It names the culprit.

    Examples
    --------
    >>> import cvxpy as cp
    >>> stock, demand = cp.Variable(name="stock"), cp.Parameter()
    >>> model = cp.Problem(cp.Minimize(stock + 3 * cp.pos(demand - stock)))
    >>> law = jk.Discrete([10, 20, 30], [0.3, 0.4, 0.3])
    >>> jk.exact(jk.from_cvxpy(model, first_stage=[stock], random=[demand], scenarios=law)).x
    array([20.])
    """
    require_extra("from_cvxpy", "cvxpy")
    from jkengine.problems.algebraic.cvxpy_reader import read

    scenarios = as_distribution("scenarios", scenarios)
    return problem_of(read(model, first_stage, random, inner_of(scenarios), [], risk is None), scenarios, risk)
