"""Portfolios with risk measures, constraints and costs, against CVXPY and closed forms."""

import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jkengine as jk
from jkengine.compute.jax_scope import scope
from jkengine.engine.chunks import Run
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.sampling.samplers import SAMPLERS, Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.portfolio.constrained import host_kernel
from jkengine.solvers.portfolio.constrained.replication import chunk_solver
from tests import mandates
from tests.helpers import assert_mean
from tests.mandates import AIMS, LIMITS, QUIRKS, RISKS, cvxpy_optimum, market, random_case

REFERENCE_ERROR = 3e-7
"""Of Clarabel, as a share of the returns' deviation."""


def assert_matches_cvxpy(returns, options, rows, backend="numba"):
    problem = jk.Portfolio(jk.Empirical(1 + returns), **options)
    solved = jk.solve_batch(problem, 1 + returns[None], backend=backend)
    assert solved.converged.all() and solved.certificate[0] < 1e-5 * max(returns.std(), abs(solved.value[0]))
    reference, _, is_accurate = cvxpy_optimum(returns, options, rows)
    error = REFERENCE_ERROR * returns.std() * (1 if is_accurate else 1000)
    assert solved.value[0] == pytest.approx(reference, abs=solved.certificate[0] + error)
    # The solution is feasible and has that value, and the weighted solve of the table agrees.
    assert jk.exact_gap(problem, solved.x[0]) <= 2 * solved.certificate[0] + error


@pytest.mark.parametrize("chosen", [[], *([one] for one in LIMITS), LIMITS], ids=lambda chosen: "+".join(chosen)[:20])
@pytest.mark.parametrize("name", AIMS)
def test_every_aim_under_every_limit(name, chosen):
    rng = np.random.default_rng([AIMS.index(name), len("".join(chosen))])
    returns = market(rng, 60, 6)
    options, rows = mandates.limits(rng, returns, chosen)
    assert_matches_cvxpy(returns, options | mandates.aim(rng, name, 0.05), rows)


@pytest.mark.slow
@pytest.mark.parametrize("quirk", QUIRKS[1:])
@pytest.mark.parametrize("name", RISKS)
def test_twins_cash_ties_and_few_scenarios(name, quirk):
    rng = np.random.default_rng(1)
    for volatility, bounds in ((0.005, (0, 1)), (0.25, (-0.5, 1))):
        returns = market(rng, 80, 12, volatility, quirk)
        for risk in (RISKS[name], jk.MeanRisk(RISKS[name], 0.5)):
            assert_matches_cvxpy(returns, {"risk": risk, "bounds": bounds}, [])


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 400), marks=pytest.mark.slow)])
@pytest.mark.may_warn("costs have no effect")
def test_random_portfolios(seeds):
    for seed in seeds:
        assert_matches_cvxpy(*random_case(seed))


def test_a_flat_step_that_is_blocked_beside_curved_ones():
    """Fewer scenarios than assets, and short sales, give directions of both kinds."""
    for seed in (183, 823, 1281, 2050):
        assert_matches_cvxpy(*random_case(seed, "deviation"))


@pytest.mark.slow
@pytest.mark.parametrize("name", AIMS)
def test_two_hundred_assets(name):
    assert_matches_cvxpy(*random_case(AIMS.index(name), name, d=200, n=400))


def test_many_scenarios_of_which_few_are_looked_at():
    assert_matches_cvxpy(market(np.random.default_rng(0), 4000, 8), {"risk": jk.CVaR(0.99), "bounds": (-1, 1)}, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name if name == "cvar" else pytest.param(name, marks=pytest.mark.slow) for name in AIMS]
)
@pytest.mark.may_warn("costs have no effect")
def test_the_jax_backend_matches_cvxpy(name):
    rng = np.random.default_rng(2)
    options, rows = mandates.limits(
        rng, market(rng, 40, 6), [one for one in LIMITS if one not in ("min_return", "penalty")]
    )
    options["costs"] = options["costs"] / 10
    for volatility, quirk in ((0.05, ""), (0.005, "cash"), (0.25, "twins"), (0.05, "ties")):
        returns = market(rng, 40, 6, volatility, quirk)
        assert_matches_cvxpy(returns, options | mandates.aim(rng, name, volatility), rows, "jax")


