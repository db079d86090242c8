"""A mean–variance portfolio as a layer, with the gradient of its weights: ``python -m benchmarks.layer``.

It needs qpax, and reports cvxpylayers if that is installed. Each is under ``jit`` and ``vmap`` in float64.
All run on one core, because qpax's batched factorisations can deadlock XLA's threads on a CPU.
"""

import importlib.util
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jkengine as jk
from benchmarks.timing import seconds
from jkengine.cli.bench.workloads import factor_market

AVERSION, SECTOR_LIMIT = 5.0, 0.2
SIZES = ((256, 250, 20), (64, 500, 100))


def _limits(assets: int, is_limited: bool) -> tuple[float, np.ndarray]:
    """The cap, and the members of a sector."""
    return (3 / assets, np.arange(assets)[None] % 3 == 0) if is_limited else (1.0, np.empty((0, assets)))


def ours(market: Any, assets: int, is_limited: bool) -> Callable[[Any], Any]:
    from scipy.optimize import LinearConstraint

    cap, sector = _limits(assets, is_limited)
    rows = [LinearConstraint(1.0 * sector, ub=SECTOR_LIMIT)] if is_limited else None
    problem = jk.Portfolio(market, risk=jk.MeanRisk(jk.Variance(), AVERSION), bounds=(0, cap), constraints=rows)
    return jax.vmap(lambda gross: jk.functional.solve(problem, gross).x)


def with_qpax(market: Any, assets: int, is_limited: bool) -> Callable[[Any], Any]:
    import qpax

    (cap, sector), identity = _limits(assets, is_limited), np.eye(assets)
    rows = np.vstack([-identity, *([identity, sector] if is_limited else [])])
    sides = np.concatenate([np.zeros(assets), np.full(assets, cap), [SECTOR_LIMIT]])[: len(rows)]

    def solve(gross: Any) -> Any:
        hessian, budget = 2 * AVERSION * jnp.cov(gross.T, bias=True), (jnp.ones((1, assets)), jnp.ones(1))
        return qpax.solve_qp_primal(hessian, 1 - gross.mean(axis=0), *budget, rows, sides, solver_tol=1e-9)

    return jax.vmap(solve)


def with_cvxpylayers(market: Any, assets: int, is_limited: bool) -> Callable[[Any], Any]:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    (cap, sector), x = _limits(assets, is_limited), cp.Variable(assets, nonneg=True)
    root, mean = cp.Parameter((assets, assets)), cp.Parameter(assets)
    limits = [cp.sum(x) == 1, *([x <= cap, sector @ x <= SECTOR_LIMIT] if is_limited else [])]
    program = cp.Problem(cp.Minimize(AVERSION * cp.sum_squares(root @ x) - mean @ x), limits)
    layer, factor = CvxpyLayer(program, [root, mean], [x]), jax.vmap(lambda gross: jnp.cov(gross.T, bias=True))
    return lambda batch: layer(jnp.linalg.cholesky(factor(batch), upper=True), batch.mean(axis=1) - 1)[0]


def main() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    makers = [ours, with_qpax, *[with_cvxpylayers] * bool(importlib.util.find_spec("cvxpylayers"))]
    print("| batch, rows, assets | limits | layer | ms | first call, s | weights off by |")
    for (batch, rows, assets), is_limited in ((size, limited) for size in SIZES for limited in (False, True)):
        market, weights = factor_market(assets).scenarios, []
        gross, direction = jnp.asarray(market.sample(batch * rows).reshape(batch, rows, -1)), np.cos(np.arange(assets))
        for make in makers:
            layer = make(market, assets, is_limited)

            def score(gross: Any, layer: Any = layer, direction: Any = direction) -> tuple[Any, Any]:
                return ((x := layer(gross)) @ direction).sum(), x

            train = jax.grad(score, has_aux=True)
            train = train if make is with_cvxpylayers else jax.jit(train)  # That one cannot be traced.
            first, later = (seconds(lambda: jax.block_until_ready(train(gross)), rounds) for rounds in (1, 3))  # noqa: B023
            weights.append(train(gross)[1])
            off = np.abs(weights[-1] - weights[0]).max()
            figures = f"{1e3 * later:.1f} | {first:.1f} | {off:.0e}"
            print(f"| {batch}, {rows}, {assets} | {is_limited} | {make.__name__} | {figures} |")


if __name__ == "__main__":
    main()
