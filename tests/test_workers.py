"""A worker solves the caller's problem or none, and a cluster's mishaps hang no call. All run on loopback."""

import importlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jkengine as jk
from jkengine.compute import cluster
from tests.test_clusters import mean_problem

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

SHOP = """
import jax.numpy as jnp
import numpy as np

shortage_cost = 2

def cost(x, demand):
    return x[0] + shortage_cost * jnp.logaddexp(demand[0] - x[0], 0)

def evaluate(x, demands):
    return x + shortage_cost * np.maximum(demands[:, 0] - x, 0)

def solve(demands):
    x = np.quantile(demands, 1 - 1 / shortage_cost, method="inverted_cdf")
    return x, *[evaluate(x, demands).mean()] * 2
"""
DEMAND = jk.Normal(100, 400)


def module_in(folder, name):
    (folder / f"{name}.py").write_text(SHOP)
    importlib.invalidate_caches()
    return importlib.import_module(name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(made := tmp_path_factory.mktemp("modules"))
        yield made


@pytest.fixture(scope="module")
def client(folder):
    with cluster._connected(2, None) as (own, _):
        yield own


def test_a_variable_that_the_script_changed_is_noticed(folder, client, tmp_path):
    shop = module_in(folder, "shop")
    same = jk.ExternalProblem(DEMAND, shop.solve, shop.evaluate)
    assert jk.gap(same, 100, n=40, scheduler=client).upper == pytest.approx(jk.gap(same, 100, n=40).upper)
    shop.shortage_cost = 10
    for problem in (
        jk.Problem(shop.cost, DEMAND, jk.Box(0, 300)),
        jk.ExternalProblem(DEMAND, shop.solve, shop.evaluate),
    ):
        with pytest.raises(jk.InputError, match="computes other values"):
            jk.gap(problem, [100], n=40, sampler="iid", scheduler=client)
        with pytest.raises(jk.InputError, match="computes other values"):
            jk.sweep(problem, [100], grid={"n": [40]}, repetitions=2, scheduler=client, out=tmp_path / repr(problem))
    assert not list(tmp_path.rglob("*.parquet"))


def test_an_external_problems_own_workers_are_checked_for_each_job(folder):
    import loky

    loky.get_reusable_executor().shutdown()  # Earlier ones do not know the folder.
    shop = module_in(folder, "other_shop")
    problem, alone = (jk.ExternalProblem(DEMAND, shop.solve, shop.evaluate, workers=count) for count in (2, 1))
    assert np.array_equal(*(jk.replicate(one, 100, n=40).levels for one in (problem, alone)))
    shop.shortage_cost = 10
    with pytest.raises(jk.JKError, match="computes other values"):
        jk.gap(problem, 100, n=40)


def test_a_module_that_a_worker_lacks_is_named(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    shop = module_in(tmp_path, "only_here")
    with pytest.raises(jk.InputError, match="worker cannot load the problem: No module named 'only_here'"):
        jk.gap(jk.ExternalProblem(DEMAND, shop.solve, shop.evaluate), 100, scheduler=client)


def any_copy(subject):
    return lambda copy: True


def test_a_result_that_is_slow_to_fetch_arrives(client):
    class Slow:
        def __reduce__(self):
            time.sleep(5.5)
            return int, (7,)

    with cluster.cluster_for(None, client) as joined:
        results = joined.results(iter([cluster.Call("slow", lambda subject: Slow(), 1, ())]), any_copy)
        assert next(results)[:2] == ("slow", 7)


def test_a_paused_worker_hangs_no_call(client, monkeypatch):
    def pause_once(subject, address):
        worker = distributed.get_worker()
        if worker.address == address:
            worker.loop.add_callback(setattr, worker, "status", distributed.Status.paused)
        time.sleep(0.3)
        return subject

    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 1.0)
    first = next(iter(client.nthreads()))
    try:
        with cluster.cluster_for(None, client) as joined:
            calls = (cluster.Call(j, pause_once, 1, (first,)) for j in range(10))
            assert sorted(label for label, _, _ in joined.results(calls, any_copy)) == list(range(10))
        client.run(lambda dask_worker: setattr(dask_worker, "status", distributed.Status.paused))
        with pytest.raises(jk.SolverError, match="paused for lack of memory"):
            jk.replicate(mean_problem(), n=8, m=4, scheduler=client)
    finally:
        client.run(lambda dask_worker: setattr(dask_worker, "status", distributed.Status.running))


def test_a_local_worker_may_be_silent_for_long(client):
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.worker_ttl) is None


def test_an_adaptive_cluster_grows():
    def process(subject):
        time.sleep(1)
        return os.getpid()

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as local:
        local.adapt(minimum=1, maximum=2)
        with distributed.Client(local, set_as_default=False) as own, cluster.cluster_for(None, own) as joined:
            seen = set()
            for _, pid, _ in joined.results((cluster.Call(j, process, 1, ()) for j in range(60)), any_copy):
                if len(seen := seen | {pid}) == 2:
                    break
    assert len(seen) == 2


STOPPED = """
import sys
from jkengine.cli.main import main
from jkengine.engine.levels import _Ledger
add = _Ledger.add
_Ledger.add = lambda *arguments: (print("working", flush=True), add(*arguments))
sys.argv = "jkengine gap etf14 --candidate equal -m 100000 --workers 2".split()
main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_with_workers_prints_no_traceback():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", STOPPED], start_new_session=True, **pipes)
    assert process.stdout.readline() == "working\n"
    os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
    errors = process.communicate(timeout=120)[1]  # It ends when the workers, too, have closed the pipes.
    assert process.returncode == 130 and "Traceback" not in errors and "Warning" not in errors