LAWS = {
    "table": jk.Empirical(1 + market(np.random.default_rng(3), 50, 4), weights=np.arange(50)),
    "student": jk.StudentT([1.01, 1.0, 1.005, 1.02], 0.002 * (np.eye(4) + 0.3), df=6),
}
MANDATE = {"constraints": "x0 + x1 >= 0.4", "previous": "equal", "costs": 0.002, "turnover": 0.8}


@pytest.mark.parametrize(
    ("law", "sampler"), [("table", "iid"), ("table", "lhs"), ("student", "iid"), ("student", "sobol")]
)
@pytest.mark.parametrize("name", RISKS)
def test_levels_use_one_threshold_for_the_candidate(name, law, sampler):
    """Each subsample is solved on its own, and the candidate's terms are written out."""
    law = "table" if name == "entropic" else law  # It is infinite under Student's t.
    problem, x = jk.Portfolio(LAWS[law], risk=jk.MeanRisk(RISKS[name], 2), **MANDATE), np.array([0.4, 0.2, 0.1, 0.3])
    result = jk.replicate(problem, x, n=36, m=3, k=3, sampler=sampler)
    samples = LAWS[law]._inner.draw(
        Stream.of(0, Purpose.REPLICATE), Design(36, 9, sampler), replication_ids(np.arange(3))
    )
    u, t, *_ = *problem._inner.decisions.completed(x)[4:], None, None
    y = 1 - samples @ x + 0.002 * np.abs(x - 0.25).sum()
    risk = {
        "cvar": lambda: u + np.maximum(y - u, 0) / 0.1,
        "variance": lambda: (y - u) ** 2,
        "deviation": lambda: (y - u) ** 2 / (2 * t) + t / 2,
        "shortfall": lambda: np.maximum(y + 0.001, 0),
        "squared": lambda: np.maximum(y, 0) ** 2,
        "entropic": lambda: u + np.expm1(8 * (y - u)) / 8,
    }[name]()
    optima = [
        jk.solve_batch(problem, samples.reshape(3 * parts, -1, 4)).value.reshape(3, -1).mean(axis=1)
        for parts in (9, 3, 1)
    ]
    expected = np.transpose(optima) + (y + 2 * risk).mean(axis=1, keepdims=True)
    np.testing.assert_allclose(result.levels, expected, atol=3 * result.certificate.max() + 1e-9)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 9, 11, 12])
@pytest.mark.may_warn("")
def test_kinks_on_jax_with_many_rows_and_ties(seed):
    """Only the scenarios nearest to a kink enter the Hessian exactly, and here more than those lie on one."""
    returns, options, _ = mandates.random_case(seed, "shortfall" if seed % 4 > 1 else "cvar")
    batch = 1 + returns[np.random.default_rng(0).integers(len(returns), size=(4, 1500))]
    problem = jk.Portfolio.from_returns(returns, **options)
    exact, found = jk.solve_batch(problem, batch), jk.solve_batch(problem, batch, backend="jax")
    assert found.converged.all() and (np.abs(found.value - exact.value) <= found.certificate + exact.certificate).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("cvar", "float64"), ("cvar", "float32"), ("deviation", "float32")])
@pytest.mark.may_warn("costs have no effect")
def test_both_backends_give_the_same_levels(name, dtype):
    problem = jk.Portfolio(LAWS["student" if name == "cvar" else "table"], risk=RISKS[name], **MANDATE)
    first = jk.replicate(problem, "equal", n=240, m=8)
    second = jk.replicate(problem, "equal", n=240, m=8, backend="jax", dtype=dtype)
    assert second.backend == "jax" and second.converged.all() and second.certificate.max() < 1e-5
    assert all("costs have no effect" in warning for warning in second.warnings)
    np.testing.assert_allclose(
        first.levels, second.levels, atol=first.certificate.max() + second.certificate.max() + 1e-12
    )


