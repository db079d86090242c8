"""Outcomes that the user listed, and that a sample is unlikely to hold."""

import numpy as np
import pytest
from scipy import stats

import jkengine as jk

ORDINARY = np.array([80, 90, 100, 110, 120])
NOISE = 2.0


def stocking(chance, noisy):
    """Stock costs 1. Demand is 80 to 120, or 300 with this chance, and then a unit short costs 4.4/chance."""
    demand = jk.Discrete([*ORDINARY, 300], [*[(1 - chance) / 5] * 5, chance])
    scenarios = jk.Independent(demand, jk.Normal(0, NOISE**2)) if noisy else demand
    # The second variable is the noise, which is added to the demand.
    return jk.TwoStageLP(
        [1], [4.4 / chance, 0], [[1], [0]], [[1, -1], [0, 1]], [0, 0], scenarios, [("h", 0), ("h", 1)][: 1 + noisy],
        recourse_senses=[">=", "="], recourse_bounds=([0, -np.inf], np.inf),
    )  # fmt: skip


def true_gap(chance, noisy, stock):
    def cost(x):
        z = (np.array([*ORDINARY, 300]) - x) / NOISE
        short = NOISE * (stats.norm.pdf(z) + z * stats.norm.cdf(z) if noisy else np.maximum(z, 0))
        return x + 4.4 / chance * short @ [*[(1 - chance) / 5] * 5, chance]

    return cost(stock) - min(map(cost, np.arange(290, 310, 0.05)))


def test_certify_uses_a_cheap_exact_gap_and_says_so():
    result = jk.certify(stocking(1e-4, False), [120], tolerance=60)
    assert (result.verdict, result.exact, result.better.tolist()) == ("outside", True, [300])
    assert (
        result.estimate == pytest.approx(612)
        and "by an exact calculation" in str(result)
        and "exact" in result.notes[0]
    )


def false_and_unwarned(chance, noisy, stock, runs, **budget):
    problem, gap = stocking(chance, noisy), true_gap(chance, noisy, stock)
    results = [jk.certify(problem, [stock], tolerance=60, exact=False, seed=seed, **budget) for seed in range(runs)]
    assert all(result.warnings for result in results if result.verdict == "undecided" and chance < 1e-4)
    return np.mean([r.verdict == ("within" if gap > 60 else "outside") and not r.warnings for r in results])


@pytest.mark.may_warn("listed outcome", "no variation")
@pytest.mark.parametrize("stock", [130, 302])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("chance", [1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("runs", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_no_verdict_passes_over_a_rare_outcome(runs, chance, noisy, stock):
    """130 ignores the disaster, for a gap of nearly 600. 302 is about optimal, but loses in ordinary samples."""
    assert false_and_unwarned(chance, noisy, stock, runs, max_scenarios=60_000) <= 0.05


@pytest.mark.may_warn("listed outcome", "the candidate itself", "was the same in every scenario", "budget of")
@pytest.mark.parametrize("noisy", [False, True])
def test_every_bound_warns_of_the_outcome(noisy):
    problem, study = stocking(1e-6, noisy), {"n": 400, "m": 10, "sampler": "iid"}
    for result in (
        jk.gap(problem, [130], **study),
        jk.optimal_value(problem, **study),
        jk.estimate(jk.replicate(problem, [130], **study)),
        jk.gap_single(problem, [130], n=400, sampler="iid"),
        jk.solve_sequential(problem, tolerance=60, max_scenarios=20_000, sampler="iid"),
        jk.evaluate(problem, [130], n=1000, sampler="iid"),
        jk.stratified(problem, [130], stderr=1, pilot=500, max_evaluations=1000),
    ):
        assert any("outcome 300 has probability 1e-06" in text for text in result.warnings), result


@pytest.mark.may_warn("listed outcome")
def test_a_rare_row_of_a_weighted_table():
    rows = np.vstack([np.random.default_rng(0).normal([1.02, 1.0], [0.03, 0.001], (50, 2)), [0.01, 1]])
    problem = jk.Portfolio(jk.Empirical(rows, [*[1] * 50, 1e-5]), jk.CRRA(5))
    result = jk.gap(problem, [1, 0], n=400)
    assert 1 < jk.exact_gap(problem, [1, 0]) < result.upper and "listed outcome [0.01, 1." in " ".join(result.warnings)


@pytest.mark.may_warn("listed outcome")
def test_outcomes_that_are_rare_only_together():
    failure = jk.Discrete([0, 1], [0.99, 0.01])
    result = jk.evaluate(
        lambda s: 1e6 * s[:, :3].prod(axis=1) + s[:, 3], jk.Independent(*[failure] * 3, jk.Normal(0, 1))
    )
    assert result.estimate < 0.1 < 1 < result.upper and "[1., 1., 1.] has probability 1e-06" in result.warnings[0]


@pytest.mark.may_warn("listed outcome")
def test_many_outcomes_that_matter_only_in_sum():
    losses = jk.Discrete([-1, 1, *np.linspace(1e4, 2e4, 200)], [0.49999, 0.49999, *[1e-7] * 200])
    assert "by up to 0.3" in jk.evaluate(lambda s: s, losses, n=1000).warnings[0]


@pytest.mark.may_warn("faster than a power", "listed outcome")
def test_a_rare_outcome_without_recourse():
    problem = jk.TwoStageLP(
        [1], [2], [[1]], [[1]], [0], jk.Discrete([1, 2, 9], [0.5, 0.5 - 1e-9, 1e-9]), [("h", 0)], recourse_bounds=(0, 1)
    )
    assert "without limit" in " ".join(jk.gap(problem, [2], n=40).warnings)


def test_harmless_rare_outcomes_raise_no_alarm():
    table = np.random.default_rng(0).standard_t(4, (800, 6)) * 0.03 + 1.005
    fading = jk.Portfolio(jk.Empirical(table, 0.99 ** np.arange(800)), jk.CRRA(5))
    cases = [(fading, "equal"), (jk.examples.apl1p(), [1800, 1571]), (jk.examples.pgp2(), [1.5, 5.5, 5, 5.5])]
    for problem, candidate in cases:
        alarms = [
            any("listed" in text for text in jk.gap(problem, candidate, n=120, seed=s).warnings) for s in range(20)
        ]
        assert np.mean(alarms) <= 0.1, problem
