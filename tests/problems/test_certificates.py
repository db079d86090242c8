"""A certificate is a proof, however the objective is spelled; and no claim is stronger than what it rests on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import integrate, optimize, special, stats

import jkengine as jk
from jkengine._front import inner_of
from jkengine.solvers.domains.simplex import SimplexSet
from tests import spellings
from tests.tail_cases import normal_multiple, position

slow = pytest.mark.slow
DEMAND = stats.gamma(4, scale=5)


def clipped(x, demand, fee):
    return x[0] + fee * (x[0] > 0) - 1.5 * jnp.clip(x[0], 0, demand[0])


def newsvendor(fee=0.0):
    return jk.Problem(clipped, DEMAND, jk.Box(0, 100), parameters=fee)


@pytest.mark.parametrize(
    ("spelling", "domain"),
    [
        ("guards", "line"),
        pytest.param("clip", "simplex", marks=slow),
        pytest.param("where", "polytope", marks=slow),
        pytest.param("relu", "box", marks=slow),
        pytest.param("abs", "line", marks=slow),
        pytest.param("minimum", "line", marks=slow),
    ],
)
def test_every_spelling_is_certified_at_the_independent_optimum(spelling, domain):
    assert {spellings.outcome(seed, spelling, domain) for seed in range(16)} == {"right"}


@slow
@pytest.mark.parametrize(("seed", "spelling", "domain"), [(0, "relu", "line"), (1, "guards", "box")])
def test_functional_from_a_start_on_a_tie(seed, spelling, domain):
    assert spellings.outcome(seed, spelling, domain, is_functional=True) == "right"


def test_a_clipped_newsvendor_leaves_its_bound():
    demands = DEMAND.ppf((np.arange(3000) + 0.5) / 3000)
    solved = jk.solve_batch(newsvendor(), demands[None])
    assert solved.converged[0] and solved.certificate[0] < 1e-9
    assert (solved.x[0, 0], solved.value[0]) == (pytest.approx(14.566, abs=0.01), pytest.approx(-5.111, abs=1e-3))


@slow
def test_a_clipped_newsvendor_that_orders_nothing_has_a_gap():
    result = jk.gap(newsvendor(), [0], n=1000, estimator="naive")
    assert abs(result.estimate - 5.111) < 4 * result.stderr + 0.01 and not result.warnings


@slow
@pytest.mark.parametrize(
    "entropy",
    [lambda x: xlogy(x, x), lambda x: x * jnp.log(x), lambda x: jnp.where(x > 1e-10, xlogy(x, x), 0)],
    ids=["xlogy", "unguarded", "a threshold"],
)
def test_entropy_on_a_simplex(entropy):
    costs = np.array([0, 1, 3, 9.0])
    problem = jk.Problem(lambda x, c: c @ x + entropy(x).sum(), jk.Normal(costs, np.eye(4)), jk.Simplex(4))
    solved = jk.solve_batch(problem, [[costs], [10 * costs]])
    error = solved.value + special.logsumexp([-costs, -10 * costs], axis=1)
    assert solved.converged.all() and not solved.warnings and (np.abs(error) <= solved.certificate + 1e-14).all()


@pytest.mark.parametrize("gradient", [[np.nan, 1, 2], [0, np.nan, 2], [np.nan] * 3])
def test_a_nan_gradient_proves_nothing(gradient):
    class WithSums:
        def __getattr__(self, name):
            return (lambda *parts: [part.sum() for part in parts]) if name == "sums" else getattr(np, name)

    certificate = SimplexSet(np.zeros(3), np.ones(3)).assess(np.eye(3)[0], np.array(gradient), WithSums())[1]
    assert np.isnan(certificate)


@slow
def test_a_bound_above_a_feasible_value_is_not_reported():
    """The pilot's scenarios are all below 9, where the derivative is right."""

    def cost(x, xi):
        return jnp.where(xi[0] > 9, jax.lax.stop_gradient(-x[0]), x[0] * (1 + xi[0] ** 2))

    problem = jk.Problem(cost, jk.Normal(0, 1), jk.Box(0, 1))
    with pytest.warns(jk.JKWarning, match="prove no bound"):
        solved = jk.solve_batch(problem, [[0.0], [10.0]])
    assert solved.converged.tolist() == [True, False] and solved.certificate[1] == np.inf


def wells(x, z):
    return (x[0] ** 2 - 1) ** 2 + z[0] * x[0] / 2 + 50 * (x[1:] ** 2).sum()


@pytest.mark.parametrize(
    "make",
    [
        lambda: newsvendor(fee=20.0),
        lambda: newsvendor(fee=0.01),
        lambda: jk.Problem(wells, jk.Normal(1, 0.01), jk.Box(-50, 100)),
        lambda: jk.Problem(wells, jk.Normal(1, 0.01), jk.Box(-1e5, 3e5)),
        pytest.param(lambda: jk.Problem(wells, jk.Normal(1, 0.01), jk.Box(-50, [100] * 8)), marks=slow),
    ],
)
def test_small_departures_from_convexity_are_seen(make):
    assert "not convex" in inner_of(make()).doubts[0]


@slow
def test_a_convex_formula_that_cancels_is_not_taken_for_one():
    problem = jk.Problem(lambda x, z: z[0] * (jnp.cosh(x[0]) - 1), jk.LogNormal(0, 0.1), jk.Box(-5, 7))
    assert not inner_of(problem).doubts