NORMAL = jk.Normal(
    [1.01, 1.004, 1.015, 1.001], np.diag([0.002, 0.0005, 0.005, 0]) + np.pad(np.full((3, 3), 0.0004), (0, 1))
)
UTILITIES = {"log": (jk.Log(), np.log), "exponential": (jk.Exponential(5), lambda w: -np.exp(-5 * w))}


def by_integration(name, x):
    """The objective under NORMAL, from the definitions."""
    mean, deviation = NORMAL.mean @ x - 1 - 0.002 * np.abs(x - 0.25).sum(), np.sqrt(x @ NORMAL.cov @ x)

    def expect(function, top=9.0):
        return integrate.quad(lambda z: function(mean + deviation * z) * stats.norm.pdf(z), -9, top, epsabs=1e-14)[0]

    if name in UTILITIES:
        return expect(lambda r: UTILITIES[name][1](1 + r))
    risk = {
        "cvar": lambda: expect(lambda r: -r, stats.norm.ppf(0.1)) / 0.1,
        "variance": lambda: deviation**2,
        "deviation": lambda: deviation,
        "shortfall": lambda: expect(lambda r: 0.001 - r, (0.001 - mean) / deviation),
        "squared": lambda: expect(lambda r: r * r, -mean / deviation),
        "entropic": lambda: np.log(expect(lambda r: np.exp(-8 * r))) / 8,
    }[name]()
    return mean - 0.3 * risk


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0, 0.01])
@pytest.mark.parametrize("name", [*RISKS, *UTILITIES])
def test_the_closed_forms_under_normal_returns(name, penalty):
    aim = {"utility": UTILITIES[name][0]} if name in UTILITIES else {"risk": jk.MeanRisk(RISKS[name], 0.3)}
    problem = jk.Portfolio(NORMAL, **aim, **MANDATE, target="equal", penalty=penalty)
    best, rival = jk.exact(problem), jk.solve(problem, n=2**15, sampler="sobol")
    values = [by_integration(name, x) - penalty * ((x - 0.25) ** 2).sum() for x in (best.x, rival.x)]
    assert best.converged and best.certificate < 1e-8 and best.value == pytest.approx(values[0], abs=1e-11)
    assert (
        jk.exact_gap(problem, rival) == pytest.approx(values[0] - values[1], abs=1e-9) and values[0] - values[1] < 1e-6
    )
    simulated = jk.evaluate(problem, best, n=100_000)
    assert simulated.estimate == pytest.approx(best.value, abs=4 * simulated.stderr)


@pytest.mark.parametrize("name", ["cvar", "deviation", "shortfall"])
def test_cash_is_exactly_optimal_under_normal_returns(name):
    best = jk.exact(jk.Portfolio(NORMAL, risk=RISKS[name], bounds=(-1, 2)))
    assert best.converged and best.x == pytest.approx([0, 0, 0, 1], abs=1e-5)


def test_a_threshold_from_a_pilot_is_near_the_true_quantile():
    problem = jk.Portfolio(jk.LogNormal(0, 0.04), risk=jk.CVaR(0.95))
    quantile = stats.norm.ppf(0.05)
    cvar = 1 - np.exp(0.02) * stats.norm.cdf(quantile - 0.2) / 0.05
    assert_mean(
        [jk.evaluate(problem, [1], n=2**14, sampler="lhs", seed=seed).estimate for seed in range(10)], -cvar, 1e-5
    )
    with pytest.raises(jk.InputError, match="cannot be computed"):
        jk.exact(problem)


