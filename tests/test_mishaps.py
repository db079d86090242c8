"""What goes wrong around a run ends in a normal result or a clear message, and loses nothing that is stored."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from numba.core.registry import cpu_target

import jkengine as jk
from jkengine.cli.main import main
from jkengine.compute import cluster
from jkengine.compute.kernel_cache import KernelCache
from jkengine.compute.notice import announce_compilation
from jkengine.sweeps.store import Store
from tests.helpers import run_python

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, flock and signals")
SPEC = {"source": "power_penalty", "candidate": [0.1], "grid": {"n": [8, 16], "m": 3}, "repetitions": 40}


@pytest.mark.slow
def test_results_and_messages_print_in_the_code_page_of_windows():
    code = """
import jkengine as jk
best = jk.exact(jk.examples.etf14())
print(best, best.method, best.to_dict())
foreign = jk.Portfolio(jk.Normal([1.0, 1.01], [[0.001, 0], [0, 0.001]]), names=["\\u682a", "b"])
print(jk.gap(foreign, {"b": 1}, n=8), jk.estimate([[1, 2, 3], [1, 2, 4]], jk.EstimatedOrder(), k=2).warnings)
try:
    jk.Power(2)
except jk.InputError as error:
    print(error)
try:
    jk.solve(jk.Portfolio(jk.Normal([1, 1], [[1, 0], [0, 1]])), n=100)
except jk.InputError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, "PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(b"<= 0") == 1 and rb"\u682a" in done.stdout


@pytest.mark.slow
@posix
def test_a_forked_worker_is_told_to_spawn_only_if_it_needs_jax():
    code = """
import multiprocessing, jax, jkengine as jk

def work(backend):
    if backend == "python":
        return jk.evaluate(lambda z: z * 0 + 1, jk.Normal(0, 1), n=4).estimate
    try:
        return jk.solve(jk.examples.etf14(), n=8, backend=backend).converged
    except jk.JKError as error:
        return "spawn" in str(error) and "told"

jax.numpy.ones(2).sum()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(work, ["jax", "numba", "python"]).get(200))
"""
    assert run_python(code).split() == ["told", "True", "1.0"]


@pytest.mark.slow
def test_a_users_mesh_is_left_aside_and_in_place():
    code = """
import jax, numpy as np, jkengine as jk
mesh = jax.make_mesh((2,), ("rows",))
with jax.set_mesh(mesh):
    problem = jk.Problem(lambda x, xi: ((x - xi) ** 2).sum(), jk.FromUniform(lambda u: 2 + 0 * u, 1), jk.Box(0, 5))
    assert abs(jk.solve(problem, n=8).x[0] - 2) < 1e-9 and jk.evaluate(problem, [3], n=4).estimate == 1
    assert abs(jk.jackknife(jax.numpy.var, np.arange(3.0)).estimate - 1) < 1e-12
    assert jax.sharding.get_abstract_mesh().axis_names == ("rows",)
"""
    run_python(code, JAX_NUM_CPU_DEVICES="2")


@posix
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_killed_sweep_on_a_disk_without_locks(tmp_path, monkeypatch):
    number = errno.ENOSYS
    code = f"""
import fcntl, os, signal
from jkengine.sweeps.store import Store
def flock(*given):
    raise OSError({number}, "no locks")
fcntl.flock = flock
with Store({str(tmp_path)!r}).writing():
    os.kill(os.getpid(), signal.SIGKILL)
"""

    def flock(*given):
        raise OSError(number, "no locks")

    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    monkeypatch.setattr("fcntl.flock", flock)
    assert (tmp_path / "writer.lock").exists() and not jk.sweep(SPEC, out=tmp_path).warnings
    with Store(tmp_path).writing(), pytest.raises(jk.InputError, match="Another sweep is writing"):
        jk.sweep(SPEC, out=tmp_path)


