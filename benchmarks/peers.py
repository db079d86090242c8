"""The portfolio's sampled problem in other solvers. Each builds its model once for a size."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jkengine._types import Floats
from jkengine.cli.bench import baselines

Solver = Callable[[Floats], Floats]
GAMMA = 0.2


def gradient(problem: Any, rows: Floats, x: Floats) -> Floats:
    return GAMMA * (rows @ x) ** (GAMMA - 1) @ rows / len(rows) - 2 * problem.penalty * (x - _target(problem))


def certificate(problem: Any, rows: Floats, x: Floats) -> float:
    """The Frank–Wolfe gap, at the peer's answer made feasible."""
    x = x.clip(min=0) / x.clip(min=0).sum()
    slopes = gradient(problem, rows, x)
    return float(slopes.max() - slopes @ x)


def _target(problem: Any) -> Floats:
    return np.zeros(len(problem.names)) if problem.target is None else problem.target


def slsqp(problem: Any, n: int) -> Solver:
    d, target, scale = len(problem.names), _target(problem), 1e3  # Unit curvature, which SLSQP's start assumes.
    options = {"bounds": [(0, 1)] * d, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}}

    def solve(rows: Floats) -> Floats:
        net = rows - 1

        def loss(x: Floats) -> tuple[float, Floats]:
            wealth = 1 + net @ x
            utility = wealth**GAMMA
            value = utility.mean() - 1 - problem.penalty * ((x - target) ** 2).sum()
            return -scale * value, -scale * (GAMMA * (utility / wealth) @ net / n - 2 * problem.penalty * (x - target))

        return optimize.minimize(
            loss, np.full(d, 1 / d), jac=True, method="SLSQP", options={"ftol": 1e-12, "maxiter": 500}, **options
        ).x

    return solve


def ipopt(problem: Any, n: int) -> Solver:
    import casadi

    d, scale = len(problem.names), 1e3
    x = casadi.MX.sym("x", d)
    rows = casadi.MX.sym("rows", n * d)
    weight = casadi.MX.sym("s")
    multiplier = casadi.MX.sym("l")
    table = casadi.reshape(rows, n, d)
    wealth = table @ x
    loss = -scale * (casadi.sum1(wealth**GAMMA) / n - 1 - problem.penalty * casadi.sumsqr(x - _target(problem)))
    curvature = GAMMA * (1 - GAMMA) * wealth ** (GAMMA - 2) / n
    hessian = (
        scale * weight * (table.T @ (casadi.repmat(curvature, 1, d) * table) + 2 * problem.penalty * casadi.MX.eye(d))
    )
    options = {
        "hess_lag": casadi.Function("hessian", [x, rows, weight, multiplier], [casadi.triu(hessian)]),
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8, "mu_strategy": "adaptive", "jac_c_constant": "yes"},
    }
    solver = casadi.nlpsol("portfolio", "ipopt", {"x": x, "p": rows, "f": loss, "g": casadi.sum1(x)}, options)
    return lambda sample: np.ravel(solver(x0=np.full(d, 1 / d), p=sample.ravel(order="F"), lbx=0, lbg=1, ubg=1)["x"])


def clarabel(problem: Any, n: int) -> Solver:
    import cvxpy as cp

    d = len(problem.names)
    x, utility = cp.Variable(d, nonneg=True), cp.Variable(n)

    def model(rows: Any) -> Any:
        penalty = problem.penalty * cp.sum_squares(x - _target(problem)) if problem.penalty else 0
        cones = cp.PowCone3D(rows @ x, np.ones(n), utility, GAMMA)
        return cp.Problem(cp.Maximize(cp.sum(utility) - n * penalty), [cp.sum(x) == 1, cones])

    # A parameter saves rebuilding, but past this size compiling it takes more memory than there is.
    rows = cp.Parameter((n, d))
    compiled = model(rows) if n * d <= 10_000 else None

    def solve(sample: Floats) -> Floats:
        rows.value = sample
        # Clarabel's default step stalls on many power cones.
        (compiled or model(sample)).solve(solver=cp.CLARABEL, max_step_fraction=0.9, accept_unknown=True)
        return np.array(x.value)

    return solve


def plain_vmap(problem: Any) -> Callable[[Floats], Any]:
    """Needs float64."""

    def utility(x: Any, rows: Any) -> Any:
        return ((rows @ x) ** GAMMA).mean() - problem.penalty * ((x - _target(problem)) ** 2).sum()

    solve = baselines.plain_vmap(utility, 1e-9)
    return lambda batch: solve(batch)[0]
