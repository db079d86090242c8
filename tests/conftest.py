import os
import re
import signal
import sys
import types
import typing
import warnings
from pathlib import Path

# Test processes run side by side, and BLAS threads that spin would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JKENGINE_CACHE", str(Path(__file__).parent.parent / ".pytest_cache" / "jkengine"))

import pytest
from hypothesis import settings

import jkengine as jk
from jkengine.compute import turns
from jkengine.engine.chunks import Run
from jkengine.solvers.batch import Solves

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and so would the searches that tests must stop with it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--simulate-gpu", action="store_true", help="Run the tests marked gpu on two simulated cards.")


def pytest_ignore_collect(collection_path, config):
    """A machine with a card may lack the libraries that the other tests import."""
    if config.getoption("markexpr") == "gpu" and "gpu" not in collection_path.relative_to(config.rootpath).parts:
        return collection_path.is_file() or None
    return None


@pytest.fixture(scope="session", autouse=True)
def fast_kernels():
    """Whatever the cache holds, a test in this process reaches the kernel and not its stand-in."""
    turns.MOST_SECONDS_WITHOUT = 0


@pytest.fixture(autouse=True)
def room_for_executables():
    """JAX keeps all that the tests compile through ``functional``, which is more than a process can map."""
    if "jkengine.compute.programs" in sys.modules and sys.modules["jkengine.compute.programs"].is_short_of_mappings():
        sys.modules["jax"].clear_caches()


@pytest.fixture(autouse=True)
def every_warning_is_in_the_manual(monkeypatch):
    """The page quotes some words of each in its first column."""
    page, issued = Path(__file__).parent.parent / "docs" / "warnings.md", set()

    def recording(text, kind, stacklevel):
        issued.add(text)
        warnings.warn(text, kind, stacklevel=stacklevel + 1)

    monkeypatch.setattr("jkengine._errors.warnings", types.SimpleNamespace(warn=recording))
    yield
    if issued and page.exists():
        cells = " ".join(re.findall(r"^\| (“.*?) \|", page.read_text(), re.M))
        assert not {text for text in issued if not any(words in text for words in re.findall("“(.*?)”", cells))}


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")


@pytest.fixture(scope="session", autouse=True)
def kernels_keep_the_named_axes():
    """Whatever any kernel returns in any test has the axes that ``Solves`` names."""
    solve, hints = Run._solve, typing.get_type_hints(Solves, include_extras=True)

    def checked(run, place):
        solves, partition = solve(run, place), run.job.partition
        columns = len(partition.levels if run.by_level else partition.subsamples)
        sizes = {"items": place.stop - place.start, "subsamples": columns}
        for name, array in solves._asdict().items():
            axes = hints[name].__metadata__
            # A user's own solver may give a decision of any shape.
            known = tuple(sizes[axis] for axis in axes if axis != "variables")
            assert array is None or (array.shape if name != "x" else array.shape[:1]) == known, (name, axes)
        return solves

    Run._solve = checked


def pytest_collection_modifyitems(items):
    """Any JKWarning fails a test, unless its ``may_warn`` mark has words that the warning holds."""
    for item in items:
        for words in (words for mark in item.iter_markers("may_warn") for words in mark.args):
            item.add_marker(pytest.mark.filterwarnings(f"ignore:.*{re.escape(words)}:jkengine.JKWarning"))


@pytest.fixture(scope="session")
def etf14():
    return jk.examples.etf14()
