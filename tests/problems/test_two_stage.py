import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jkengine as jk
from jkengine.solvers.lp import extensive, pool
from tests.helpers import assert_mean, repeated_levels, run_python


@pytest.mark.parametrize(
    ("name", "value", "x"),
    [
        ("apl1p", 24642.3205807, [1800, 1571.428571]),
        ("pgp2", 447.3243455, [1.5, 5.5, 5, 5.5]),
        ("cep1", 355159.9537037, [0, 0, 1833.333333, 2500, 0, 0, 2333.333333, 3000]),
        ("farmer", -108390, [170, 80, 250]),
    ],
)
def test_the_classics_have_their_optima_and_both_paths_agree(name, value, x):
    problem, general = getattr(jk.examples, name)(), getattr(jk.examples, name)()
    general.method = "extensive"
    best = jk.exact(problem)
    assert best.value == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(best.x, x, atol=1e-6)
    for candidate, options in (
        (best.x, {"n": 48}),
        (None, {"n": 36, "k": 3, "rotation": "balanced", "sampler": "lhs"}),
    ):
        fast, slow = (jk.replicate(each, candidate, m=4, **options) for each in (problem, general))
        assert (fast.backend, slow.backend) == ("numba", "highs") and not fast.warnings
        np.testing.assert_allclose(fast.levels, slow.levels, rtol=0, atol=2e-9 * abs(value))


def random_program(rng, complete, **options):
    """Small, degenerate and with every kind of row and bound."""
    d, rows, columns = rng.integers(1, 7), rng.integers(1, 6), rng.integers(1, 7)
    t, w = (rng.integers(-3, 4, (rows, width)) * (rng.random((rows, width)) < 0.7) for width in (d, columns))
    inside, y = rng.integers(0, 4, d), rng.integers(0, 3, columns)
    q = rng.integers(-2, 6, columns)
    y_lower = rng.choice([0, -1], columns)
    y_upper = rng.choice([4, 9], columns)
    h = t @ inside + w @ y
    if complete:
        w, q = np.hstack([w, np.eye(rows), -np.eye(rows)]), np.r_[q, np.full(2 * rows, 40)]
        y_lower, y_upper = np.r_[y_lower, np.zeros(2 * rows)], np.r_[y_upper, np.full(2 * rows, np.inf)]
    parts = [
        jk.Discrete(value + np.array([-1, 0, 1]), [0.3, 0.4, 0.3]) if rng.random() < 0.5 else jk.Normal(value, 0.2)
        for value in (*h, t[0, 0])
    ]
    a = rng.integers(-1, 3, (2, d))
    return jk.TwoStageLP(
        rng.integers(-3, 4, d),
        q,
        t,
        w,
        h,
        jk.Independent(*parts),
        [*(("h", i) for i in range(rows)), ("T", 0, 0)],
        recourse_senses=rng.choice(["<=", ">=", "="] if complete else ["<=", ">="], rows).tolist(),
        recourse_bounds=(y_lower, y_upper),
        A=a,
        b=a @ inside,
        senses=rng.choice(["<=", ">=", "="], 2).tolist(),
        bounds=(rng.choice([0, -5], d), rng.choice([6, 1e4], d)),
        **options,
    )


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans())
def test_the_fast_path_matches_the_extensive_form(seed, complete):
    fast, general = (
        random_program(np.random.default_rng(seed), complete, method=method) for method in ("lshaped", "extensive")
    )
    try:
        expected = jk.replicate(general, n=12, m=2)
    except jk.InputError:
        with pytest.raises(jk.InputError, match="infeasible"):
            jk.replicate(fast, n=12, m=2)
        return
    found = jk.replicate(fast, n=12, m=2)
    np.testing.assert_allclose(found.levels, expected.levels, rtol=1e-7, atol=1e-6)
    assert not found.warnings


def stock(**options):
    """Buy x at 1, then meet a demand of 1 to 4 from it; at most 1 more can be bought late, at 1.5."""
    arguments = {
        "c": [1],
        "q": [1.5],
        "T": [[1]],
        "W": [[1]],
        "h": [0],
        "scenarios": jk.Discrete([1, 2, 3, 4], [0.25] * 4),
        "random": [("h", 0)],
    }
    return jk.TwoStageLP(**{**arguments, "recourse_bounds": (0, 1), **options})


