"""Aids to sampling keep the objective unbiased, and 'auto' finds them."""

import numpy as np
import pytest
from scipy import special

import jkengine as jk

RNG = np.random.default_rng(0)
TABLE = 0.01 + 0.04 * RNG.standard_t(6, (60, 1)) + 0.03 * RNG.standard_normal((60, 3))


def stock(demand, shortage=5e6, **options):
    return jk.TwoStageLP([1], [shortage], [[1]], [[1]], [0], demand, [("h", 0)], **options)


RARE = jk.Discrete([80, 100, 120, 300], [0.3, 0.4, 0.3 - 1e-6, 1e-6])


@pytest.fixture(scope="module")
def two_years():
    return jk.Portfolio.from_returns(TABLE, horizon=2, utility=jk.CRRA(5))


@pytest.mark.parametrize("sampler", ["iid+control", "lhs+strata", "lattice+strata+control"])
def test_aids_leave_any_decisions_value_unbiased_and_tighten_it(two_years, sampler):
    x = np.array([0.1, 0.2, 0.7])
    plain, aided = (jk.evaluate(two_years, x, n=4096, sampler=name) for name in ("iid", sampler))
    assert abs(aided.estimate - two_years._inner.truth.value(x)) < 4 * aided.stderr < 2 * plain.stderr