@pytest.mark.may_warn("no variation")
@slow
def test_certify_does_not_trust_local_solves():
    problem = jk.Problem(wells, jk.Discrete([0.9, 1.1], [0.5, 0.5]), jk.Box(-50, 100))
    with pytest.warns(jk.JKWarning, match="not convex"):
        result = jk.certify(problem, [0.93], tolerance=1e-6, max_scenarios=2**16)
    assert (result.verdict, result.exact, result.guarantee) == ("outside", False, "local")


@pytest.mark.may_warn("rests on about", "rows are few")
@slow
def test_every_result_shows_what_its_solves_prove():
    rows = np.random.default_rng(0).normal(size=(32, 1))
    problem = jk.Problem(lambda x, z: (x[0] - z[0]) ** 2, jk.Empirical(rows), jk.Box(-5, 5))
    results = [
        jk.certify(problem, [1], tolerance=9),
        jk.gap_single(problem, [1], n=64),
        jk.gap_from_data(problem, [1], resamples=20, n=31),
        jk.bootstrap(problem, resamples=20),
        jk.fit(problem, resamples=20),
        jk.estimate(jk.replicate(problem, [1], n=32, m=4)),
        jk.sweep(problem, [1], grid={"n": [32], "m": [4]}, repetitions=1),
    ]
    for result in results:
        assert result.guarantee == "certified if the problem is convex" and result.guarantee in repr(result)


@slow
@pytest.mark.parametrize("dim", [1, 6])
def test_quadrature_of_a_cvar(dim):
    best = jk.exact(position(0.99, dim)[0])
    assert abs(best.value + (4 - normal_multiple(0.99)) ** 2 / 2) <= best.certificate < 1e-2


@slow
def test_a_kink_in_the_scenario_that_gauss_overrates():
    """Its rule puts E|z| above 0.799 and takes no position, where its own error is nil. The truth is 0.7979."""
    problem = jk.Problem(lambda x, z: x[0] * (jnp.abs(z[0]) - 0.799), jk.Normal(np.zeros(3), np.eye(3)), jk.Box(0, 1))
    best = jk.exact(problem)
    assert abs(best.value - (np.sqrt(2 / np.pi) - 0.799)) <= best.certificate < 1e-4


@slow
def test_quadrature_refuses_what_it_cannot_resolve():
    law = jk.Normal(np.zeros(6), np.eye(6))
    problem = jk.Problem(lambda x, z: x[0] ** 2 + jnp.exp(2.5 * z.sum()), law, jk.Box(-1, 1))
    with pytest.raises(jk.InputError, match="cannot be computed accurately"):
        jk.exact(problem)


def test_a_portfolios_quadrature_has_its_error():
    """Twelve nodes fall short of a steep utility's left tail."""
    best = jk.exact(jk.Portfolio(jk.Normal([1.0], [[0.1**2]]), jk.CRRA(6)))
    truth = integrate.quad(lambda z: -((1 + z / 10) ** -5) / 5 * stats.norm.pdf(z), -7, 9, epsabs=1e-13)[0]
    assert 1e-10 < abs(best.value - truth) <= best.certificate < 1e-5


def shortage(x, demand):
    return x[0] + 3 * jnp.maximum(demand[0] - x[0], 0)


@slow
@pytest.mark.parametrize("upper", [1e15, 1e20])
def test_a_huge_bound_stands_for_none(upper):
    problem = jk.Problem(shortage, jk.Discrete([1, 2, 4, 5], [0.25] * 4), jk.Box(0, upper))
    assert (jk.exact(problem).value, jk.exact_gap(problem, [1])) == pytest.approx((4.75, 2.25))


@slow
def test_a_flat_optimum_is_not_unbounded():
    problem = jk.Problem(lambda x, d: jnp.maximum(d[0] - x[0], 0), jk.Discrete([1, 4], [0.5, 0.5]), jk.Box(0, np.inf))
    best = jk.exact(problem)
    assert best.converged and best.value == 0 and best.x[0] >= 4


@slow
def test_kelly_betting_is_concave_though_it_is_undefined_in_part_of_its_box():
    odds = jk.Discrete([1, -1], [0.6, 0.4])
    best = jk.exact(jk.Problem(lambda x, r: jnp.log(1 + x[0] * r[0]), odds, jk.Box(0, 5), "max"))
    assert best.x[0] == pytest.approx(0.2, abs=1e-5) and "certified" in best.guarantee


@slow
def test_an_entropic_risk_whose_worst_loss_is_unlikely():
    """It is the mean plus half the aversion times the variance. No sample can tell that, so none is trusted."""
    problem = jk.Problem(lambda x, z: z[0] * x[0], jk.Normal(0, 1), jk.Box(1, 2), risk=jk.Entropic(5))
    best = jk.exact(problem)
    assert abs(best.value - 2.5) <= best.certificate + 1e-12
    with pytest.warns(jk.JKWarning, match="too rare to be drawn|cannot be trusted"):
        assert jk.certify(problem, [2], tolerance=7, max_scenarios=2**15, sampler="iid").verdict != "within"


def test_a_variable_in_large_units_excuses_no_broken_constraint():
    domain = inner_of(jk.Polytope(optimize.LinearConstraint([0, 1, 1], ub=1), upper=[1e10, 1, 1]))
    with pytest.raises(jk.InputError, match="comes to 1.6"):
        domain.admit("candidate", np.array([1e9, 0.8, 0.8]), tuple("abc"))


@slow
def test_quadrature_looks_beyond_its_nodes():
    def cost(x, z):
        return x[0] ** 2 + 1e12 * jnp.maximum(z.sum() / 6**0.5 - 6.5, 0)

    with pytest.raises(jk.InputError, match="cannot be computed accurately"):
        jk.exact(jk.Problem(cost, jk.Normal(np.zeros(6), np.eye(6)), jk.Box(-1, 1)))
