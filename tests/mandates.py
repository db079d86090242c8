"""Random portfolios with risks and constraints, and the same ones written for CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import LinearConstraint

import jkengine as jk

RISKS = {
    "cvar": jk.CVaR(0.9),
    "variance": jk.Variance(),
    "deviation": jk.StandardDeviation(),
    "shortfall": jk.Shortfall(0.001, 1),
    "squared": jk.Shortfall(),
    "entropic": jk.Entropic(8),
}
AIMS = [*RISKS, "log", "crra", "exponential"]
LIMITS = ["cap", "short", "groups", "matrix", "equality", "costs", "turnover", "leverage", "min_return", "penalty"]
TOLERANCES = {
    "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
    "HIGHS": {"mip_rel_gap": 1e-8, "mip_abs_gap": 1e-8, "mip_feasibility_tolerance": 1e-9},
    "SCIP": {},
}
QUIRKS = ["", "twins", "cash", "ties", "few"]


def market(rng, n, d, volatility=0.05, quirk=""):
    """Net returns with Student's t tails and three factors."""
    loadings = np.array([0.7, 0, 0]) + 0.3 * rng.standard_normal((d, 3))
    n = max(4, d // 2) if quirk == "few" else n
    shocks = (rng.standard_normal((n, 3)) @ loadings.T + 0.6 * rng.standard_normal((n, d))) / np.sqrt(
        rng.chisquare(5, (n, 1)) / 3
    )
    returns = np.expm1(np.clip(volatility * (rng.uniform(0.5, 1.5, d) * shocks + rng.uniform(0, 0.3, d)), -2, 2))
    returns[0] = -np.abs(returns[0]).clip(max=0.5)  # A column with no loss could pass for prices.
    if quirk == "twins":
        returns[:, -1] = returns[:, 0]
    if quirk == "cash":
        returns[:, -1] = rng.choice([0, 0.02]) * volatility
    if quirk == "ties":
        returns = (np.round(2 * returns / volatility) * volatility / 2).clip(min=-0.9)[rng.integers(n // 2, size=n)]
    return returns


def aim(rng, name, volatility):
    if name not in RISKS:
        return {"utility": {"log": jk.Log(), "crra": jk.CRRA(6), "exponential": jk.Exponential(5)}[name]}
    risk = jk.CVaR(rng.choice([0.5, 0.9, 0.95, 0.99])) if name == "cvar" else RISKS[name]
    aversion = rng.choice([0.1, 2]) / (volatility if name in ("variance", "squared") else 1)
    return {"risk": jk.MeanRisk(risk, aversion) if rng.random() < 0.5 else risk}


def limits(rng, returns, chosen):
    """Arguments under which a random portfolio is feasible, and their rows as (A, lower, upper)."""
    d, volatility = returns.shape[1], returns.std()
    inside, held = rng.dirichlet(np.full(d, 5.0)), rng.dirichlet(np.ones(d)) * (rng.random(d) < 0.7)
    options, rows = (
        {"bounds": (-0.5 * bool({"short", "leverage"} & set(chosen)), 1.3 * inside.max() if "cap" in chosen else 1.0)},
        [],
    )
    options["constraints"], odd = [], np.arange(d) % 2
    if "groups" in chosen:
        options["groups"] = {f"x{j}": ["Odd" if odd[j] else "Even one", "All"] for j in range(d)}
        ratio = float(0.9 * (odd @ inside) / (1 - odd @ inside))
        options["constraints"] += [f"Odd <= {float(odd @ inside) + 0.02!r}", f"Odd >= {ratio!r} * Even one", "All <= 1"]
        rows += [(odd, -np.inf, odd @ inside + 0.02), (odd - ratio * (1 - odd), 0, np.inf)]
    if "matrix" in chosen:
        matrix = rng.standard_normal((3, d)) * [[1], [100], [0.01]]
        sides = matrix @ inside + np.array([[-0.02, -np.inf, -0.001], [0.02, 1, np.inf]])
        options["constraints"].append(LinearConstraint(matrix, *sides))
        rows += list(zip(matrix, *sides, strict=True))
    if "equality" in chosen:
        options["constraints"].append(f"x0 + x1 == {float(inside[0] + inside[1])!r}")
        rows.append((np.arange(d) < 2, inside[:2].sum(), inside[:2].sum()))
    if {"costs", "turnover"} & set(chosen):
        options["previous"] = held
    if "costs" in chosen:
        options["costs"] = rng.uniform(0, 0.1, d) * volatility
    if "turnover" in chosen:
        options["turnover"] = np.abs(inside - held).sum() + 0.01
    if "leverage" in chosen:
        options["leverage"] = rng.choice([1.0, 1.6])
    if "min_return" in chosen:
        options["min_return"] = (
            returns.mean(axis=0) @ inside - np.sum(options.get("costs", 0) * np.abs(inside - held)) - 1e-3 * volatility
        )
    if "penalty" in chosen:
        options |= {"target": rng.dirichlet(np.ones(d)), "penalty": 0.3 * volatility}
    return options, rows


def cvxpy_optimum(returns, options, rows, solver="CLARABEL"):
    """The optimal value and weights, from the textbook forms. Limits on assets need an integer solver."""
    n, d = returns.shape
    x, size = cp.Variable(d), returns.std()
    trades = cp.abs(x - options.get("previous", 0))
    (low, high), active = options["bounds"], x - options.get("benchmark", 0)
    gains = returns @ active - (np.broadcast_to(options["costs"], d) @ trades if "costs" in options else 0)
    constraints = [cp.sum(x) == options.get("budget", 1), x >= low, x <= high]
    if {"max_assets", "min_position"} & set(options):
        long, least = cp.Variable(d, boolean=True), options.get("min_position", 0)
        short = cp.Variable(d, boolean=True) if low < 0 and least else np.zeros(d) if least else long
        held = long + short if least else long
        constraints += [x <= high * long - least * short, x >= least * long + low * short, held <= 1]
        constraints += [cp.sum(held) <= options.get("max_assets", d)]
    for row, lower, upper in rows:
        constraints += [row @ x >= lower] * bool(np.isfinite(lower)) + [row @ x <= upper] * bool(np.isfinite(upper))
    constraints += [cp.sum(trades) <= options["turnover"]] if "turnover" in options else []
    constraints += [cp.norm1(x) <= options["leverage"]] if "leverage" in options else []
    constraints += [cp.sum(gains) / n / size >= options["min_return"] / size] if "min_return" in options else []
    centred = (returns - returns.mean(axis=0)) @ active

    def risk_of(risk):
        match risk:
            case jk.MeanRisk():
                return -cp.sum(gains) / n + risk.aversion * risk_of(risk.risk)
            case jk.CVaR():
                u = cp.Variable()
                return u + cp.sum(cp.pos(-gains - u)) / (n * (1 - risk.alpha))
            case jk.Variance():
                return cp.sum_squares(centred / size) * size**2 / n
            case jk.StandardDeviation():
                return cp.norm2(centred) / np.sqrt(n)
            case jk.Shortfall(power=1):
                return cp.sum(cp.pos(risk.target - gains)) / n
            case jk.Shortfall():
                return cp.sum(cp.pos((risk.target - gains) / size) ** risk.power) * size**risk.power / n
            case jk.Entropic():
                return (cp.log_sum_exp(-risk.aversion * gains) - np.log(n)) / risk.aversion
            case jk.Log():
                return -cp.sum(cp.log(1 + gains)) / n
            case jk.CRRA(risk_aversion=a):
                return cp.sum(cp.power(1 + gains, 1 - a)) / (n * (a - 1))
        return cp.sum(cp.exp(-risk.risk_aversion * gains)) * np.exp(-risk.risk_aversion) / n

    objective = risk_of(options.get("risk") or options["utility"])
    if "penalty" in options:
        objective += options["penalty"] * cp.sum_squares(x - options["target"])
    problem = cp.Problem(cp.Minimize(objective / size), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver, **TOLERANCES[solver])
    return -problem.value * size, x.value, problem.status == "optimal"


def random_case(seed, name=None, d=None, n=None):
    rng = np.random.default_rng(seed)
    name, volatility = name or rng.choice(AIMS), rng.choice([0.005, 0.05, 0.25])
    returns = market(
        rng, n or rng.choice([30, 150, 400]), d or rng.choice([2, 3, 8, 25]), volatility, rng.choice(QUIRKS)
    )
    options, rows = limits(rng, returns, rng.choice(LIMITS, rng.choice([0, 1, 1, 3, 10]), replace=False))
    return returns, options | aim(rng, name, volatility), rows