@pytest.fixture
def small_cluster(tmp_path):
    """A scheduler and a worker on loopback, each a process that a test may kill."""
    pytest.importorskip("distributed")
    shared, processes = (
        ["--host", "127.0.0.1", "--scheduler-file", str(tmp_path / "address.json"), "--no-dashboard"],
        [],
    )
    for role, options in (("scheduler", ["--port", "0"]), ("worker", ["--no-nanny", "--nthreads", "1"])):
        command = [sys.executable, "-m", "dask", role, *shared, *options, "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    try:
        for _ in range(600):
            if (tmp_path / "address.json").exists() and "tcp:" in (tmp_path / "address.json").read_text():
                break
            time.sleep(0.1)
        yield pd.read_json(tmp_path / "address.json", typ="series")["address"], *processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "cause"), [(1, "connection to the Dask scheduler was lost"), (2, "lost its last worker")]
)
def test_a_lost_cluster_says_what_is_stored_and_how_to_resume(tmp_path, monkeypatch, small_cluster, victim, cause):
    folder, spec = tmp_path / "out", {**SPEC, "repetitions": 3000}

    def kill_after_a_part():
        while not list(folder.glob("parts/*.parquet")):
            time.sleep(0.01)
        small_cluster[victim].kill()

    with monkeypatch.context() as patch:
        patch.setattr(cluster, "_WORKER_SECONDS", 1.0)
        patch.setattr("jkengine.sweeps.tasks.PART_SECONDS", 1e-5)
        threading.Thread(target=kill_after_a_part, daemon=True).start()
        with pytest.raises(jk.SolverError, match=f"{cause}.* [1-9][0-9]* of 6,000 repetitions are stored.*resume"):
            jk.sweep(spec, out=folder, scheduler=small_cluster[0])
    pd.testing.assert_frame_equal(jk.sweep(spec, out=folder).report(), jk.sweep(spec).report())


@posix
@pytest.mark.slow
def test_a_command_joins_a_cluster_and_says_when_its_scheduler_is_lost(tmp_path, small_cluster, capsys):
    """As in the manual. The worker cannot read the table, which is gone once the problem is made."""
    table = tmp_path / "returns.csv"
    pd.DataFrame(jk.Normal([0.01, 0.005], 0.002 * np.eye(2)).sample(60), columns=["a", "b"]).to_csv(table, index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["gap", str(table), "--candidate", "equal", "--scheduler", small_cluster[0], "--json"])
    problem = jk.Portfolio.from_returns(pd.read_csv(table))
    table.unlink()
    upper = jk.gap(problem, "equal", scheduler=small_cluster[0]).upper
    assert json.loads(capsys.readouterr().out)["upper"] == pytest.approx(upper) == jk.gap(problem, "equal").upper
    threading.Timer(1, small_cluster[1].kill).start()
    with pytest.raises(jk.SolverError, match="connection to the Dask scheduler was lost"):
        jk.gap(problem, "equal", m=10**7, scheduler=small_cluster[0])


@pytest.mark.slow
def test_workers_of_another_version_are_refused(tmp_path, monkeypatch, small_cluster):
    monkeypatch.setattr(cluster, "describe_source", lambda: "99.0")
    with pytest.raises(jk.InputError, match=f"runs jkengine {jk.__version__} .source [0-9a-f]+., but this is 99.0"):
        jk.sweep(SPEC, out=tmp_path / "out", scheduler=small_cluster[0])
    assert not list(tmp_path.glob("out/parts/*"))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_compilation_is_announced_once_and_only_on_a_terminal(is_terminal, capsys, monkeypatch):
    announce_compilation.cache_clear()
    monkeypatch.setenv("JKENGINE_CACHE", "off")
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    for _ in range(2):
        jk.replicate(jk.examples.power_penalty(), n=44 + 8 * is_terminal, m=2, backend="jax")
        assert KernelCache(lambda: None).load_overload((), cpu_target.target_context) is None
    said = capsys.readouterr().err
    assert [said.count(f"compiling with {name}") for name in ("JAX", "Numba")] == [is_terminal] * 2
