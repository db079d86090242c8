"""What one would do without jkengine. Scenarios are drawn and models are built before the clock starts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jkengine._types import Array, Floats, ScenarioBatch
from jkengine.cli.bench.workloads import CVAR_LEVEL, plant_arrays, power_utility
from jkengine.compute.threads import thread_count, worker_threads
from jkengine.solvers import highs

Prepared = Callable[[], Floats]
"""Solves every subsample, and returns the whole samples' optimal values."""
_TOLERANCES = {"float64": 1e-9, "float32": 2e-7}
_USUAL = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
_FIRST_STEP, _MOST_STEPS = 300.0, 1000


def plain_vmap(utility: Callable[[Array, Array], Array], tolerance: float) -> Callable[[Array], tuple[Array, Array]]:
    """The weights and value of each sample in a batch, by spectral steps over optax's projection."""
    import jax
    import optax

    def solve(rows: Array) -> tuple[Array, Array]:
        gradient = jax.grad(lambda x: utility(x, rows))

        def is_unfinished(state: tuple[Array, ...]) -> Array:
            x, slope, _, count = state
            return (slope.max() - slope @ x > tolerance) & (count < _MOST_STEPS)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, slope, length, count = state
            new_x = optax.projections.projection_simplex(x + length * (slope - slope.max()))
            new_slope, move = gradient(new_x), new_x - x
            length = move @ move / jax.numpy.maximum(move @ (slope - new_slope), 1e-30)
            return new_x, new_slope, length.clip(1e-3, 1e7), count + 1

        start = jax.numpy.full(rows.shape[1], 1 / rows.shape[1], rows.dtype)
        best = jax.lax.while_loop(is_unfinished, step, (start, gradient(start), _FIRST_STEP, 0))[0]
        return best, utility(best, rows)

    return jax.jit(jax.vmap(solve))


def _levels(samples: ScenarioBatch) -> list[ScenarioBatch]:
    return [samples.reshape(parts * len(samples), -1, samples.shape[2]) for parts in (1, 2, 4)]


def _by_vmap(dtype: str) -> Callable[[ScenarioBatch], Prepared]:
    import jax

    from jkengine.compute.jax_scope import scope
    from jkengine.compute.jax_versions import enable_x64

    solve = plain_vmap(lambda x, rows: power_utility(x, rows.T).mean(), _TOLERANCES[dtype])

    def prepared(samples: ScenarioBatch) -> Prepared:
        with scope():
            levels = _levels(jax.block_until_ready(jax.device_put(samples.astype(dtype))))

        def run() -> Floats:
            with scope(), enable_x64(dtype == "float64"):
                return np.asarray(jax.block_until_ready([solve(level)[1] for level in levels])[0])

        return run

    return prepared


def least_cvar(returns: Floats, level: float = CVAR_LEVEL) -> Any:
    """The dual form, which HiGHS solves soonest: max t with t + rᵀp ≤ 0 for each asset, over chances p in the tail."""
    n, assets = returns.shape
    matrix = np.block([[returns.T, np.ones((assets, 1))], [np.ones(n), 0]])
    bounds = np.array([[*np.zeros(n), -np.inf], [*np.full(n, 1 / (n * (1 - level))), np.inf]])
    sides = np.array([[*np.full(assets, -np.inf), 1], [*np.zeros(assets), 1]])
    return highs.load(np.append(np.zeros(n), -1), matrix, bounds, sides, presolve="off")


def _extensive_form(demands: Floats) -> Any:
    n, plants = demands.shape
    c, q, t, w = plant_arrays(plants)
    costs, least = np.concatenate([c, np.tile(q / n, n)]), np.hstack([np.zeros_like(demands), demands]).ravel()
    matrix = sparse.hstack([sparse.kron(np.ones((n, 1)), t, "csc"), sparse.kron(sparse.eye_array(n), w, "csc")])
    bounds, sides = (np.array([lower, np.full(len(lower), np.inf)]) for lower in (np.zeros_like(costs), least))
    return highs.load(costs, matrix, bounds, sides, **_USUAL)


def _by_highs(model_of: Callable[[Floats], Any]) -> Callable[[ScenarioBatch], Prepared]:
    def prepared(samples: ScenarioBatch) -> Prepared:
        models = [model_of(rows) for level in _levels(samples) for rows in level]

        def run() -> Floats:
            with worker_threads(thread_count()) as pool:
                list(pool.map(highs.solve, models))
            return np.array([model.getObjectiveValue() for model in models[: len(samples)]])

        return run

    return prepared


def baseline_for(name: str, dtype: str) -> tuple[str, Callable[[ScenarioBatch], Prepared]]:
    """Its name, and what prepares it for a batch of samples."""
    if name == "program":
        return "HiGHS", _by_highs(_extensive_form)
    if name == "cvar":
        return "HiGHS", _by_highs(lambda gross: least_cvar(gross - 1))
    return "plain vmap", _by_vmap(dtype)
