import os
from pathlib import Path

# Test processes run side by side, and BLAS threads that spin would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JKENGINE_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "jkengine"))

import pytest
from hypothesis import settings

import jkengine as jk
from tests.compile_kernels import compile_share

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_kernels():
    """Under pytest -n, each process compiles a share of the large kernels, and finds the others on disk."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        compile_share(int(worker.removeprefix("gw")), int(os.environ["PYTEST_XDIST_WORKER_COUNT"]))


@pytest.fixture(scope="session")
def etf14():
    return jk.examples.etf14()
