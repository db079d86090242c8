"""The true problem, where it can be solved."""

from jkengine._docstrings import with_shared_arguments
from jkengine._errors import warn
from jkengine._progress import wanting_progress
from jkengine._types import Decision
from jkengine.engine.assurance import guarantee_of, unconverged_doubt
from jkengine.engine.solve import Solution
from jkengine.problems.model import ProblemFront, model_of


@with_shared_arguments
def exact(problem: ProblemFront, *, progress: bool = False) -> Solution:
    """Solve the true problem: over its finite support, in closed form, or by quadrature.

    Parameters
    ----------
    {problem}
    {progress}

    Returns
    -------
    Solution
        ``x``, ``value`` and its ``certificate``. ``method`` says how the expectation was computed.

    Raises
    ------
    InputError
        If the distribution has too many scenarios or dimensions for that.

    Examples
    --------
    >>> round(jk.exact(jk.examples.farmer()).value)
    -108390
    """
    model = model_of(problem)
    with wanting_progress(progress):
        best = model.require_truth().optimum()
    doubts = [*model.doubts, *([] if best.converged else [unconverged_doubt(model, 1, 1, best.certificate)])]
    return Solution(
        x=model.decisions.visible(best.x),
        names=model.decisions.names,
        value=best.value,
        certificate=best.certificate,
        converged=best.converged,
        method=best.method,
        guarantee=guarantee_of(model, int(not best.converged), 1),
        notes=tuple(model.decisions.remarks(best.x[None])),
        warnings=warn(doubts),
        binding=model.decisions.binding(best.x[None]),
    )


@with_shared_arguments
def exact_gap(problem: ProblemFront, candidate: Decision, *, progress: bool = False) -> float:
    """How far the candidate's true value is from the true optimum.

    Parameters
    ----------
    {problem}
    candidate : array_like, dict, Series, Solution or 'equal'
        The decision to judge.
    {progress}

    Returns
    -------
    float
        In the objective's units, and never negative.

    Raises
    ------
    InputError
        If the candidate is infeasible, or ``exact`` cannot solve the problem.

    Examples
    --------
    The farmer who plans for the mean yield loses the textbook's 1150:

    >>> round(jk.exact_gap(jk.examples.farmer(), [120, 80, 300]))
    1150
    """
    model = model_of(problem)
    x = model.decisions.admit("candidate", candidate)[0]
    with wanting_progress(progress):
        best = exact(problem).value
        return max(0.0, model.sign * (model.require_truth().value(x) - best))
