import itertools
import math

import numpy as np
import pytest

import jkengine as jk
from jkengine.engine.partitions import groups
from jkengine.sampling.samplers import SAMPLERS, Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from tests.helpers import CANDIDATE, portfolio_objective, slsqp_value

TABLE = np.random.default_rng(0).standard_t(6, (60, 5)) * 0.03 + 0.005


@pytest.mark.parametrize("k", [2, 3, 4, 5, 7, 8, 9])
def test_balanced_groups_are_an_affine_plane(k):
    lines = groups(k, "balanced")
    pairs = [pair for line in lines for pair in itertools.combinations(sorted(line), 2)]
    assert sorted(pairs) == list(itertools.combinations(range(k * k), 2))
    assert (np.sort(lines.reshape(k + 1, -1)) == np.arange(k * k)).all()


@pytest.mark.parametrize("k", [2, 3, 4])
def test_all_groups_are_every_choice(k):
    chosen = groups(k, "all")
    assert len(chosen) == len(set(map(tuple, chosen))) == math.comb(k * k, k)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "k", "rotation"),
    [("numba", 2, "none"), ("numba", 3, "balanced"), ("numba", 2, "all"), ("jax", 3, "all")],
)
def test_levels_are_means_of_separate_slsqp_solves(etf14, backend, k, rotation):
    result = jk.replicate(
        etf14, CANDIDATE, n=45 if k == 3 else 44, m=2, k=k, rotation=rotation, seed=5, backend=backend
    )
    blocks = etf14._inner.scenarios.law.draw(Stream.of(5, Purpose.REPLICATE), Design(result.n), replication_ids(1))[
        0
    ].reshape(k * k, -1, 14)
    x = np.array([CANDIDATE.get(name, 0) for name in etf14.names])

    def gap(members):
        rows = blocks[members].reshape(-1, 14)
        return slsqp_value(etf14, rows) - portfolio_objective(etf14, rows)[0](x)

    levels = [np.arange(k * k)[:, None], groups(k, rotation), np.arange(k * k)[None]]
    np.testing.assert_allclose(
        result.levels[1], [np.mean(list(map(gap, level))) for level in levels], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize(("k", "rotation"), [(2, "none"), (2, "all"), (3, "all"), (4, "balanced"), (6, "none")])
@pytest.mark.parametrize("candidate", [CANDIDATE, None])
def test_levels_are_ordered_in_every_replication(etf14, k, rotation, candidate):
    result = jk.replicate(etf14, candidate, n=144, m=200, k=k, rotation=rotation)
    assert (np.diff(result.levels, axis=1) <= result.certificate[:, None] + 1e-15).all()
    assert not result.warnings


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("model", "horizon"), [("empirical", 1), ("empirical", 3), ("normal", 2), ("lognormal", 12), ("student", 2)]
)
def test_the_fused_kernel_draws_the_scenarios_of_the_host(model, horizon, sampler):
    problem = jk.Portfolio.from_returns(np.c_[TABLE, TABLE[:, 0], np.full(60, 0.001)], model, horizon, utility=jk.Log())
    scenarios = problem._inner.scenarios.law.draw(
        Stream.of(1, Purpose.REPLICATE), Design(44, 4, sampler), replication_ids(np.arange(5))
    )
    fused = jk.replicate(problem, None, n=44, m=5, sampler=sampler, seed=1)
    np.testing.assert_allclose(fused.levels[:, 2], jk.solve_batch(problem, scenarios).value, rtol=0, atol=1e-9)


def test_weighted_rows_are_drawn_alike_by_the_fused_kernel():
    problem = jk.Portfolio(jk.Empirical(1 + TABLE, np.arange(60) % 7))
    batch = jk.solve_batch(problem, problem.scenarios.sample(100, seed=2)[None])
    assert jk.solve(problem, n=100, sampler="iid", seed=2).value == batch.value[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 121}, "not a multiple of k² = 4. Use n = 120 or 124"),
        ({"n": 5, "k": 3}, "Use n = 9\\."),
        ({"m": 1}, "m must be at least 2"),
        ({"k": 1}, "k must be at least 2"),
        ({"k": 6, "n": 36, "rotation": "all"}, "rotation='balanced', which takes 42"),
        ({"k": 6, "n": 36, "rotation": "balanced"}, "prime power"),
        ({"rotation": "balance"}, "Did you mean 'balanced'"),
        ({"backend": "cuda"}, "backend must be one of"),
        ({"backend": "numba", "dtype": "float32"}, "float64"),
        ({"n": 10**12}, "limit"),
        ({"max_memory": "lots"}, "max_memory"),
    ],
)
def test_bad_arguments_are_refused(etf14, options, message):
    with pytest.raises(jk.InputError, match=message):
        jk.replicate(etf14, CANDIDATE, **{"n": 120, "m": 5, **options})


@pytest.mark.parametrize(("scenarios", "message"), [(np.ones((5, 14)), "shape"), (np.full((1, 5, 14), np.nan), "NaN")])
def test_bad_batches_are_refused(etf14, scenarios, message):
    with pytest.raises(jk.InputError, match=message):
        jk.solve_batch(etf14, scenarios)


@pytest.mark.parametrize("candidate", [None, "equal"])
@pytest.mark.parametrize(("rows", "k", "rotation"), [(13, 2, "none"), (40, 3, "balanced")])
def test_counting_a_small_tables_rows_gives_the_levels_of_listing_them(monkeypatch, candidate, rows, k, rotation):
    table = np.random.default_rng(rows).normal(0.01, 0.08, (rows, 7))
    problem = jk.Portfolio.from_returns(table, utility=jk.CRRA(5), bounds=(0, 0.4))
    study = {"n": 45 * k * k, "m": 20, "k": k, "rotation": rotation}
    counted = jk.replicate(problem, candidate, **study)
    monkeypatch.setattr("jkengine.solvers.portfolio.utility.fused_kernel._pays_to_count", lambda *given: False)
    listed = jk.replicate(problem, candidate, **study)
    assert counted.converged.all() and not np.array_equal(counted.certificate, listed.certificate)
    np.testing.assert_allclose(counted.levels, listed.levels, rtol=0, atol=1e-9)