@pytest.mark.parametrize("backend", ["numba", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.parametrize("candidate", [None, "equal"])
def test_kernels_minimise_the_controlled_objective(two_years, backend, candidate):
    """The reference is SciPy on the controlled values that ``evaluate`` is tested with."""
    from scipy import optimize

    from jkengine.engine.sampler_choice import sampling_for
    from jkengine.engine.study import Study
    from jkengine.sampling.samplers import Design

    x = None if candidate is None else np.full(3, 1 / 3)
    model, samples = (
        sampling_for(two_years._inner, "iid+control", x, x is not None).model,
        Study(40, 2, 2, "none", "iid", 0).samples(),
    )
    rows = model.scenarios.law.draw(samples.stream, Design(40), samples.items(0, 1))[0]

    def statistic(part):
        budget = optimize.LinearConstraint(np.ones(3), 1, 1)
        best = optimize.minimize(
            lambda y: -model.values(y, part).mean(), np.ones(3) / 3, bounds=[(0, 1)] * 3, constraints=budget, tol=1e-14
        )
        return -best.fun - (0 if x is None else model.values(x, part).mean())

    levels = jk.replicate(two_years, candidate, n=40, m=2, sampler="iid+control", backend=backend).levels[0]
    np.testing.assert_allclose(
        levels, [np.mean([*map(statistic, np.split(rows, parts))]) for parts in (4, 2, 1)], atol=1e-8
    )


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
def test_importance_weights_see_a_listed_disaster(method):
    problem = stock(RARE, method=method)
    result = jk.gap(problem, [120], n=64, m=20, sampler="auto", estimator="naive")
    assert "importance" in result.sampler and result.sampler in str(result) and not result.warnings
    assert abs(result.estimate - 720) < 4 * result.stderr + 0.01 and result.stderr < 30
    assert jk.gap(problem, [120], n=64, m=20, sampler=result.sampler, estimator="naive").upper == result.upper


@pytest.mark.may_warn("no variation")
def test_certify_reaches_a_listed_disaster_with_few_scenarios():
    verdicts = [
        jk.certify(stock(RARE), [120], tolerance=size, exact=False, max_scenarios=50_000) for size in (600, 800)
    ]
    assert [one.verdict for one in verdicts] == ["outside", "within"]


@pytest.mark.may_warn("no variation")
def test_a_design_that_rounds_a_probability_gives_no_false_verdict():
    """Blocks of 8 nearly always hold 4 of each demand, which puts the gap 2% too low."""
    problem = stock(jk.Independent(jk.Discrete([0, 100], [0.499, 0.501])), 2.2)
    gap = jk.exact_gap(problem, [0])
    runs = [
        jk.certify(problem, [0], tolerance=0.99 * gap, exact=False, max_scenarios=1024, sampler="lhs", seed=seed)
        for seed in range(40)
    ]
    assert not any(run.verdict == "within" for run in runs)


def test_a_pilot_finds_the_tail_of_a_plain_function():
    aided = jk.evaluate(lambda z: 1.0 * (z[:, 1] > 4), jk.Normal([0, 0], np.eye(2)), n=8192, sampler="auto")
    assert "importance" in aided.sampler
    assert abs(aided.estimate - special.ndtr(-4)) < 4 * aided.stderr < special.ndtr(-4) / 2


@pytest.mark.slow
def test_weights_in_jax_match_those_in_the_linear_program():
    from tests.objectives import NAMED

    demand = jk.Discrete([80, 100, 3000], [0.5, 0.499, 0.001])
    problems = jk.Problem(NAMED["newsvendor"].objective, demand, jk.Box(0, 1000)), stock(demand, 4)
    own, reference = (jk.replicate(one, n=100, m=4, sampler="lhs+importance") for one in problems)
    assert own.converged.all() and abs(own.levels[:, 2].mean() - 111.6) < 2
    np.testing.assert_allclose(own.levels, reference.levels, rtol=1e-2)


def test_auto_is_taken_everywhere_and_names_its_choice(etf14, tmp_path):
    assert jk.certify(etf14, "equal", tolerance=1e-3, exact=False).sampler.startswith("lattice")
    assert jk.certify(etf14, "equal", tolerance=1e-3).sampler is None
    assert "lattice" in jk.solve(etf14, n=64, sampler="auto").method
    swept = jk.sweep(etf14, "equal", grid={"n": [64], "sampler": ["auto"]}, repetitions=2, out=tmp_path)
    direct = jk.replicate(etf14, "equal", n=64, sampler="auto")
    assert swept.cells["sampler"].tolist() == [direct.sampler]
    np.testing.assert_allclose(swept.levels()[0], direct.levels, atol=1e-12)
    simulated = jk.Portfolio(jk.Simulator(lambda rng, n: rng.lognormal(0, 0.1, (n, 2)), 2))
    assert jk.gap(simulated, "equal", n=16, sampler="auto").sampler == "iid"
    for name, words in (
        ("lhs+contrl", "Did you mean 'control'"),
        ("lhs+importance", "does not apply"),
        ("auto+strata", "one of"),
    ):
        with pytest.raises(jk.InputError, match=words):
            jk.gap(etf14, "equal", sampler=name)


@pytest.mark.may_warn("no variation", "the candidate itself")
def test_tolerances_in_basis_points_and_per_cent(etf14):
    assert jk.certify(etf14, "equal", tolerance="2 bp").tolerance_bp == pytest.approx(2)
    farmer = jk.examples.farmer()
    assert jk.certify(farmer, [170, 80, 250], tolerance="1%").tolerance == pytest.approx(1083.9)
    assert jk.certify(farmer, [170, 80, 250], tolerance="1%", exact=False).tolerance == pytest.approx(1083.9, rel=0.02)
    found = jk.solve_sequential(farmer, tolerance="0.5%")
    assert found.converged and jk.exact_gap(farmer, found.x) <= found.upper == pytest.approx(542, rel=0.03)
    for given, words in (("2bp", "not returns"), ("two", "look like"), ("-1%", "greater than 0")):
        with pytest.raises(jk.InputError, match=words):
            jk.certify(farmer, [170, 80, 250], tolerance=given)


def test_moments_in_batches_give_scipys_shape():
    from scipy import stats

    from jkengine.engine.values import RunningMoments
    from jkengine.estimators.shape import Shape

    values, moments = 1e6 + RNG.lognormal(size=500), RunningMoments()
    for batch in np.split(values, [1, 7, 300]):
        moments.add(batch)
    expected = (500, stats.skew(values), 500 / stats.kurtosis(values, fisher=False), 20)
    assert Shape.of_sums(*moments.sums) == pytest.approx(expected) and Shape.of(values) == pytest.approx(expected)


@pytest.mark.may_warn("rests on about")
def test_a_variance_that_rests_on_few_values_grows_a_sample_and_is_warned_of_in_a_fixed_one():
    def shortage(z):
        return np.maximum(np.exp(z[:, 0]) - 5, 0)

    plain, grown = (jk.evaluate(shortage, jk.Normal(0, 1), tolerance=0.3, plain=one) for one in (True, False))
    assert "rests on about" in plain.warnings[0] and grown.n > 8 * plain.n
    newsvendor = stock(jk.LogNormal(0, 1), 50)
    rows = newsvendor.scenarios.sample(250)
    plain, corrected = (jk.gap_from_data(newsvendor, [5], rows, resamples=100, plain=one) for one in (True, False))
    assert corrected.upper > plain.upper == pytest.approx(plain.estimate + 1.6449 * plain.stderr, rel=1e-4)
    for result in (
        corrected,
        jk.gap_single(newsvendor, [5], n=250, plain=True),
        jk.bootstrap(newsvendor, rows, resamples=20),
    ):
        assert any("rests on about" in doubt for doubt in result.warnings)


def test_both_tails_are_filtered():
    result = jk.stratified(lambda z: np.sinh(2 * z[:, 0]), jk.Normal([0, 0], np.eye(2)), stderr=0.08)
    assert result.plan["filtered"].iloc[[0, -1]].all() and result.evaluations < result.plain_evaluations / 3
    assert abs(result.estimate) < 4 * result.stderr
