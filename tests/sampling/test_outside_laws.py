"""SciPy's laws and NumPy simulators, wherever a distribution is taken."""

import os
import time

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jkengine as jk
from jkengine.compute.jax_versions import enable_x64
from jkengine.sampling.samplers import SAMPLERS
from tests.helpers import assert_mean

LAWS = {
    "gamma": (stats.gamma(2, scale=3), [6]),
    "vector": (stats.beta([1, 2], [3, 2]), [0.25, 0.5]),
    "poisson": (stats.poisson(4), [4]),
    "binomial": (stats.binom(10, 0.3, loc=2), [5]),
    "listed": (stats.rv_discrete(values=([1.5, 4], [0.8, 0.2])), [2]),
    "normal": (stats.norm([1, 2], 3), [1, 2]),
    "new style": (stats.Uniform(a=1, b=2), [1.5]),
    "multivariate normal": (stats.multivariate_normal([1, 2], [[2, 1], [1, 2]]), [1, 2]),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", LAWS)
def test_a_law_with_quantiles_takes_every_sampler(name, sampler):
    law, mean = LAWS[name]
    assert_mean(jk.Independent(law).sample(4096, sampler=sampler), mean)


def test_draws_have_the_laws_shape():
    assert stats.kstest(jk.Independent(stats.gamma(2)).sample(5000)[:, 0], stats.gamma(2).cdf).pvalue > 1e-3
    draws = jk.Independent(LAWS["multivariate normal"][0], stats.norm(0, 3), stats.dirichlet([1, 3])).sample(20_000)
    assert_mean(np.c_[(draws[:, 0] - 1) * (draws[:, 1] - 2), draws[:, 2] ** 2, draws[:, 3]], [1, 9, 0.25])


def newsvendor(demand):
    return jk.TwoStageLP([1], [4], [[1]], [[1]], [0], demand, [("h", 0)])


def test_a_newsvendor_orders_the_quantile():
    assert jk.solve(newsvendor(stats.gamma(5)), n=4000, sampler="lhs").x == pytest.approx(
        stats.gamma(5).ppf(0.75), abs=0.01
    )
    assert jk.exact(newsvendor(stats.binom(30, 0.4))).x == stats.binom(30, 0.4).ppf(0.75)


def gross_returns(rng, n):
    return np.exp([0.01, 0.0, 0.005] + 0.05 * rng.standard_normal((n, 3)))


@pytest.mark.parametrize("aim", [{"utility": jk.CRRA(5)}, {"risk": jk.CVaR(0.9)}], ids=["utility", "risk"])
def test_a_simulator_gives_the_bounds_of_the_same_law(aim):
    laws = jk.Simulator(gross_returns, 3), jk.LogNormal([0.01, 0, 0.005], 0.0025 * np.eye(3))
    ours, known = (jk.replicate(jk.Portfolio(law, **aim), "equal", n=200, m=400).levels for law in laws)
    assert_mean(ours, known.mean(axis=0), known.std(axis=0) / 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [jk.Simulator(gross_returns, 3), stats.lognorm([0.05, 0.1, 0.02])], ids=["simulator", "scipy"]
)
def test_a_seed_fixes_the_scenarios_however_the_work_is_divided(law, monkeypatch):
    problem = jk.Portfolio(law, jk.CRRA(5))
    levels = jk.replicate(problem, "equal", n=40, m=60).levels
    assert len(np.unique(levels[:, 2])) == 60 and not np.array_equal(
        levels, jk.replicate(problem, "equal", n=40, m=60, seed=1).levels
    )
    np.testing.assert_allclose(jk.replicate(problem, "equal", n=40, m=60, backend="jax").levels, levels, atol=1e-9)
    np.testing.assert_array_equal(
        jk.sweep(problem, "equal", grid={"n": [40], "m": [60]}, repetitions=1).levels()[0], levels
    )
    monkeypatch.setenv("JKENGINE_THREADS", "1")
    np.testing.assert_array_equal(jk.replicate(problem, "equal", n=40, m=20, max_memory="100KB").levels, levels[:20])


@pytest.mark.slow
def test_objectives_in_jax_take_them():
    problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, stats.gamma(3), jk.Box(0, 10))
    result = jk.gap(problem, [4], n=400, sampler="sobol")
    assert result.estimate == pytest.approx(1, abs=4 * result.stderr + 1e-3) and problem.scenarios.dim == 1
    mix = jk.FixedMix(jk.Simulator(gross_returns, 3), 2, jk.Log(), claims=stats.uniform(0, 1e-9))
    value = jk.evaluate(mix, [1, 0, 0], n=20_000)
    assert value.estimate == pytest.approx(0.02, abs=4 * value.stderr)
    mirrored = jk.Composite(
        lambda x, xi: x[0] * xi[0], lambda mean: mean**2, stats.expon(), jk.Box(1, 2), correction_draws="antithetic"
    )
    assert jk.solve(mirrored, n=4000).value == pytest.approx(1, abs=4 * 2 / np.sqrt(4000))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: newsvendor(stats.gamma), "with its parameters"),
        (lambda: newsvendor(stats.gamma(-1)), "not valid"),
        (lambda: newsvendor(gross_returns), "jk.Simulator"),
        (lambda: jk.Simulator(gross_returns, 2), r"shape \(3, 2\), not \(3, 3\)"),
        (lambda: jk.Simulator(lambda rng, n: rng.random((2, n)), 2), "must return an array of shape"),
        (lambda: jk.gap(jk.Portfolio(jk.Simulator(gross_returns, 3)), "equal", sampler="lhs"), "need a quantile"),
        (
            lambda: jk.Independent(jk.Normal(0, 1), stats.dirichlet([1, 1])).sample(4, sampler="sobol"),
            "need a quantile",
        ),
        (lambda: jk.solve(newsvendor(jk.Simulator(lambda rng, n: rng.random(n) * np.nan, 1))), "NaN"),
    ],
)
def test_slips_are_named(make, words):
    with pytest.raises(jk.InputError, match=words):
        make()


