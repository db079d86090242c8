"""Figures that a benchmark derives are kept with its timings and printed at the end."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import pytest
from threadpoolctl import threadpool_limits

_FIGURES: list[str] = []


def _pin(cores: set[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


@pytest.fixture
def one_core() -> Iterator[None]:
    """For a ratio to a peer. It binds every thread, XLA's and BLAS's too, and any process that starts."""
    jax.devices()  # XLA sizes its pool once, and later benchmarks need every core.
    cores = os.sched_getaffinity(0)
    _pin({min(cores)})
    with threadpool_limits(1):  # BLAS threads that share a core would only wait for each other.
        yield
    _pin(cores)


@pytest.fixture
def record(benchmark: Any, request: pytest.FixtureRequest) -> Callable[..., None]:
    def add(**figures: float) -> None:
        benchmark.extra_info.update(figures)
        _FIGURES.append(
            f"{request.node.name}: "
            + ", ".join(f"{name} {value:.{9 if abs(value) > 1e5 else 4}g}" for name, value in figures.items())
        )
        print(_FIGURES[-1], flush=True)

    return add


def pytest_terminal_summary(terminalreporter: Any) -> None:
    terminalreporter.section("figures")
    for line in _FIGURES:
        terminalreporter.line(line)