def test_feasibility_cuts_solve_a_problem_without_complete_recourse(monkeypatch):
    problem, sizes, solve = stock(), [], extensive.solve_extensive
    monkeypatch.setattr(
        extensive, "solve_extensive", lambda program, rows: sizes.append(len(rows)) or solve(program, rows)
    )
    demands = np.array([[1, 1, 1, 1, 4], [1, 1, 1, 1, 2], [1, 4, 4, 4, 4]])
    np.testing.assert_allclose(jk.solve_batch(problem, demands).value, [3.3, 1.3, 4])
    assert max(sizes) < 5


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize(
    ("options", "candidate", "message"),
    [
        ({}, [2], r"no feasible recourse in the scenario \[4.\]"),
        ({"bounds": (0, 2)}, None, "infeasible: no decision has feasible recourse"),
        ({"c": [-1]}, None, "unbounded"),
        ({"q": [-1], "recourse_bounds": (0, None)}, [4], "unbounded"),
        ({"A": [[1]], "b": [-1]}, None, "first stage's own constraints"),
        ({"A": [[1]], "b": [5]}, [6], "first-stage constraint 0 is 6"),
        ({"T": [[1, 2]]}, None, "T must have shape"),
        ({"random": [("h", 1)]}, None, "index"),
        ({"random": [("c", 0)]}, None, "Each entry of random"),
        ({"q": [np.nan]}, None, "NaN"),
    ],
)
def test_errors_say_what_is_wrong(method, options, candidate, message):
    with pytest.raises(jk.InputError, match=message):
        jk.replicate(stock(method=method, **options), candidate, n=40, m=2)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_random_costs_and_recourse(sense, method):
    sign, rows = 1 if sense == "min" else -1, np.array([[1, 3, 1], [4, 1, 2], [6, 4, 0.5]])
    options = {
        "scenarios": jk.Empirical(rows * [1, sign, 1]),
        "random": [("h", 0), ("q", 0), ("W", 0, 0)],
        "recourse_bounds": (0, None),
    }
    problem = stock(c=[sign * 2.7], offset=sign * 10, sense=sense, method=method, **options)
    expected = (
        optimize.linprog(np.r_[2.7, rows[:, 1] / 3], A_ub=-np.c_[np.ones(3), np.diag(rows[:, 2])], b_ub=-rows[:, 0]).fun
        + 10
    )
    assert sign * jk.exact(problem).value == pytest.approx(expected)
    assert sign * jk.solve_batch(problem, rows[None] * [1, sign, 1]).value == pytest.approx(expected)
    assert jk.exact_gap(problem, [0]) == pytest.approx(10 + (3 + 2 + 48) / 3 - expected)
    assert jk.gap(problem, [0], n=40, m=5).estimate > 0


def test_the_pool_is_shared_capped_and_changes_no_result(monkeypatch):
    warm = jk.examples.pgp2()
    jk.replicate(warm, n=120, m=300, seed=9)
    assert sum(recourse.calls for recourse in warm._lp.path().idle) < 300
    monkeypatch.setattr(pool, "POOL_BYTES", 2000)
    tiny = jk.examples.pgp2()
    levels = jk.replicate(tiny, n=24, m=2).levels
    assert all(recourse.pool.inverses.nbytes <= 2000 for recourse in tiny._lp.path().idle)
    np.testing.assert_allclose(levels, jk.replicate(warm, n=24, m=2).levels, rtol=2e-9)


@pytest.mark.may_warn("do not fall", "faster than a power")
@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("apl1p", [37.73, 25.54, 18.04, 3.91]),
        ("pgp2", [2.93, 1.79, 0.81, 0.43]),
        ("cep1", [1.22, -4.04, -7.39, -17.47]),
    ],
)
def test_table_3_1_and_the_warning_on_sharp_problems(name, means):
    problem = jk.examples.apl1p(least_capacity=0) if name == "apl1p" else getattr(jk.examples, name)()
    levels = repeated_levels(problem, jk.exact(problem).x, 150, 30, n=120)
    results = [
        jk.estimate(levels, estimator, k=2) for estimator in ("naive", "adaptive", "adaptive:gamma=inf", "jackknife")
    ]
    for result, published in zip(results, means, strict=True):
        assert_mean(result.estimate, published, result.estimate.std() / 1000**0.5)
    warned = results[1].sharp[results[1].bias > 0].mean()
    assert warned >= 0.8 if name == "cep1" else warned <= 0.15


DEMAND = jk.Discrete([1, 2, 3, 4, 5], [0.2] * 5)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize(("unit", "capacity"), [(1, 1e12), (1e-10, 100), (1e11, 100)])
def test_a_huge_capacity_and_the_unit_of_cost_change_nothing(method, unit, capacity):
    """Stock at 1 and shortage at 3: the optimum is 4 + 3/5, and no stock costs 9."""

    def stocking(unit, capacity):
        arrays = [unit], [3 * unit], [[1], [0]], [[1], [1]], [0, capacity]
        return jk.TwoStageLP(*arrays, DEMAND, [("h", 0)], recourse_senses=[">=", "<="], method=method)

    problem = stocking(unit, capacity)
    assert (jk.exact(problem).value / unit, jk.exact_gap(problem, [0]) / unit) == pytest.approx((4.6, 4.4))
    levels = [jk.replicate(each, [0], n=40, m=4).levels for each in (problem, stocking(1, 100))]
    np.testing.assert_allclose(levels[0] / unit, levels[1], rtol=1e-8)


def test_coefficients_that_highs_would_drop_count():
    problem = jk.TwoStageLP([1e-13], [3], [[1e-13]], [[1]], [0], DEMAND, [("h", 0)])
    assert jk.exact(problem).value == pytest.approx(4.6) and jk.exact(problem).x == pytest.approx([4e13])


@pytest.mark.slow
def test_the_callers_own_highs_can_still_choose_its_threads():
    code = """
import highspy, jkengine as jk
farmer = jk.examples.farmer()
jk.evaluate(farmer, jk.solve(farmer, n=8).x, n=8), jk.exact(farmer)
own = highspy.Highs()
own.setOptionValue("output_flag", False), own.setOptionValue("threads", 3), own.addVariable(0, 1)
assert own.run() == highspy.HighsStatus.kOk
"""
    run_python(code)
