"""Requests past the limits of docs/limits.md are refused before anything large is allocated or begun."""

import sys

import pytest

from tests.helpers import run_python

REQUESTS = """
import gzip, io, resource, numpy as np, pandas, pyarrow.csv, jkengine as jk

etf14, two = jk.examples.etf14(), np.array([[0.01, 0.02], [0.0, -0.01]])
with open(FOLDER + "/huge.csv", "wb") as file:
    file.truncate(2**31)
bomb = gzip.compress(b"0" * 2**24) * 80
wide = "\\n".join([",".join(f"A{j}" for j in range(10_001)), *[",".join(["0.01", "-0.01"] * 5000 + ["0"])] * 3])
requests = {
    "1,024 MB": lambda: jk.read_returns(FOLDER + "/huge.csv"),
    "limit of 1,024": lambda: jk.read_returns(io.BytesIO(bomb)),
    "assets": lambda: jk.read_returns(io.StringIO(wide)),
    "number of assets": lambda: jk.Portfolio.from_returns(np.zeros((2, 10_001))),
    "horizon": lambda: jk.Portfolio.from_returns(two, horizon=10**9),
    "smaller n": lambda: jk.gap(etf14, "equal", n=10**12),
    "max_memory": lambda: jk.gap(etf14, "equal", n=10**8),
    "Raise max_memory": lambda: jk.gap_single(etf14, "equal", n=10**8),
    "smaller m": lambda: jk.gap(etf14, "equal", m=10**12),
    "smaller k": lambda: jk.gap(etf14, "equal", k=10**6),
    "rotation='all'": lambda: jk.gap(etf14, "equal", k=6, rotation="all"),
    "rotation='all' with k = 100": lambda: jk.gap(etf14, "equal", k=100, rotation="all"),
    "delete-one": lambda: jk.gap(etf14, "equal", n=10**6, estimator=jk.DeleteOne()),
    "leaves": lambda: jk.optimal_value(jk.examples.bermudan(), n=10**5),
    "cannot be computed": lambda: jk.exact(jk.Portfolio.from_returns(two, horizon=40)),
    "cells": lambda: jk.sweep("etf14", grid={"n": range(4, 40_000, 4), "m": range(2, 9999)}, repetitions=1),
}
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (200, 200))
for words, request in requests.items():
    try:
        request()
        print("not refused:", words)
    except jk.InputError as error:
        print(end="" if words in str(error) else f"{words!r} is not in: {error}")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_requests_past_the_limits_are_refused_under_a_cap(tmp_path):
    assert run_python(f"FOLDER = {str(tmp_path)!r}\n{REQUESTS}", JKENGINE_THREADS="2", MALLOC_ARENA_MAX="2") == ""
