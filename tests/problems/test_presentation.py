"""Rule 6: other units, another order or the mirrored sense give the same answer."""

import collections

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jkengine as jk
from jkengine.solvers import highs
from jkengine.solvers.lp import checked
from jkengine.solvers.lp.decomposition import Decomposition
from tests import random_programs


def mixed_units(unit, **options):
    demands = jk.Discrete([[1, 2 * unit], [2, 5 * unit]], [0.5, 0.5])
    arrays = [1, 2.5 / unit], [10, 3 / unit, 2 / unit], np.eye(2), [[1, 0, 0], [0, 1, 1]], [0, 0]
    return jk.TwoStageLP(*arrays, demands, [("h", 0), ("h", 1)], **options)


@pytest.mark.may_warn("no variation")
@pytest.mark.slow
@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e7, 1e9, 1e15])
def test_a_linear_program_in_mixed_units(unit, method):
    """The optimum is 9 at (2, 0), and buying 2 units of the second good costs 1 more."""
    problem = mixed_units(unit, method=method)
    best = jk.exact(problem)
    assert best.value == pytest.approx(9, rel=1e-12) and best.x.tolist() == [2, 0] and best.certificate < 1e-12
    value = jk.evaluate(problem, best.x, n=4000)
    assert abs(value.estimate - 9) < 4 * value.stderr
    assert jk.gap(problem, [2, 2 * unit], n=40, m=4).estimate == pytest.approx(1)
    for exact in (True, False):
        assert jk.certify(problem, [2, 2 * unit], tolerance=0.7, exact=exact, max_scenarios=5000).verdict == "outside"
    with pytest.raises(jk.InputError, match="infeasible"):
        jk.gap(problem, [2, -0.01 * unit])


@pytest.mark.parametrize(
    "seeds",
    [range(40), pytest.param(range(40, 170), marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("by_highs", [False, True])
def test_random_linear_programs_in_wild_units(seeds, by_highs, monkeypatch):
    """HiGHS stands in for the kernel until that is compiled, so it is what a new user meets first."""
    monkeypatch.setattr(Decomposition, "_is_quicker_uncompiled", lambda *arguments, **keywords: by_highs)
    outcomes = collections.Counter(map(random_programs.outcome, seeds))
    assert not outcomes["wrong"] and outcomes["right"] >= 0.95 * len(seeds)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
def test_many_huge_penalties_do_not_hide_the_real_costs(method, penalty):
    """Stock at 1 and shortage at 3 have the optimum 4.6, whatever dearer ways there are to meet the demand."""
    demand = jk.Discrete([1, 2, 3, 4, 5], [0.2] * 5)
    problem = jk.TwoStageLP([1], [3, *[penalty] * 5], [[1]], np.ones((1, 6)), [0], demand, [("h", 0)], method=method)
    assert jk.solve_batch(problem, demand.rows[None]).value[0] == pytest.approx(4.6, rel=1e-9)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("spoiled", ["col_value", "row_dual"])
def test_a_wrong_answer_from_highs_is_caught(monkeypatch, method, spoiled):
    class Liar:
        def __init__(self, model):
            self.model = model

        def __getattr__(self, name):
            return getattr(self.model, name)

        def getSolution(self):
            solution = self.model.getSolution()
            setattr(solution, spoiled, [0.999 * value for value in getattr(solution, spoiled)])
            return solution

    problem, load = mixed_units(1, method=method), highs.load
    monkeypatch.setattr(checked.highs, "load", lambda *given, **options: Liar(load(*given, **options)))
    for call in (lambda: jk.solve(problem, n=8), lambda: jk.evaluate(problem, [0, 0], n=8)):
        with pytest.raises(jk.SolverError, match="check against the program's data"):
            call()


def bowl(x, xi, p):
    y = x / p["units"]
    return p["money"] * (0.5 * y @ p["curvature"] @ y - (p["tilt"] + xi) @ y + 0.1 * jnp.exp(y).sum())


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_smooth_problems_in_wild_units(seed):
    rng = np.random.default_rng(seed)
    root, tilt, rows = rng.normal(size=(3, 3)), rng.normal(0, 2, 3), rng.normal(size=(16, 3))
    curvature, lower, upper = root @ root.T + 0.1 * np.eye(3), rng.choice([-50, -1, 0], 3), rng.choice([1, 4, 20], 3)
    reference = optimize.minimize(
        lambda y: 0.5 * y @ curvature @ y - (tilt + rows.mean(axis=0)) @ y + 0.1 * np.exp(y).sum(),
        np.zeros(3),
        jac=lambda y: curvature @ y - tilt - rows.mean(axis=0) + 0.1 * np.exp(y),
        bounds=list(zip(lower, upper, strict=True)),
        options={"ftol": 1e-15, "gtol": 1e-12},
    )
    order, units, money = (
        rng.permutation(3),
        10 ** rng.uniform(-6, 9, 3),
        10 ** rng.uniform(-6, 9) * rng.choice([-1, 1]),
    )
    parameters = {"units": units, "money": money, "curvature": curvature[np.ix_(order, order)], "tilt": tilt[order]}
    domain = jk.Box(lower[order] * units, upper[order] * units)
    problem = jk.Problem(
        bowl, jk.Normal(np.zeros(3), np.eye(3)), domain, "min" if money > 0 else "max", parameters=parameters
    )
    solved = jk.solve_batch(problem, rows[None, :, order])
    assert not solved.warnings and solved.certificate[0] < 1e-6 * abs(money)
    assert solved.value[0] / money == pytest.approx(reference.fun, abs=solved.certificate[0] / abs(money) + 1e-11)


@pytest.mark.parametrize("backend", ["numba", "jax"])
@given(st.integers(0, 10**6), st.sampled_from([1, 0.5, 4, 30]))
def test_portfolios_in_another_order_and_another_unit_of_wealth(backend, seed, aversion):
    """Wealth times s adds log s to log utility, and multiplies CRRA utility by s^(1 − a)."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        np.exp(rng.standard_t(4, (120, 14)) * rng.choice([0.003, 0.05])), columns=list("ABCDEFGHIJKLMN")
    )
    caps, unit = pd.Series(rng.uniform(0.1, 0.6, 14), table.columns), 10 ** rng.uniform(0, 6)
    shuffled = unit * table.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    one, other = (
        jk.solve_batch(jk.Portfolio(jk.Empirical(rows), jk.CRRA(aversion), bounds=(0, caps)), [rows], backend=backend)
        for rows in (table, shuffled)
    )
    factor, shift = unit ** (1 - aversion), np.log(unit) * (aversion == 1)
    allowed = one.certificate[0] + other.certificate[0] / factor + 1e-13 * (abs(one.value[0]) + shift)
    assert not other.warnings and abs((other.value[0] - shift) / factor - one.value[0]) <= allowed


def test_a_wide_box_does_not_admit_a_candidate_far_outside():
    problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(0, 1), jk.Box(0, 1e12))
    with pytest.raises(jk.InputError, match="below its lower bound"):
        jk.evaluate(problem, [-1000])


@pytest.mark.may_warn("faster than a power")
def test_a_small_entry_is_printed_beside_a_large_one():
    assert "x0 2, x1 2,000,000,000" in str(jk.gap(mixed_units(1e9), [2, 2e9], n=8, m=2))