def test_a_simulator_that_ignores_its_generator_is_warned_of():
    law = jk.Independent(jk.Simulator(lambda rng, n: np.linspace(0, 1, n), 1))
    with pytest.warns(jk.JKWarning, match="drew nothing"):
        jk.gap(newsvendor(law), [0.5], n=40)


@pytest.mark.slow
def test_workers_solve_elsewhere_and_change_nothing():
    here, solved_here = os.getpid(), []

    def make(workers):
        def solve(rows):
            solved_here.append(workers)
            if len(rows) == 8 and os.getpid() != here:
                raise KeyError("no licence")
            return rows.mean(), rows.var(), rows.var()

        return jk.ExternalProblem(stats.gamma(2), solve, lambda x, rows: (rows - x) ** 2, workers=workers)

    assert np.array_equal(*(jk.replicate(make(workers), 1.0, n=40, m=6).levels for workers in (1, 2)))
    assert solved_here.count(2) == 1  # The sample on which the workers must agree.
    with pytest.raises(jk.SolverError, match=r"replication \d, solve raised KeyError"):
        jk.replicate(make(2), 1.0, n=8, m=6)


SCALE = np.array([[2.0, 0.5], [0.5, 1]])
MULTIVARIATE = {
    "dirichlet": (([1, 2, 5],), [1 / 8, 2 / 8, 5 / 8]),
    "multinomial": ((6, [0.5, 0.3, 0.2]), [3, 1.8, 1.2]),
    "multivariate_hypergeom": (([2, 8], 5), [1, 4]),
    "multivariate_t": (([1, 5], SCALE, 6), [1, 5]),
    "matrix_normal": (([[1, 2, 3], [4, 5, 6]],), [1, 2, 3, 4, 5, 6]),
    "matrix_t": (([[1, 2], [4, 5]], np.eye(2), np.eye(2), 9), [1, 2, 4, 5]),
    "wishart": ((4, SCALE), 4 * SCALE.ravel()),
    "invwishart": ((12, SCALE), SCALE.ravel() / 9),
    "normal_inverse_gamma": ((7, 1, 6, 10), [7, 2]),
    "random_table": (([1, 3], [2, 2]), [0.5, 0.5, 1.5, 1.5]),
    "uniform_direction": ((3,), [0, 0, 0]),
    "vonmises_fisher": (([0, 0, 1], 2), [0, 0, 1 / np.tanh(2) - 1 / 2]),
    "ortho_group": ((2,), [0, 0, 0, 0]),
    "special_ortho_group": ((2,), [0, 0, 0, 0]),
    "unitary_group": ((2,), "complex numbers"),
    "random_correlation": (([1.5, 0.5],), "cannot be drawn"),
    "dirichlet_multinomial": (([1, 2], 5), "must be"),
}


