"""The true problem, where it can be solved."""

from typing import Any

from jkengine._errors import warn
from jkengine.engine.levels import guarantee_of, unconverged_doubt
from jkengine.engine.solve import Solution
from jkengine.problems.model import Model, require_problem


def exact(problem: Model) -> Solution:
    """Solve the true problem, over its finite support or by quadrature; ``method`` says which."""
    best = require_problem(problem)._exact()
    doubts = [*problem._doubts, *([] if best.converged else [unconverged_doubt(problem, 1, 1, best.certificate)])]
    return Solution(
        best.x,
        problem.names,
        best.value,
        best.certificate,
        best.converged,
        best.method,
        guarantee_of(problem, int(not best.converged), 1),
        tuple(problem._remarks(best.x[None])),
        warn(doubts),
    )


def exact_gap(problem: Model, candidate: Any) -> float:
    """How far the candidate's true value is from the true optimum. Never negative."""
    x = require_problem(problem)._admit("candidate", candidate)[0]
    best = exact(problem).value
    return max(0.0, problem._sign * (problem._exact_value(x) - best))