@pytest.mark.parametrize("backend", ["numba", pytest.param("jax", marks=pytest.mark.slow)])
def test_leveraged_log_utility_is_kellys_bet(backend):
    """Borrowing 9 times the wealth is feasible and ruinous. The best stake on ±20% is (2p − 1)/0.2."""
    for wins, stake in ((6, 1), (8, 3)):
        rows = np.array([[1, 1.2]] * wins + [[1, 0.8]] * (10 - wins))
        problem = jk.Portfolio(jk.Empirical(rows), jk.Log(), bounds=(-9, 10))
        assert jk.solve_batch(problem, rows[None], backend=backend).x[0] == pytest.approx([1 - stake, stake], abs=1e-4)
    with pytest.raises(jk.InputError, match="wealth"):
        jk.gap(problem, [-8, 9], n=40, backend=backend)
    forced = jk.Portfolio(jk.Empirical(rows), jk.Log(), bounds=(-9, 10), constraints="x1 >= 6")
    with pytest.raises(jk.InputError, match="wealth <= 0"):
        jk.solve_batch(forced, rows[None], backend=backend)


def test_a_leveraged_bound_covers():
    problem = jk.Portfolio(jk.Empirical(1 + market(np.random.default_rng(4), 300, 5, 0.1)), jk.CRRA(3), bounds=(-3, 4))
    result = jk.gap(problem, "equal", n=400, confidence=0.999)
    assert result.replications.converged.all() and jk.exact_gap(problem, "equal") < result.naive_upper


@pytest.fixture(scope="module")
def table():
    return jk.Portfolio.from_returns(market(np.random.default_rng(5), 200, 4), risk=jk.CVaR(0.9), **MANDATE)


@pytest.mark.may_warn("rests on about", "the candidate itself")
def test_every_procedure_takes_such_a_portfolio(table):
    gap, best, sure = jk.exact_gap(table, "equal"), jk.exact(table), {"confidence": 0.9999}
    for sampler in SAMPLERS:
        assert gap < jk.gap(table, "equal", n=256, sampler=sampler, **sure).naive_upper < 3 * gap + 0.01
    assert gap < jk.gap(table, "equal", n=60, estimator="delete-one", **sure).naive_upper
    assert gap < jk.gap(table, "equal", n=360, k=3, rotation="balanced", **sure).naive_upper
    assert best.value < jk.optimal_value(table, n=400, **sure).naive_upper
    assert [jk.certify(table, "equal", tolerance=share * gap, exact=False).verdict for share in (0.5, 2)] == [
        "outside",
        "within",
    ]
    assert (
        gap < jk.gap_single(table, "equal", n=2000, **sure).upper
        and gap < jk.gap_from_data(table, "equal", resamples=300).upper
    )
    assert jk.exact_gap(table, jk.solve_sequential(table, tolerance=gap / 2, **sure).x) < gap / 2
    assert jk.bootstrap(table, resamples=20).x.estimate == pytest.approx(best.x)
    stratified = jk.stratified(table, best, stderr=1e-3)
    assert stratified.estimate == pytest.approx(best.value, abs=4 * stratified.stderr)
    copied = pickle.loads(pickle.dumps(table))
    assert np.array_equal(jk.replicate(copied, n=40).levels, jk.replicate(table, n=40).levels)


def test_a_sweep_tells_mandates_apart(table, tmp_path):
    swept = jk.sweep(table, "equal", grid={"n": [40]}, repetitions=2, out=tmp_path)
    assert swept.report()["gap"][0] == pytest.approx(jk.exact_gap(table, "equal"))
    for change in ({"risk": jk.CVaR(0.95)}, {"turnover": 0.7}, {"costs": 0.001}, {"constraints": "x0 + x2 >= 0.4"}):
        other = jk.Portfolio(table.scenarios, **{"risk": jk.CVaR(0.9), **MANDATE, **change})
        with pytest.raises(jk.InputError, match="different problem"):
            jk.sweep(other, "equal", grid={"n": [40]}, repetitions=2, out=tmp_path)


def test_gaps_are_in_basis_points_where_they_are_returns(table):
    result = jk.gap(table, "equal", n=400)
    assert result.upper_bp == pytest.approx(1e4 * result.upper) and "basis points" in str(result)
    assert jk.gap(jk.Portfolio(NORMAL, risk=jk.Variance()), "equal", n=40).upper_bp is None
    assert jk.gap(jk.Portfolio(NORMAL, risk=jk.MeanRisk(jk.Variance(), 2)), "equal", n=40).upper_bp > 0