@pytest.mark.parametrize("name", MULTIVARIATE)
def test_each_multivariate_law_is_read_rightly_or_refused(name):
    if not hasattr(stats, name):
        pytest.skip(f"this SciPy has no {name}")
    arguments, mean = MULTIVARIATE[name]
    frozen = getattr(stats, name)(*arguments)
    if isinstance(mean, str):
        with pytest.raises(jk.InputError, match=mean):
            jk.Independent(frozen)
    else:
        assert_mean(jk.Independent(frozen).sample(2000), mean)
        assert jk.Independent(frozen).sample(1).shape == (1, len(mean))


class SharedModel:
    """Like a solver's model that is filled and then solved, with time for another thread to come between."""

    def solve(self, rows):
        self.rows = rows
        time.sleep(0.001)
        return self.rows.mean(axis=0), self.rows.var(), self.rows.var()

    def evaluate(self, x, rows):
        self.rows = rows
        time.sleep(0.001)
        return (self.rows[:, 0] - x[0]) ** 2


def test_functions_that_share_a_model_inside_a_clusters_worker(monkeypatch):
    monkeypatch.setattr("jkengine.problems.external.can_start_workers", lambda: False)
    model = SharedModel()
    problems = (jk.ExternalProblem(jk.Normal(0, 1), model.solve, model.evaluate, workers=count) for count in (1, 2))
    np.testing.assert_array_equal(*(jk.replicate(problem, [1], n=16, m=8).levels for problem in problems))


@pytest.mark.slow
def test_float64_arrays_of_jax_travel_both_ways():
    with enable_x64(True):
        third = jnp.array([1 / 3])

    def solve(rows):
        return third, third[0] + 0 * rows.sum(), third[0]

    problem = jk.ExternalProblem(jk.Normal(0, 1), solve, lambda x, rows: np.full(len(rows), 1 / 3), workers=2)
    best = jk.solve(problem, n=4)
    assert (best.x[0], best.value) == (1 / 3, 1 / 3)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy's newer laws")
def test_a_newer_discrete_law_is_summed_exactly_and_keeps_its_draws():
    law = stats.Binomial(n=10, p=0.3)
    problem = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], law, [("h", 0)])
    demands = np.arange(11)
    assert jk.exact(problem).value == pytest.approx(
        min(x + 3 * np.maximum(demands - x, 0) @ law.pmf(demands) for x in demands)
    )
    np.testing.assert_array_equal(
        jk.Independent(law).sample(500), law.icdf(jk.Independent(stats.uniform()).sample(500))
    )


@pytest.mark.parametrize(
    "law", [stats.norminvgauss(1, 0.5, scale=0.01), pytest.param(stats.levy_stable(1.7, 0.3), marks=pytest.mark.slow)]
)
def test_a_law_without_a_quantile_formula_is_searched_only_for_its_table(law, monkeypatch):
    asked = []
    for name, search in (("ppf", law.ppf), ("isf", law.isf)):
        monkeypatch.setattr(law, name, lambda u, search=search: asked.append(np.isfinite(u).sum()) or search(u))
    drawn, chances = jk.Independent(law).sample(20_000), jk.Independent(stats.uniform()).sample(20_000)
    assert sum(asked) < 400
    np.testing.assert_allclose(law.cdf(drawn[:100]), chances[:100], atol=1e-5)
