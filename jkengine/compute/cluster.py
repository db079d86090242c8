"""Calling functions on Dask workers. All that they need travels to them, so they share no disk."""

import functools
import itertools
import logging
import math
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from jkengine import _checks
from jkengine._errors import InputError, JKError, SolverError
from jkengine._version import describe_source
from jkengine.compute.accelerators import environment_kept, shared_between
from jkengine.compute.processes import ANOTHER_PROBLEM, packed, unpacked
from jkengine.compute.threads import thread_count

_TASK_GROWTH = 16
_CONNECT_SECONDS = 15
_POLL_SECONDS = 0.5
_QUEUED_SECONDS, _QUEUED_CALLS = 12.0, (2, 16)
"""For each thread. An adaptive cluster grows only while it has more than five seconds of work for each."""
_LEAVE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
"""A terminal sends it to every worker too, but it is the caller who stops them."""
_WORKER_SECONDS = 30.0
_SPAWN_VARIABLES = "distributed.nanny.pre-spawn-environ"
_LOG = logging.getLogger("jkengine")


def _require_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("workers and scheduler need Dask. Install it: pip install distributed") from None
    return distributed


@contextmanager
def _connected(workers: int | None, scheduler: Any) -> Iterator[tuple[Any, int]]:
    """A client, and the threads that one task may use. A client that the caller passed stays open."""
    distributed = _require_dask()
    if isinstance(scheduler, distributed.Client):
        yield scheduler, 1
        return
    with ExitStack() as stack:
        threads = 1
        if workers is not None:
            import dask

            threads = max(1, thread_count() // workers)
            # A worker needs these before it imports the user's script, where one array would start JAX.
            own = {"PJRT_NPROC": str(threads), **shared_between(workers)}
            inherited = dask.config.get(_SPAWN_VARIABLES, {}) | own
            inherited.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask's default makes HiGHS a third slower.
            # Dask sets its workers' variables in this process, and leaves them.
            stack.enter_context(environment_kept([*inherited, "PYTHONHASHSEED", "__DASK_PARENT_PID"]))
            os.environ.update(own)  # Dask prefers this process's value to its own setting.
            # Forking after JAX has started its threads deadlocks.
            spawning = {"distributed.worker.multiprocessing-method": "spawn", _SPAWN_VARIABLES: inherited}
            # A solver that holds the interpreter's lock sends no heartbeat. A dead local worker shows without one.
            stack.enter_context(dask.config.set(spawning | {"distributed.scheduler.worker-ttl": None}))
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,  # Closing logs errors. Real ones reach us as exceptions.
                    preload=[_LEAVE_CTRL_C],
                )
            )
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield stack.enter_context(client), threads


@functools.lru_cache(maxsize=4)
def _unpickled(blob: bytes) -> Any:
    """One object a worker, so that its compilations and its pool of bases last from task to task."""
    subject, is_same = unpacked(blob)
    if not is_same(subject):
        raise InputError(ANOTHER_PROBLEM)
    return subject


