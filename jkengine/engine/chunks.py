"""Running a job in chunks that bound memory, on every core or on a cluster."""

import functools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jkengine._errors import InputError, LongRunWarning, NoValue, SolverError, Unbounded, warn
from jkengine._progress import progress_bar
from jkengine._types import Array, DecisionVector
from jkengine.compute.threads import thread_count, worker_threads
from jkengine.engine.assurance import UNBOUNDED_ADVICE
from jkengine.engine.probe import Probe
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import DeviceKernel, HostKernel, Job, Partition, Solves

if TYPE_CHECKING:
    from jkengine.compute.cluster import Cluster

Argument = TypeVar("Argument")
Answer = TypeVar("Answer")
WHOLE = Partition.whole()
_TASK_SECONDS, _TASKS_IN_MEMORY, _BYTES_A_SOLVE = 1.0, 256, 24
_SHARES_A_CHUNK = 8
"""A full chunk takes tens of milliseconds. A thread with less than this share of one costs more than it saves."""


class Run:
    """The one place where a job is built: with its kernel, and the chunks and threads that fit the settings."""

    def __init__(
        self,
        model: Model,
        samples: Samples,
        settings: Settings,
        partition: Partition = WHOLE,
        candidate: DecisionVector | None = None,
        is_part: bool = False,
    ) -> None:
        """``is_part`` says that whoever divided the job has already warned of its length."""
        self._samples = samples
        if samples.stream is None and not model.solver.takes_samples:
            raise InputError(f"A {model.kind} has no decision vector or scenario table. Use jk.optimal_value.")
        design, count = Design(samples.n, partition.blocks, samples.sampler), samples.count
        law, is_drawn = model.scenarios.law, samples.stream is not None
        samples = samples.drawn_on_host(law, design) if law.is_on_host else samples
        self.job = job = Job(
            design,
            partition,
            samples.stream,
            candidate,
            settings.backend,
            settings.dtype,
            law.is_weighted,
            count,
            is_drawn,
        )
        self.model, self._items, self._settings, self._count = model, samples.items, settings, count
        item_bytes = 16 if job.stream is not None else design.n * law.bytes_each // (1 if law.is_on_host else 4)
        warn([] if is_part else model.solver.long_run(design.n, count), LongRunWarning)
        if design.sampler != "iid":  # A kernel may lay out its design at once, which takes long for a huge n.
            settings.require_room(design.n, 4 * law.transform.width)
        kernel = model.solver.kernel(job, model)
        if isinstance(kernel, DeviceKernel):
            from jkengine.engine.devices import on_devices

            kernel = on_devices(kernel, settings, count, item_bytes)
        self._kernel: HostKernel = kernel
        self.backend, self.by_level, self.granule = kernel.backend, kernel.by_level, kernel.granule
        each, memory = kernel.bytes_each + item_bytes, settings.host_memory
        self._bytes_each = item_bytes + _BYTES_A_SOLVE * len(partition.subsamples) + 8 * len(model.decisions.names)
        least = kernel.fixed_bytes + kernel.granule * each
        if least > memory:
            raise InputError(
                f"One replication at n = {job.design.n:,} needs about {least / 2**20:,.5g} MB, but max_memory is "
                f"{memory / 2**20:,.5g} MB. Raise max_memory or lower n."
            )
        self._threads = (
            min(kernel.workers or settings.threads or thread_count(), memory // least) if kernel.threads else 1
        )
        if kernel.backend == "numba":  # Only these size their chunks by the work in them.
            self._threads = max(1, min(self._threads, count * _SHARES_A_CHUNK // kernel.chunk))
        size = min(kernel.chunk, (memory // self._threads - kernel.fixed_bytes) // each, -(-count // self._threads))
        self._size = -(-size // kernel.granule) * kernel.granule

    def chunks(self) -> Generator[tuple[slice, Solves], None, None]:
        """Each chunk's place and solves, in order."""
        cluster = self._settings.cluster if self._count > 1 else None
        solved = self.between(0, self._count) if cluster is None else self._on_cluster(cluster)
        is_shown = self._settings.progress and self._count > 1
        with progress_bar(is_shown, "Replications", self._count) as advance, closing(solved):
            for place, solves in solved:
                yield place, solves
                advance(place.stop - place.start)

    def between(self, first: int, stop: int) -> Generator[tuple[slice, Solves], None, None]:
        """The chunks of this range, in order and in this process."""
        size = min(self._size, -(-(stop - first) // (self._threads * self._kernel.granule)) * self._kernel.granule)
        places = (slice(start, min(start + size, stop)) for start in range(first, stop, size))
        yield from _ordered_map(
            lambda place: (place, self._solve(place)), places, self._threads if stop - first > size else 1
        )

    def _on_cluster(self, cluster: "Cluster") -> Generator[tuple[slice, Solves], None, None]:
        """In tasks of about a second, which get shorter towards the end so that all workers finish together."""
        from jkengine.compute.cluster import Call, next_size

        samples, settings, job = self._samples, self._settings.for_a_worker(), self.job
        most = max(1, settings.host_memory // (_TASKS_IN_MEMORY * self._bytes_each))
        size, least, waiting, reached = 1, max(self.granule, cluster.threads), {}, 0

        def calls() -> Iterator[Call]:
            first = 0
            while first < self._count:
                share = (self._count - first) // (2 * cluster.slots)
                stop = min(first + min(max(least, min(size, share)), most), self._count)
                own = replace(samples, items=functools.partial(_held_items, first, samples.items(first, stop)))
                yield Call(
                    slice(first, stop),
                    _solve_range,
                    self.model,
                    (own, settings, job.partition, job.candidate, first, stop),
                )
                first = stop

        with closing(cluster.results(calls(), Probe.of)) as results:
            for place, (solves, granule), seconds in results:
                size = next_size(place.stop - place.start, granule, seconds, _TASK_SECONDS)
                least = max(cluster.threads, granule)
                waiting[place.start] = (place, solves)
                while reached in waiting:
                    place, solves = waiting.pop(reached)
                    reached = place.stop
                    yield place, solves

    def _solve(self, place: slice) -> Solves:
        chunk = self._items(place.start, place.stop)
        try:
            solves = self._kernel.run(chunk)
        except SolverError as error:
            which = (
                f"replication {place.start}" if len(chunk) == 1 else f"replications {place.start} to {place.stop - 1}"
            )
            raise SolverError(f"In {which}, {error}") from error.__cause__
        if solves.is_unbounded is not None and (is_endless := solves.is_unbounded & np.isinf(solves.certificate)).any():
            raise Unbounded(
                f"The sample problem of replication {place.start + is_endless.any(axis=1).argmax()} is unbounded: its "
                f"objective keeps improving along a ray, as far as the solver looks. {UNBOUNDED_ADVICE}"
            )
        broke_down = np.isnan(solves.certificate) & ~solves.converged
        failed = (~np.isfinite(solves.statistic) | broke_down).any(axis=1)
        for index in np.flatnonzero(failed | solves.suspect):
            scenarios = self.model.scenarios
            scenarios.inspect(scenarios.of_items(self.job, chunk[index : index + 1])[0])
            if failed[index]:
                raise NoValue(
                    f"The objective or its gradient is NaN or infinite in replication {place.start + index}. It "
                    "must be finite in every scenario, at the candidate and where the solver starts."
                )
        return solves


def _held_items(first: int, items: Array, start: int, stop: int) -> Array:
    return items[start - first : stop - first]


def _solve_range(
    model: Model, samples: Samples, settings: Settings, partition: Partition, candidate: DecisionVector | None,
    first: int, stop: int,
) -> tuple[Solves, int]:  # fmt: skip
    """With the kernel's granule, which depends on the worker's devices."""
    run = Run(model, samples, settings, partition, candidate, is_part=True)
    return Solves.joined([solves for _, solves in run.between(first, stop)]), run.granule


def _ordered_map(function: Callable[[Argument], Answer], inputs: Iterator[Argument], threads: int) -> Iterator[Answer]:
    """Like ``Executor.map``, but with few results waiting, and quick to stop on an error or Ctrl-C."""
    if threads == 1:
        yield from map(function, inputs)
        return
    waiting: deque[Future[Answer]] = deque()
    with worker_threads(threads) as pool:
        for value in inputs:
            waiting.append(pool.submit(function, value))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
