"""value_of_information, against the textbook, a loop over SciPy and closed forms."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jkengine as jk
from benchmarks import choosing
from tests.procedures.test_compare import must_meet


def test_the_farmer():
    result = jk.value_of_information(jk.examples.farmer())
    assert result.exact and (result.vss, result.evpi) == pytest.approx((1150, 7015.5556))
    assert (result.rp, result.ws, result.eev) == pytest.approx((-108_390, -115_405.556, -107_240))
    assert result.mean_value_x == pytest.approx([120, 80, 300]) and "1,150" in str(result)
    assert result.vss_interval == pytest.approx((1150, 1150), abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_match_a_loop_over_scipy(seed):
    rng, sign, integers = np.random.default_rng(seed), (1, -1)[seed % 2], seed % 3
    c, q, t = rng.uniform(1, 2, 3), rng.uniform(3, 6, 2), rng.uniform(0.2, 1.5, (2, 3))
    demands, chances = rng.uniform(2, 12, (5, 2)), rng.dirichlet(np.ones(5))

    def least(rows, weights, x=None):
        count = len(rows)
        found = optimize.milp(
            np.r_[c, np.kron(weights, q)],
            constraints=optimize.LinearConstraint(np.c_[np.tile(t, (count, 1)), np.eye(2 * count)], np.ravel(rows)),
            integrality=np.r_[[integers > 0] * 3, [integers > 1] * 2 * count],
            bounds=optimize.Bounds(
                np.r_[np.zeros(3) if x is None else x, np.zeros(2 * count)],
                np.r_[np.full(3, 9) if x is None else x, np.full(2 * count, np.inf)],
            ),
            options={"mip_rel_gap": 0},
        )
        return found.fun, found.x[:3].round(9 if not integers else 0)

    problem = jk.TwoStageLP(
        sign * c, sign * q, t, np.eye(2), np.zeros(2), jk.Empirical(demands, chances), [("h", 0), ("h", 1)],
        recourse_senses=">=", bounds=(0, 9), sense="min" if sign > 0 else "max", integer=integers > 0,
        recourse_integer=integers > 1,
    )  # fmt: skip
    rp, ws = least(demands, chances)[0], chances @ [least([row], [1])[0] for row in demands]
    eev = least(demands, chances, least([chances @ demands], [1])[1])[0]
    result = jk.value_of_information(problem)
    assert (result.vss, result.evpi, result.rp) == pytest.approx((eev - rp, rp - ws, sign * rp), abs=1e-4)


@pytest.mark.parametrize("n", [None, 200])
def test_an_infinite_vss_has_its_reason(n):
    result = jk.value_of_information(must_meet(jk.Discrete([1, 4, 9], [0.5, 0.3, 0.2])), n=n)
    assert result.vss == math.inf and result.vss_interval == (math.inf, math.inf)
    assert "no feasible recourse" in result.reasons[0] and "20% of scenarios" in str(result)
    assert result.evpi == pytest.approx(8.2 - 3.5, abs=1e-6 if n is None else 0.15)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["vss"] is None


@pytest.mark.may_warn("listed outcome", "no upper bound")
def test_a_listed_outcome_too_rare_to_draw_still_makes_the_vss_infinite():
    problem = must_meet(jk.Discrete([1, 2, 9], [0.5, 0.5 - 1e-7, 1e-7]))
    result = jk.value_of_information(problem, n=20)
    assert result.vss == math.inf and result.evpi_interval[0] < 7 - 1.5 < result.evpi_interval[1]


def test_a_tie_in_the_mean_scenario_is_noted():
    problem = jk.TwoStageLP([1, 1], [3], [[1, 1]], [[1]], [10], jk.Discrete([0, 2], [0.5, 0.5]), [("T", 0, 0)])
    result = jk.value_of_information(problem)
    assert "Several plans" in result.notes[0]
    assert result.vss == pytest.approx(1.5 * result.mean_value_x[0], abs=1e-6)


@pytest.mark.may_warn("tail is so heavy")
def test_a_very_skewed_regret_warns_where_rare_outcomes_cannot_be_drawn_on_purpose():
    demand = jk.Simulator(lambda rng, n: rng.lognormal(0, 2.5, (n, 1)), 1)
    with pytest.warns(jk.JKWarning, match="rests on about"):
        jk.value_of_information(jk.TwoStageLP([1], [3], [[1]], [[1]], [0], demand, [("h", 0)]), n=100)


@pytest.mark.may_warn("The listed outcome")
def test_the_evpi_holds_an_outcome_too_rare_to_draw():
    """A stock of 3 meets all demands but the last, which adds 2 to the EVPI. A plain sample gives 0.9."""
    demand = jk.Discrete([1, 2, 3, 10_003], [0.3, 0.3, 0.3999, 0.0001])
    problem = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], demand, [("h", 0)], recourse_senses=">=")
    result = jk.value_of_information(problem, n=40, confidence=0.999)
    assert result.evpi > 2 and result.evpi_interval[0] <= 2.9 <= result.evpi_interval[1] < 4


def test_foresight_without_limit_and_a_mean_scenario_without_a_plan():
    resale = jk.TwoStageLP(
        [1], [0], [[-1]], [[1]], [0], jk.Discrete([-3, 2], [0.5, 0.5]), [("q", 0)], recourse_senses="="
    )
    result = jk.value_of_information(resale)
    assert result.evpi == math.inf and result.vss == 0 and "EVPI is infinite" in str(result)
    whole = jk.TwoStageLP(
        [1],
        [1],
        [[1]],
        [[1]],
        [0],
        jk.Discrete([1, 2], [0.5, 0.5]),
        [("h", 0)],
        integer=True,
        recourse_integer=True,
        recourse_senses="=",
    )
    result = jk.value_of_information(whole)
    assert result.vss is None and result.mean_value_x is None and "no VSS" in str(result)


@pytest.mark.slow
def test_a_sampled_solution_without_recourse_leaves_one_side_open():
    with pytest.warns(jk.JKWarning, match="no upper bound"):
        result = jk.value_of_information(must_meet(stats.uniform(0, 10)), n=20)
    assert result.evpi_interval[0] < 8.6 - 5 < result.evpi_interval[1] == math.inf and "at least" in str(result)


@pytest.mark.may_warn("unchecked")
@pytest.mark.parametrize("shape", [(), (1, 1)])
def test_an_outside_solver_with_scenarios_of_any_shape(shape):
    problem = jk.ExternalProblem(
        lambda rng, n: rng.uniform(size=(n, *shape)),
        lambda y: (y.mean(), y.var()),
        lambda x, y: (y.reshape(len(y)) - x) ** 2,
    )
    result = jk.value_of_information(problem, n=20, confidence=0.999)
    assert result.evpi_interval[0] < 1 / 12 < result.evpi_interval[1] < 0.12 and result.vss_interval[0] == 0
    assert jk.compare(problem, {"middle": 0.5, "low": 0.2}, n=500).contenders == ("middle",)


def test_a_risk_is_refused():
    with pytest.raises(jk.InputError, match="risk measure"):
        jk.value_of_information(must_meet(jk.Discrete([1, 2], [0.5, 0.5]), risk=jk.CVaR(0.5)))


@pytest.mark.slow
@pytest.mark.may_warn("rests on about")
def test_own_objectives_in_closed_form():
    law = jk.Discrete([0, 1, 5], [0.5, 0.3, 0.2])
    problem = jk.Problem(lambda x, y: -jnp.abs(x[0] - y[0]), law, jk.Box(-9, 9), sense="max")
    result = jk.value_of_information(problem)
    assert (result.vss, result.evpi) == pytest.approx((1.48 - 1.3, 1.3), abs=1e-6)
    problem, vss, evpi = choosing.information_case("lognormal newsvendor")
    result = jk.value_of_information(problem, n=40, m=400, confidence=0.999)
    assert result.vss_interval[0] <= vss <= result.vss_interval[1]
    assert result.evpi_interval[0] <= evpi <= result.evpi_interval[1] < 1.2 * evpi


@pytest.mark.slow
@pytest.mark.may_warn("")
@pytest.mark.parametrize("name", ["apl1p", "pgp2", "very skewed newsvendor"])
def test_sampled_intervals_cover(name):
    runs = 300
    measured = choosing.information(name, runs, first_seed=10**6)
    assert min(measured["VSS"], measured["EVPI"]) >= 0.95 - 2.5 * math.sqrt(0.05 * 0.95 / runs)
