"""Ctrl-C and solve_seconds stop a search that would take hours."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import jkengine as jk
from tests.helpers import run_python

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")
HOPELESS = 60
"""Seconds. No test here measures speed: a search that is not stopped takes far longer."""


def market_split(stage, method="auto"):
    """Cornuéjols and Dawande's hard binary program, with penalties on its misses, in the first or second stage."""
    rows, count = 6, 50
    matrix = np.random.default_rng(0).integers(0, 100, (rows, count)).astype(float)
    sides, eye = matrix.sum(axis=1) // 2, np.eye(rows)
    law, misses = jk.Discrete([[sides[0]], [sides[0] + 1]], [0.5, 0.5]), np.hstack([eye, -eye])
    shared = {"recourse_senses": "=", "bounds": (0, 1), "integer": True, "method": method}
    if stage == 1:
        return jk.TwoStageLP(np.zeros(count), np.ones(2 * rows), matrix, misses, sides, law, [("h", 0)], **shared)
    costs, upper = np.r_[np.zeros(count), np.ones(2 * rows)], np.r_[np.ones(count), np.full(2 * rows, np.inf)]
    later = {"recourse_integer": range(count), "recourse_bounds": (0, upper)}
    return jk.TwoStageLP(
        [1], costs, np.ones((rows, 1)), np.hstack([matrix, misses]), sides, law, [("h", 0)], **shared, **later
    )


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("stage", [1, 2])
def test_solve_seconds_holds_on_every_path(stage, method):
    problem = market_split(stage, method)
    problem.solve_seconds = 0.2
    with pytest.warns(jk.JKWarning, match="solve_seconds"):
        found = jk.solve(problem, n=4)
    assert not found.converged and 0 < found.certificate <= found.value + 1e-6
    if stage == 2:
        with pytest.warns(jk.JKWarning) as caught:
            jk.evaluate(problem, [0], n=4)
        assert any("stopped some integer second stages" in str(one.message) for one in caught)


@posix
@pytest.mark.parametrize(
    "call", [jk.exact, lambda problem: jk.replicate(problem, n=8, m=4)], ids=["exact", "replicate"]
)
def test_ctrl_c_stops_highs(call):
    problem = market_split(1, "extensive")
    jk.solve(jk.examples.pgp2(), n=2)  # So that the signal finds HiGHS at work, and not the compiler.
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        call(problem)
    workers = [thread for thread in threading.enumerate() if thread.name.startswith("jkengine")]
    for thread in workers:
        thread.join(HOPELESS)
    assert not any(thread.is_alive() for thread in workers)


@posix
def test_ctrl_c_ends_a_command_that_cannot_handle_it():
    code = """
import hashlib, jkengine.cli.main as cli
cli.app = lambda *given, **keywords: (print("busy", flush=True), hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1))
cli.main()
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(HOPELESS) == 130 and b"Interrupted" in process.stderr.read()
        finally:
            process.kill()


@pytest.mark.slow
def test_two_threads_may_call_one_batched_cvar_solve():
    code = f"""
import faulthandler, jax, numpy as np, jkengine as jk
from concurrent.futures import ThreadPoolExecutor
from jkengine import functional
faulthandler.dump_traceback_later({4 * HOPELESS}, exit=True)
jax.config.update("jax_enable_x64", True)
rows = 1 + 0.05 * np.random.default_rng(0).normal(size=(64, 100, 40))
problem = jk.Portfolio(jk.Empirical(rows[0]), risk=jk.CVaR(0.9))
solve = jax.jit(jax.vmap(lambda one: functional.solve(problem, one).value))
assert abs(solve(rows)[0] - jk.exact(problem).value) < 1e-8
with ThreadPoolExecutor(4) as pool:
    print(np.ptp(list(pool.map(lambda _: np.asarray(solve(rows)), range(12))), axis=0).max())
"""
    assert float(run_python(code)) == 0
