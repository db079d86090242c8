"""The other models and procedures, each against a peer in the same run."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jkengine as jk
from benchmarks import peers
from benchmarks.timing import best_of, in_fresh_process, seconds
from tests.helpers import outside_data


def numpy_tree(rng, n):
    """The three levels of the dissertation's call, one first-period node at a time."""
    drift, deviation, discount = (0.05 - 0.1 - 0.02) / 3, 0.2 / 3**0.5, np.exp(-0.05 / 3)

    def children(prices):
        z = rng.standard_normal((*np.shape(prices), n))
        z *= deviation
        z += np.log(prices)[..., None] + drift
        return np.exp(z, out=z)

    def node(values, exercise):
        means = [v.reshape(*v.shape[:-1], parts, -1).mean(axis=-1) for v, parts in zip(values, (4, 2, 1), strict=True)]
        return [np.maximum(exercise[..., None], discount * mean).mean(axis=-1) for mean in means]

    first, values = children(np.array(110.0)), []
    for price in first:
        second = children(np.array(price))
        leaves = children(second)
        blocks = np.maximum(leaves - 100, 0, out=leaves).reshape(n, 4, -1).mean(axis=-1)
        values.append(node(node([blocks] * 3, second - 100), np.array(price - 100)))
    return node(np.transpose(values), np.array(0.0))


def test_the_random_tree(benchmark, record, one_core):
    option, rng = jk.examples.bermudan(), np.random.default_rng(0)
    jk.replicate(option, n=8, m=2)
    elapsed, result = best_of(benchmark, lambda: jk.replicate(option, n=240, m=30))
    trees = []
    peer = seconds(lambda: trees.extend(numpy_tree(rng, 240) for _ in range(30)))
    assert stats.ttest_ind(result.levels[:, 2], np.array(trees)[:, 2]).pvalue > 1e-3
    memory = in_fresh_process("import jkengine as jk; jk.replicate(jk.examples.bermudan(), n=240, m=30)")[0]
    record(seconds=elapsed, numpy=peer, ratio=peer / elapsed, megabytes=memory)


@pytest.mark.parametrize("rows", [120, 819])
def test_the_bootstrap_of_an_optimal_value(benchmark, record, one_core, rows):
    etf14 = jk.examples.etf14(penalty=0)
    data, solve = etf14.scenarios.sample(rows), peers.slsqp(etf14, rows)
    jk.bootstrap(etf14, data, resamples=2)
    elapsed, ours = best_of(benchmark, lambda: jk.bootstrap(etf14, data, resamples=9_999))

    def value(picked):
        return ((data[picked] @ solve(data[picked])) ** 0.2).mean()

    theirs = []
    peer = seconds(
        lambda: theirs.append(stats.bootstrap((np.arange(rows),), value, n_resamples=1000, method="percentile", rng=0))
    )
    assert ours.stderr == pytest.approx(theirs[0].standard_error, rel=0.12)
    record(us=1e6 * elapsed / 9_999, scipy_us=1e3 * peer, ratio=peer / 1000 / (elapsed / 9_999))


def test_mixed_logit_against_xlogit(benchmark, record, one_core, tmp_path):
    """Fresh processes and an empty compilation cache."""
    code = f"""
import time, pandas as pd
data, names = pd.read_csv({str(outside_data("electricity_long.csv"))!r}), ["pf", "cl", "loc", "wk", "tod", "seas"]
started = time.perf_counter()
{{}}
print(time.perf_counter() - started, value)
"""
    ours = """import jkengine as jk
model = jk.MixedLogit(data, dict.fromkeys(names, "normal"), choice="choice", situation="chid", person="id")
value = model.fit(n=600).log_likelihood"""
    theirs = """import xlogit
model = xlogit.MixedLogit()
model.fit(data[names], data["choice"], names, alts=data["alt"], ids=data["chid"], panels=data["id"],
          randvars=dict.fromkeys(names, "n"), n_draws=600, verbose=0)
value = model.loglikelihood"""
    cache = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    cold, value, memory = benchmark.pedantic(lambda: in_fresh_process(code.format(ours), env=cache))
    peer, peer_value, peer_memory = in_fresh_process(code.format(theirs))
    assert value == pytest.approx(peer_value, abs=0.01)
    record(
        cold=cold,
        cached=in_fresh_process(code.format(ours), env=cache)[0],
        xlogit=peer,
        ratio=peer / cold,
        megabytes=memory,
        xlogit_megabytes=peer_memory,
    )


@pytest.mark.parametrize("digits", [4, 17])
def test_reading_a_large_table(benchmark, record, tmp_path, digits):
    path = tmp_path / "large.csv"
    values = np.random.default_rng(0).normal(0, 0.01, (10_000, 500)).round(digits)
    pd.DataFrame(values, pd.bdate_range("1985-01-01", periods=10_000, name="date")).add_prefix("A").to_csv(path)
    assert np.array_equal(best_of(benchmark, lambda: jk.read_returns(path), 1)[1], values)
    # In turns, so that both meet the same load.
    times = [(seconds(lambda: jk.read_returns(path)), seconds(lambda: pd.read_csv(path))) for _ in range(7)]
    elapsed, peer = np.min(times, axis=0)
    record(seconds=elapsed, ratio=elapsed / peer)


def test_the_overhead_of_a_sweep(benchmark, record, tmp_path):
    etf14, grid = jk.examples.etf14(), {"n": [144, 576], "m": [30], "k": [2, 3, 4]}
    x, estimators = jk.exact(etf14).x, ["naive", "jackknife:q=1", "adaptive:family=1,gamma=inf"]
    jk.sweep(etf14, x, grid=grid, repetitions=2)
    elapsed, _ = best_of(
        benchmark,
        lambda: jk.sweep("etf14", "optimal", grid=grid, repetitions=2000, estimators=estimators, out=tmp_path).report(),
        1,
    )
    bare = seconds(lambda: [jk.replicate(etf14, x, n=n, m=60_000, k=k) for n in grid["n"] for k in grid["k"]])
    code = "import jkengine as jk; jk.sweep('power_penalty', [0], grid={{'n': [16]}}, repetitions={}).report()"
    small, large = (in_fresh_process(code.format(count))[0] for count in (20_000, 200_000))
    record(seconds=elapsed, bare=bare, ratio=elapsed / bare, megabytes=small, megabytes_at_ten_times=large)
