import json
import os
import signal
import subprocess
import sys

import pytest

from jkengine.cli.bench import baselines, session, throughput, workloads
from tests.cli.test_commands import run as run

QUICK = "--sizes", "5x40", "--backend", "numba", "--seconds", "0.01"


def test_each_figure_has_a_baseline_with_the_same_optima(run, tmp_path):
    report, screen = run("bench", *QUICK, "--problems", "cvar,program", "--out", tmp_path / "bench.json", "--json")
    assert report == json.loads((tmp_path / "bench.json").read_text()) and report["hardware"]["devices"]
    assert [row["problem"] for row in report["results"]] == ["cvar", "program"] and screen.count("HiGHS") == 2
    for row in report["results"]:
        assert row["agrees"] and row["baseline_agrees"]
        assert row["solves_per_second"] > 0 and row["baseline_solves_per_second"] > 0


def test_a_baseline_that_solves_another_problem_is_noticed(monkeypatch):
    least_cvar = baselines.least_cvar
    monkeypatch.setattr(baselines, "least_cvar", lambda returns: least_cvar(returns, 0.9))
    assert not throughput.measure_baseline("cvar", 5, 40, "float64", 0.001, 0)["baseline_agrees"]


@pytest.mark.slow
def test_a_kernel_that_solves_another_problem_is_noticed(monkeypatch):
    monkeypatch.setattr(workloads, "power_utility", lambda x, gross: (x @ gross) ** 0.21)
    assert not throughput.measure("own", 3, 16, "jax", "float64", 0.001, 0)["agrees"]


def test_what_the_time_limit_leaves_out_is_listed(run):
    report, screen = run("bench", *QUICK, "--minutes", 1e-6, "--json")
    assert not report["results"] and screen.count("out of time") == 3
    assert [row["problem"] for row in report["unfinished"]] == ["utility", "cvar", "program"]


def test_a_case_that_hangs_or_crashes_costs_only_itself():
    own = session.Session(10)
    with pytest.raises(session.Unfinished, match="out of time"):
        own.call(signal.pause, seconds=0.01)
    with pytest.raises(session.Unfinished, match="Terminated"):
        own.call(os._exit, 1)
    assert own.call(abs, -1) == 1
    own.close()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupted_run_keeps_its_rows(tmp_path):
    flags = "--problems", "program", "--sizes", "3x16,500x4000", "--seconds", "0.01"
    command = [sys.executable, "-m", "jkengine", "bench", *flags]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        next(line for line in process.stdout if "3x16" in line)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait() == 130
    assert [row["n"] for row in json.loads((tmp_path / "jkengine-bench.json").read_text())["results"]] == [16]