def test_the_certainty_equivalent_is_after_costs():
    returns = 1 + market(np.random.default_rng(6), 100, 3)
    problem = jk.Portfolio(jk.Empirical(returns), jk.Log(), previous=[0, 0, 0], costs=0.2)
    result = jk.gap(problem, "equal", n=400)
    sure = np.exp(np.log(returns.mean(axis=1) - 0.2).mean())
    assert result.gap_bp == pytest.approx(1e4 * sure * np.expm1(result.estimate))


def test_a_solve_that_is_cut_short_keeps_a_true_certificate(monkeypatch):
    returns = 1 + market(np.random.default_rng(7), 200, 8)
    for name, risk in RISKS.items():
        full = jk.solve_batch(jk.Portfolio(jk.Empirical(returns), risk=risk), returns[None])
        with monkeypatch.context() as patch, pytest.warns(jk.JKWarning, match="did not converge"):
            patch.setattr(host_kernel, "STEPS_A_VARIABLE", 0)
            cut = jk.solve_batch(jk.Portfolio(jk.Empirical(returns), risk=risk), returns[None])
        assert cut.value[0] < full.value[0] <= cut.value[0] + cut.certificate[0], name


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jk.Portfolio(NORMAL, jk.Power(0.2), risk=jk.CVaR()), "not both"),
        (lambda: jk.Portfolio(NORMAL, jk.CVaR()), "as risk="),
        (lambda: jk.Portfolio(NORMAL, risk=jk.Variance), "Call it first"),
        (lambda: jk.CVaR(95), "write 0.95"),
        (lambda: jk.Shortfall(power=3), "1 or 2"),
        (lambda: jk.MeanRisk(jk.MeanRisk(jk.CVaR())), "not another MeanRisk"),
        (lambda: jk.Portfolio(LAWS["student"], risk=jk.Entropic(2)), "infinite"),
        (lambda: jk.Portfolio(jk.StudentT([0, 0], 0.01 * np.eye(2), 5, log=True), risk=jk.Variance()), "infinite"),
        (lambda: jk.Portfolio(jk.Normal([0.01, 0], np.eye(2)), risk=jk.Variance()), "net returns"),
        (lambda: jk.gap(jk.Portfolio(NORMAL, risk=jk.CVaR()), "equal", backend="numba", dtype="float32"), "float64"),
    ],
)
def test_bad_risks(make, words):
    with pytest.raises(jk.InputError, match=words):
        make()


@pytest.mark.may_warn("tail is so heavy")
def test_a_variance_under_very_heavy_tails_warns():
    with pytest.warns(jk.JKWarning, match="has no variance"):
        jk.gap(jk.Portfolio(jk.StudentT([1, 1], 0.01 * np.eye(2), 3), risk=jk.Variance()), "equal", n=40)


@pytest.mark.slow
def test_the_jax_kernel_lowers_for_accelerators_with_no_host_callback(table):
    model, samples = table._inner, Study(16, 2, 2, "none", "iid", 0).samples()
    candidate = model.decisions.admit("candidate", "equal")[0]
    kernel = model.solver.kernel(
        Run(model, samples, Settings("jax"), nested_partition(2, "none", 1), candidate).job, model
    )
    function = jax.jit(lambda arguments, ids: tuple(jax.vmap(kernel.function, (None, 0))(arguments, ids)))
    with scope():
        module = function.trace(kernel.arguments, np.zeros((8, 2), int)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in module and "callback" not in module


def test_read_only_arguments_share_the_one_compilation():
    frozen = np.broadcast_to(0.25, 4)
    returns = market(np.random.default_rng(0), 40, 4)
    for options in ({}, {"previous": frozen, "costs": frozen / 100, "target": frozen, "penalty": 0.1}):
        jk.solve(jk.Portfolio.from_returns(returns, risk=jk.CVaR(), **options), n=16)
    assert len(chunk_solver(jk.CVaR()._inner).signatures) == 1
