"""One job on several processes, and work that outlives a kill. Every cluster here is on loopback."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from jkengine.compute import cluster
from tests.helpers import ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")
ROWS = np.array(jk.Normal([0.01, 0.008, 0.005], 0.002 * np.eye(3)).sample(120))


def mean_problem(before_solving=lambda y: None):
    def solve(y):
        before_solving(y)
        return y.mean(), y.var(), y.var()

    return jk.ExternalProblem(lambda rng, n: rng.normal(size=n), solve, lambda x, y: (y - x) ** 2)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with cluster._connected(2, None) as (own, _):
        assert isinstance(own, distributed.Client)
        yield own


@pytest.mark.slow
@pytest.mark.may_warn("")
@pytest.mark.parametrize(
    "numbers",
    [
        lambda **how: jk.gap(jk.examples.etf14(), "equal", n=400, m=50, sampler="auto", **how).replications.levels,
        lambda **how: jk.optimal_value(jk.examples.apl1p(), n=40, m=7, **how).replications.levels,
        lambda **how: jk.replicate(jk.examples.bermudan(), n=8, m=5, repetition=3, **how).opposite,
        lambda **how: jk.certify(jk.examples.etf14(), "equal", tolerance=0.01, exact=False, **how).upper,
        lambda **how: jk.fit(jk.Portfolio.from_returns(ROWS, risk=jk.CVaR(0.8)), block=3, **how).upper,
        lambda **how: jk.frontier(jk.Portfolio.from_returns(ROWS), points=3, **how).table["delivered_return"],
    ],
    ids=["gap", "optimal_value", "replicate", "certify", "fit", "frontier"],
)
def test_workers_give_the_results_of_one_process(client, numbers):
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    np.testing.assert_allclose(numbers(scheduler=client), numbers(), rtol=1e-7, atol=1e-9)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before + 2


@pytest.mark.slow
def test_a_problem_is_packed_once_and_an_error_names_its_replication(client, monkeypatch):
    def fail_on_one(y):
        if len(y) == 8 and y[0] == marked:
            raise ValueError("no licence")

    firsts, packings, packed = [], [], cluster.packed
    jk.replicate(mean_problem(lambda y: len(y) == 8 and firsts.append(y[0])), n=8, m=9)
    marked = firsts[6]
    monkeypatch.setattr(cluster, "packed", lambda thing: packings.append(thing) or packed(thing))
    with pytest.raises(jk.SolverError, match="In replication 6, .*no licence"):
        jk.replicate(mean_problem(fail_on_one), n=8, m=9, scheduler=client)
    assert len(packings) == 1


@posix
@pytest.mark.slow
def test_a_gap_outlives_a_killed_worker(tmp_path):
    pytest.importorskip("distributed")
    home, log = os.getpid(), tmp_path / "solves"

    def die_once(y):
        if os.getpid() != home:
            with log.open("a") as file:
                file.write(".")
            if log.stat().st_size > 60 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)

    problem = mean_problem(die_once)
    assert jk.gap(problem, 0.5, n=16, workers=2).to_dict() == jk.gap(problem, 0.5, n=16).to_dict()
    assert (tmp_path / "died").exists()


@posix
@pytest.mark.slow
def test_the_manuals_cluster_gives_the_result_of_one_process_with_no_shared_folder(tmp_path):
    pytest.importorskip("distributed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    text = re.search(r"```sh cluster\n(.*?)```", (ROOT / "docs/clusters.md").read_text(), re.S)[1]
    *servers, command = (shlex.split(line.rstrip("& ").replace("8786", str(port))) for line in text.splitlines())
    started = []
    try:
        for server in servers:
            (home := tmp_path / server[1]).mkdir()
            own = os.environ | {"TMPDIR": str(home)}
            started.append(subprocess.Popen([sys.executable, "-m", *server], cwd=home, env=own, start_new_session=True))
        spread, alone = (
            json.loads(subprocess.check_output([sys.executable, "-m", *words, "--json"], cwd=tmp_path, timeout=300))
            for words in (command, command[:-2])
        )
    finally:
        for process in started:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    assert spread["upper"] == pytest.approx(alone["upper"], rel=1e-5) and spread["m"] == 30


def test_workers_and_a_scheduler_exclude_each_other(etf14):
    with pytest.raises(jk.InputError, match="not both"):
        jk.gap(etf14, "equal", workers=2, scheduler="tcp://127.0.0.1:1")


def one_repetition(folder, log, dies_at=None):
    """Each replication's whole sample leaves a line in the log."""

    def note(y):
        if len(y) == 24:
            if dies_at is not None and len(log.read_text().split()) == dies_at:
                os.kill(os.getpid(), signal.SIGKILL)
            log.write_text(log.read_text() + f"{y[0]}\n")

    log.touch()
    return jk.sweep(mean_problem(note), 0.5, grid={"n": 24, "m": 10}, repetitions=1, truth=0.25, out=folder)


@posix
@pytest.mark.parametrize("is_damaged", [False, True])
@pytest.mark.may_warn("is damaged")
def test_a_sweep_killed_in_its_only_repetition_repeats_no_finished_replication(tmp_path, is_damaged):
    folder, log = tmp_path / "out", tmp_path / "log"
    code = f"import pathlib, tests.test_clusters as t; t.one_repetition({str(folder)!r}, pathlib.Path({str(log)!r}), 6)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    pieces, before = sorted(folder.glob("pieces/*")), log.read_text().split()
    assert len(pieces) == len(before) == 6
    if is_damaged:
        content = pieces[2].read_bytes()
        pieces[2].write_bytes(content[:300] + bytes([content[300] ^ 1]) + content[301:])
    resumed, undisturbed = one_repetition(folder, log), one_repetition(None, tmp_path / "other")
    assert log.read_text().split()[6:] == [before[2]] * is_damaged + (tmp_path / "other").read_text().split()[6:]
    assert np.array_equal(resumed.levels(), undisturbed.levels()) and not (folder / "pieces").exists()
    assert len(pd.read_parquet(folder / "parts")) == 10


INTERRUPTED = """
import os, signal, sys, time
from jkengine.cli.main import main
from jkengine.engine.levels import _Ledger
add = _Ledger.add
def add_and_interrupt(self, place, solves):
    add(self, place, solves)
    if self.done >= 3:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(60)
_Ledger.add = add_and_interrupt
sys.argv = "jkengine gap etf14 --candidate equal -n 200000 -m 50 --json".split()
main()
"""


@posix
@pytest.mark.slow
def test_ctrl_c_prints_the_bound_of_the_first_replications(etf14):
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    result = json.loads(done.stdout)
    assert done.returncode == 130 and result["interrupted"] and "first 3 of 50" in result["warnings"][0]
    assert result["m"] == 3 and result["upper"] == pytest.approx(jk.gap(etf14, "equal", n=200_000, m=3).upper)


def test_a_terminal_sees_the_bar_before_the_first_replication_ends(capsys, terminal):
    seen = []

    def wait_for_the_bar(y):
        for _ in range(600):
            seen.append(capsys.readouterr().err)
            if "Replications" in "".join(seen):
                return
            time.sleep(0.05)
        pytest.fail("No bar appeared.")

    jk.replicate(mean_problem(wait_for_the_bar), n=4, m=2, progress=True)
    assert "-:--:--" in "".join(seen)
