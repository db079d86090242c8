import os
from pathlib import Path

# Test processes run side by side, and BLAS threads that spin would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JKENGINE_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "jkengine"))

import pytest
from hypothesis import settings

import jkengine as jk

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def etf14():
    return jk.examples.etf14()
