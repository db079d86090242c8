"""A run of measurements within a time limit. They are made in another process, which can be stopped or can crash."""

import signal
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import loky

from jkengine._errors import JKWarning
from jkengine.cli.bench import throughput
from jkengine.cli.bench.throughput import Row
from jkengine.compute import turns

_SHARE_OF_ONE = 0.2
"""Of the time limit, so that a slow case leaves time for the others."""


class Case(NamedTuple):
    problem: str
    variables: int
    n: int
    backend: str
    dtype: str


class Unfinished(Exception):
    """Its text says why."""


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The command stops this process.
    warnings.simplefilter("ignore", JKWarning)  # A row has the count of unconverged replications.
    turns.MOST_SECONDS_WITHOUT = 0  # The kernels are timed, and not what stands in until they are compiled.


class Session:
    def __init__(self, minutes: float) -> None:
        self._deadline, self._most_seconds = time.monotonic() + 60 * minutes, _SHARE_OF_ONE * 60 * minutes
        self._process: Any = None
        self._baselines: dict[Case, Row] = {}
        warnings.filterwarnings("ignore", "A worker", UserWarning, "loky")  # It renews one that has grown large.

    def close(self) -> None:
        if self._process is not None:
            self._process.shutdown(kill_workers=True)
        self._process = None

    def call(self, function: Callable[..., Any], *arguments: Any, seconds: float | None = None) -> Any:
        self._process = self._process or loky.ProcessPoolExecutor(1, initializer=_prepare)
        try:
            return self._process.submit(function, *arguments).result(seconds)
        except Exception as error:  # Whatever a new card does to one case, the others are still wanted.
            self.close()
            reason = "out of time" if isinstance(error, TimeoutError) else f"{type(error).__name__}: {error}"
            raise Unfinished(reason) from error

    def _in_time(self, function: Callable[..., Row], *arguments: Any) -> Row:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise Unfinished("out of time")
        row: Row = self.call(function, *arguments, seconds=min(left, self._most_seconds))
        return row

    def _baseline(self, case: Case, seconds: float, seed: int) -> Row:
        """Both backends share one, and HiGHS has one precision."""
        key = case._replace(backend="", dtype="float64" if case.problem == "cvar" else case.dtype)
        if key not in self._baselines:
            try:
                found = self._in_time(throughput.measure_baseline, *key[:3], key.dtype, seconds, seed)
            except Unfinished as reason:
                found = {"baseline": str(reason), "baseline_solves_per_second": None, "baseline_agrees": None}
            self._baselines[key] = found
        return self._baselines[key]

    def rows(self, cases: list[Case], seconds: float, seed: int) -> Iterator[Row]:
        """One for each case. A case that gave no figure has the key ``unfinished``, with the reason."""
        for case in cases:
            try:
                figures = self._in_time(throughput.measure, *case, seconds, seed)
            except Unfinished as reason:
                yield case._asdict() | {"unfinished": str(reason)}
            else:
                yield case._asdict() | figures | self._baseline(case, seconds, seed)
