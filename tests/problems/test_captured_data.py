"""What a user's function captures is part of what it computes, and stays the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkengine as jk
from jkengine.compute import user_function
from jkengine.compute.user_function import UserFunction
from tests.helpers import run_python


def jitted(data):
    return jax.jit(lambda x: ((x - data) ** 2).sum())


def in_a_branch_of_a_loop(data):
    return lambda x: jax.lax.fori_loop(0, 2, lambda i, s: jax.lax.cond(i > 0, jitted(data), jnp.sum, x + s), 0.0)


def in_a_derivative(data):
    function = jax.custom_jvp(lambda x: (x**2).sum())
    function.defjvp(lambda primals, tangents: (function(*primals), (data * tangents[0]).sum()))
    return function


def in_a_callback(data):
    return lambda x: jax.pure_callback(lambda x: data @ x, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize("make", [jitted, in_a_branch_of_a_loop, in_a_derivative, in_a_callback])
@pytest.mark.parametrize("convert", [np.array, jnp.asarray])
def test_a_helper_with_other_data_is_another_function(make, convert):
    def function(x):
        return helper(x)

    data, known = np.arange(5000.0), []
    for change in (0, 0, 1):
        helper = make(convert(data + change * (data == 2500)))
        known.append(UserFunction(function, data))
    assert known[1] != known[2] and (known[0] == known[1] or make is in_a_callback)


@pytest.mark.slow
def test_a_rebuilt_helper_is_solved_with_its_own_data(tmp_path):
    def objective(x, xi):
        return helper(x + xi)

    def statistic(rows):
        return helper(rows.mean(axis=0))

    noise, study = jk.Discrete([[0.0, 0.0]], [1]), {"grid": {"n": 8, "m": 2}, "repetitions": 1, "out": tmp_path}
    for centre, gap in (([1.0, 2.0], 0), ([5.0, 7.0], 41)):
        helper = jitted(np.array(centre))
        problem = jk.Problem(objective, noise, jk.Box(-10, [10, 10]))
        assert jk.gap(problem, [1, 2], n=8, m=2).upper == pytest.approx(gap, abs=1e-8)
        assert jk.jackknife(statistic, np.tile([1.0, 2.0], (4, 1))).estimate == pytest.approx(gap)
        if not gap:
            jk.sweep(problem, [1, 2], **study)
    with pytest.raises(jk.InputError, match="different problem"):
        jk.sweep(problem, [1, 2], **study)


@pytest.mark.slow
def test_a_sweep_notices_a_constant_that_only_a_rare_scenario_meets(tmp_path):
    def sweep(penalty):
        helper = jax.jit(lambda x, xi: (x[0] - 1) ** 2 + xi[0] * np.array([penalty, 0]) @ x)
        problem = jk.Problem(lambda x, xi: helper(x, xi), jk.Discrete([0, 1], [1 - 1e-6, 1e-6]), jk.Box(0, [2, 2]))
        return jk.sweep(problem, grid={"n": 8, "m": 2}, repetitions=1, out=tmp_path, truth=0)

    assert sweep(1e6).cells.equals(sweep(1e6).cells)
    with pytest.raises(jk.InputError, match="different problem"):
        sweep(2e6)


def test_a_sweep_notices_a_change_in_a_tiny_unit(tmp_path):
    def sweep(cost, candidate):
        problem = jk.TwoStageLP([1, cost], [3], [[1, 1e-12]], [[1]], [0], jk.Discrete([1, 2], [0.5, 0.5]), [("h", 0)])
        jk.sweep(problem, candidate, grid={"n": 8, "m": 2}, repetitions=1, out=tmp_path)

    sweep(1e-12, [2, 1e9])
    with pytest.raises(jk.InputError, match="different problem"):
        sweep(2e-12, [2, 1e9])
    with pytest.raises(jk.InputError, match="different candidate"):
        sweep(1e-12, [3, 1e9])


@pytest.mark.slow
@pytest.mark.parametrize("order", ["ours, theirs", "theirs, ours"])
def test_a_captured_array_serves_both_precisions(order):
    run_python(
        f"""
import jax, jax.numpy as jnp, numpy as np, jkengine as jk
centre = np.array([1.1, 2.2])
helper = jax.jit(lambda x: centre @ x)

def f(x, xi):
    return ((x - centre * xi) ** 2).sum() + helper(x)

def theirs():
    gradient = jax.jit(jax.grad(f))(jnp.zeros(2), jnp.ones(2))
    assert gradient.dtype == "float32" and np.allclose(gradient, -centre)

def ours():
    problem = jk.Problem(f, jk.Discrete([[1, 1]], [1]), jk.Box(-5, [5, 5]))
    assert abs(jk.solve(problem, n=4).value - 0.75 * centre @ centre) < 1e-12
    assert abs(jk.evaluate(jax.vmap(helper), problem.scenarios, n=2).estimate - 3.3) < 1e-14

for step in 2 * [{order}]:
    step()
"""
    )


def test_where_jax_cannot_be_mended_the_error_names_the_way_out(monkeypatch):
    monkeypatch.setattr(user_function, "captured_arrays_are_safe", lambda: False)
    with pytest.raises(jk.InputError, match="parameters="):
        jk.Problem(lambda x, xi: np.ones(2) @ x, jk.Normal(0, 1), jk.Box(0, [1, 1]))