def _call_remotely(blob: bytes, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(_unpickled(blob), *arguments), time.perf_counter() - started


class Call(NamedTuple):
    """``function(subject, *arguments)``. A subject travels once to each worker, however many calls share it."""

    label: Any
    """It comes back with the result, and never leaves this process."""
    function: Callable[..., Any]
    subject: object
    arguments: tuple[Any, ...]


Probing = Callable[[Any], Callable[[Any], bool]]
"""From a subject to a test that tells whether a worker's copy of it computes the same."""


def next_size(size: int, granule: int, seconds: float, wanted_seconds: float) -> int:
    """For a task that should take so long, after one of this size took these seconds.

    Its kernel works on whole granules, so part of one takes as long as all of it.
    """
    return granule * max(1, int(math.ceil(size / granule) * min(wanted_seconds / seconds, _TASK_GROWTH)))


class ClusterLost(SolverError):
    """The scheduler or every worker is gone."""


class _Workers:
    """Watches who works for a client: that there is someone, and that they run this jkengine."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._idle_since: float | None = None
        self._stalled_since: dict[str, float] = {}

    def threads(self) -> int:
        """Asked each turn, because an adaptive cluster grows."""
        threads = self._client.nthreads(callback_timeout=_CONNECT_SECONDS)
        if newcomers := sorted(threads.keys() - self._checked):
            self._require_same_version(newcomers)
        if threads:
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
            _LOG.warning("The Dask cluster has no workers. Waiting for one; Ctrl-C stops.")
        elif self._has_given_up(time.monotonic() - self._idle_since):
            raise ClusterLost(f"The cluster lost its last worker, and none came in {_WORKER_SECONDS:g} seconds.")
        return int(sum(threads.values()))

    def stuck_keys(self) -> set[str]:
        """Of the tasks on a worker that has paused for memory, and runs nothing that might free it."""
        workers, now = self._client.sync(self._client.scheduler.identity)["workers"], time.monotonic()
        self._stalled_since = {
            address: self._stalled_since.get(address, now)
            for address, worker in workers.items()
            if worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")
        }
        if workers and self._stalled_since.keys() == workers.keys():
            if now - max(self._stalled_since.values()) > _WORKER_SECONDS:
                raise ClusterLost("Every worker has paused for lack of memory. Raise their --memory-limit.")
            return set()
        stalled = list(self._stalled_since)
        return {key for keys in self._client.processing(stalled).values() for key in keys} if stalled else set()

    def _has_given_up(self, waited: float) -> bool:
        """First workers may stand in a queue, and an adaptive cluster replaces lost ones."""
        adapts = getattr(self._client.cluster, "_adaptive", None) is not None
        return bool(self._checked) and not adapts and waited > _WORKER_SECONDS

    def _require_same_version(self, addresses: list[str]) -> None:
        def describe() -> str:  # Nested, so that it travels as code and needs no jkengine there.
            try:
                from jkengine._version import describe_source
            except ImportError:
                return "none or an old one"
            return describe_source()

        for address, found in self._client.run(describe, workers=addresses, on_error="ignore").items():
            if found != describe_source():
                raise InputError(
                    f"The worker at {address} runs jkengine {found}, but this is {describe_source()}. Their results "
                    "could differ, so install the same on both."
                )
            self._checked.add(address)


@contextmanager
def cluster_for(workers: int | None, scheduler: Any) -> Iterator["Cluster | None"]:
    """From a user's arguments. None if both are None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give workers to start a local cluster or scheduler to join one, not both.")
    _require_dask()
    workers = None if workers is None else _checks.integer("workers", workers, 1, 1024)
    with ExitStack() as stack:
        yield Cluster(lambda: stack.enter_context(_connected(workers, scheduler)))


class Cluster:
    """It connects when it is first used, so that bad input and work that is already done need no cluster."""

    def __init__(self, connect: Callable[[], tuple[Any, int]]) -> None:
        self._connection = functools.cache(connect)
        self._shipped: dict[int, tuple[object, Any]] = {}
        self.slots = 1
        """How many calls could run at once when it last looked."""

    @property
    def threads(self) -> int:
        """That one call may use."""
        return self._connection()[1]

    @functools.cached_property
    def _workers(self) -> _Workers:
        return _Workers(self._connection()[0])

    def _submit(self, client: Any, call: Call, probing: Probing) -> Any:
        if id(call.subject) not in self._shipped:
            # A task's result and not scattered data, which would die with the worker that holds it.
            blob = packed((call.subject, probing(call.subject)))
            self._shipped[id(call.subject)] = call.subject, client.submit(bytes, blob, pure=False)
        return client.submit(
            _call_remotely, self._shipped[id(call.subject)][1], call.function, *call.arguments, pure=False
        )

    def _taken_back(self, client: Any, running: dict[Any, Call]) -> list[Call]:
        """The calls that a paused worker would hold for ever."""
        stuck = self._workers.stuck_keys()
        lost = {key for key, (_, future) in self._shipped.items() if future.key in stuck}
        self._shipped = {key: shipment for key, shipment in self._shipped.items() if key not in lost}
        futures = [future for future, call in running.items() if future.key in stuck or id(call.subject) in lost]
        if futures:
            client.cancel(futures)
        return [running.pop(future) for future in futures]

    def results(self, calls: Iterator[Call], probing: Probing) -> Generator[tuple[Any, Any, float], None, None]:
        """Each call's label, result and seconds, as it finishes. Dask runs again whatever a lost worker held."""
        import distributed

        client, running, finished = self._connection()[0], dict[Any, Call](), queue.SimpleQueue[Any]()
        try:
            future, answer, depth = None, Future[Any](), _QUEUED_CALLS[0]
            while True:
                self.slots = max(1, self._workers.threads())  # Before a result is taken, so that a stranger's never is.
                if future in running:
                    result, seconds = answer.result()
                    depth = min(
                        max(math.ceil(_QUEUED_SECONDS / seconds), _QUEUED_CALLS[0]), depth + 1, _QUEUED_CALLS[1]
                    )
                    yield running.pop(future).label, result, seconds
                again = self._taken_back(client, running) if future is None else []
                for call in [*again, *itertools.islice(calls, max(depth * self.slots - len(running) - len(again), 0))]:
                    running[submitted := self._submit(client, call, probing)] = call
                    submitted.add_done_callback(functools.partial(_fetch, finished))
                if not running:
                    return
                future, answer = _next_or_none(finished)
        except distributed.KilledWorker as error:
            raise ClusterLost(
                "Several workers were lost on one task. They may lack memory. Or a solver kept one silent for longer "
                f"than the scheduler's setting distributed.scheduler.worker-ttl allows. Dask says: {error}"
            ) from None
        except Exception as error:
            is_cut_off = isinstance(error, CancelledError | TimeoutError | distributed.comm.CommClosedError)
            if not isinstance(error, JKError) and (is_cut_off or not _is_connected(client)):
                raise ClusterLost("The connection to the Dask scheduler was lost.") from None
            raise
        finally:
            if running and _is_connected(client):
                with suppress(Exception):  # The scheduler may be gone before the client knows it.
                    client.cancel(list(running))


def _is_connected(client: Any) -> bool:
    return bool(client.status == "running" and not client.scheduler_comm.closed())


def _fetch(finished: "queue.SimpleQueue[Any]", future: Any) -> None:
    """In a thread of its own and with no timeout, which would cancel a slow transfer."""

    def fetch() -> None:
        answer: Future[Any] = Future()
        try:
            answer.set_result(future.result())
        except BaseException as error:
            answer.set_exception(error)
        finished.put((future, answer))

    threading.Thread(target=fetch, daemon=True).start()


def _next_or_none(finished: "queue.SimpleQueue[Any]") -> Any:
    try:
        return finished.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return None, None
