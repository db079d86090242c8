"""The decomposition where scenarios share no basis, are bundled, have weights or carry a risk."""

import numpy as np
import pytest
from scipy import optimize, sparse

import jkengine as jk
from jkengine.solvers.lp import decomposition, extensive, pool
from tests.helpers import outside_data
from tests.random_programs import natural_program, plain, reference


def network(scenarios=None, plants=20, markets=12, random_costs=False, **options):
    """Capacity is built, and then shipped along five arcs into each market. Unmet demand costs 30."""
    rng = np.random.default_rng(1)
    tails = np.concatenate([rng.choice(plants, 5, replace=False) for _ in range(markets)])
    arcs = np.arange(len(tails))
    w = sparse.block_array(
        [
            [-sparse.coo_array((np.ones(len(arcs)), (tails, arcs)), (plants, len(arcs))), None],
            [sparse.coo_array((np.ones(len(arcs)), (arcs // 5, arcs))), sparse.eye_array(markets)],
        ]
    )
    random = [("h", plants + j) for j in range(markets)]
    if random_costs:
        random += [("q", 0), ("q", 7), ("W", plants, 1), ("W", plants + 1, 5)]
    law = scenarios or jk.LogNormal(np.full(len(random), 1.0), 0.2 * np.eye(len(random)))
    costs = rng.uniform(2, 4, plants), np.r_[rng.uniform(0, 3, len(arcs)), np.full(markets, 30)]
    technology = sparse.eye_array(plants + markets, plants)
    return jk.TwoStageLP(*costs, technology, w, np.zeros(plants + markets), law, random, **options)


@pytest.fixture
def no_extensive_form(monkeypatch):
    """Only the start, which is one scenario, may come from HiGHS."""
    solve = extensive.solve_extensive

    def only_one(program, rows, *others):
        assert len(rows) == 1
        return solve(program, rows, *others)

    return lambda: monkeypatch.setattr(extensive, "solve_extensive", only_one)


@pytest.mark.slow
@pytest.mark.parametrize("random_costs", [False, True])
@pytest.mark.parametrize("risk", [None, jk.CVaR(0.8), jk.MeanRisk(jk.CVaR(0.9), 0.5)], ids=repr)
def test_the_decomposition_matches_the_extensive_form(random_costs, risk, no_extensive_form, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_TRIALS", 5)
    law = jk.Empirical(network(random_costs=random_costs).scenarios.sample(300))
    fast, general = (network(law, random_costs=random_costs, risk=risk, method=one) for one in ("auto", "extensive"))
    expected = [jk.replicate(general, x, n=n, m=2).levels for x, n in ((None, 100), (np.full(20, 2.0), 24))]
    no_extensive_form()
    found = [jk.replicate(fast, x, n=n, m=2) for x, n in ((None, 100), (np.full(20, 2.0), 24))]
    for one, levels in zip(found, expected, strict=True):
        assert one.backend == "numba" and not one.warnings
        np.testing.assert_allclose(one.levels, levels, rtol=1e-7)
    assert all(recourse.calls < 20 for recourse in fast._lp.path().idle)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n": 200}, {"n": 198, "k": 3, "rotation": "balanced"}])
def test_bundles_change_no_result(options, monkeypatch, no_extensive_form):
    no_extensive_form()
    single = jk.replicate(network(), m=2, **options).levels
    monkeypatch.setattr(decomposition, "_BUNDLE_NUMBERS", 0)
    monkeypatch.setattr(decomposition, "_LEAST_BUNDLES", 30)
    np.testing.assert_allclose(jk.replicate(network(), m=2, **options).levels, single, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("bundles", [1000, 7])
def test_exact_decomposes_a_weighted_support_without_complete_recourse(bundles, monkeypatch):
    """Late purchases are capped, so the stock must be near the greatest demand, which is improbable."""
    monkeypatch.setattr(decomposition, "_BUNDLE_NUMBERS", 0)
    monkeypatch.setattr(decomposition, "_LEAST_BUNDLES", bundles)
    rng, d = np.random.default_rng(0), 20
    demands, chances = rng.gamma(4, 2, (2000, d)), rng.dirichlet(np.full(2000, 0.3))
    caps, identity, random = np.linspace(1, 40, d), np.eye(d), [("h", j) for j in range(d)]
    problem = jk.TwoStageLP(
        np.ones(d), np.full(d, 4), identity, identity, np.zeros(d), jk.Discrete(demands, chances), random,
        recourse_bounds=(0, caps),
    )  # fmt: skip
    order = demands.argsort(axis=0)
    quantiles = np.take_along_axis(demands, order, 0)[(chances[order].cumsum(axis=0) < 0.75).sum(axis=0), range(d)]
    best = np.maximum(quantiles, demands.max(axis=0) - caps)

    def cost(x):
        return x.sum() + 4 * chances @ np.maximum(demands - x, 0).sum(axis=1)

    found = jk.exact(problem)
    assert found.value == pytest.approx(cost(best), rel=1e-8) and found.certificate < 1e-6 * found.value
    assert jk.exact_gap(problem, best + 1) == pytest.approx(cost(best + 1) - cost(best), rel=1e-6)


def test_exact_shows_progress_only_when_asked(capsys, monkeypatch, terminal):
    monkeypatch.setattr("jkengine.problems.two_stage.truth._SECONDS_A_LOOK", 1e-3)
    for progress in (False, True):
        jk.exact(network(jk.Empirical(network().scenarios.sample(600))), progress=progress)
        assert ("Solving 600 scenarios" in capsys.readouterr().err) == progress


@pytest.mark.parametrize("seed", range(30))
def test_the_simplex_method_values_every_kind_of_row_and_bound(seed, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_TRIALS", 0)
    rng = np.random.default_rng(seed)
    p = natural_program(rng)
    p.recourse_bounds[0, 0] = rng.choice([0, -3, -np.inf])
    p.q[:, 0] *= np.isfinite(p.recourse_bounds[0, 0])
    problem, scenarios = plain(p)
    found = problem._lp.values(p.inside, scenarios)
    expected, sizes = np.transpose([reference(p, chances, p.inside) for chances in np.eye(len(scenarios))])
    assert (np.abs(found - expected) <= 1e-8 * sizes).all()


def tail_mean(losses, chances, alpha):
    return min(u + chances @ np.maximum(losses - u, 0) / (1 - alpha) for u in losses)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("aversion", [None, 2.0])
def test_cvar_of_a_newsvendor(method, sign, aversion):
    demands, chances, prices = np.array([1.0, 4, 6, 15]), np.array([0.4, 0.3, 0.25, 0.05]), np.array([3, 5, 2, 2.5])
    risk = jk.CVaR(0.7) if aversion is None else jk.MeanRisk(jk.CVaR(0.7), aversion)
    rows = np.column_stack([demands, sign * prices])
    problem = jk.TwoStageLP(
        [sign], [0], [[1]], [[1]], [0], jk.Discrete(rows, chances), [("h", 0), ("q", 0)], offset=sign * 100,
        sense="min" if sign > 0 else "max", risk=risk, method=method,
    )  # fmt: skip

    def objective(x, chances=chances):
        losses = 100 + x + prices * np.maximum(demands - x, 0)
        tail = tail_mean(losses, chances, 0.7)
        return tail if aversion is None else chances @ losses + aversion * tail

    def least(chances):
        return optimize.minimize_scalar(objective, bounds=(0, 15), args=(chances,), options={"xatol": 1e-9}).fun

    best = jk.exact(problem)
    assert best.x.shape == (1,) and sign * best.value == pytest.approx(least(chances))
    assert sign * jk.solve_batch(problem, rows[None]).value == pytest.approx(least(np.full(4, 0.25)))
    gap = objective(2) - least(chances)
    assert jk.exact_gap(problem, [2]) == pytest.approx(gap, rel=1e-5)
    bound = jk.gap(problem, [2], n=400, m=10, estimator="naive")
    assert abs(bound.estimate - gap) <= 4 * bound.stderr + 0.02 * gap


def test_other_risks_are_refused():
    with pytest.raises(jk.InputError, match="must be jk.CVaR.*Variance"):
        network(risk=jk.Variance())
    with pytest.raises(AttributeError, match="risk is fixed"):
        network().risk = jk.CVaR()


def test_a_gap_that_is_large_beside_the_optimum_says_so():
    farmer = jk.examples.farmer()
    notes = [" ".join(jk.gap(farmer, x, n=40, m=4).notes) for x in ([0, 0, 0], [170, 80, 240])]
    assert "large beside the optimal value" in notes[0] and "--tolerance" in notes[0] and "large" not in notes[1]


@pytest.mark.parametrize("name", ["ssn", "storm", "20term"])
def test_public_instances_match_the_extensive_form(name):
    fast, general = (jk.read_smps(outside_data(f"smps/{name}"), method=one) for one in ("lshaped", "extensive"))
    assert jk.solve(fast, n=12).value == pytest.approx(jk.solve(general, n=12).value, rel=1e-8, abs=1e-8)
