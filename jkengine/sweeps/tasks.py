"""The work that is left, cut into tasks of about a second: several quick repetitions, or a piece of a slow one."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from jkengine._errors import SolverError
from jkengine._types import Floats
from jkengine.compute.cluster import next_size
from jkengine.engine.chunks import Run
from jkengine.engine.levels import Levels, levels_of
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study
from jkengine.problems.model import Model
from jkengine.solvers.batch import Solves
from jkengine.sweeps.store import Part, Piece, Span

PART_SECONDS = 1.0
_MAX_ROWS = 2**17


@dataclass(frozen=True)
class Task:
    span: Span
    case: str
    candidate: Floats | None
    study: Study
    piece: Piece | None = None
    """With one, the span is a single repetition, and only these replications of it are wanted."""

    @property
    def replications(self) -> int:
        if self.piece is None:
            return (self.span.stop - self.span.first) * self.study.m
        return self.piece.stop - self.piece.first

    def of_replications(self, first: int, stop: int) -> "Task":
        return replace(self, piece=Piece(self.span.cell, self.span.first, first, stop))


@contextmanager
def _run_of(model: Model, task: Task, settings: Settings) -> Iterator[Run]:
    study, span = task.study, task.span
    candidate = None if task.candidate is None else model.decisions.completed(task.candidate)
    try:
        drawn = study.resolved(model, candidate)[1].model
        samples = study.samples(span.first, span.stop - span.first)
        partition = nested_partition(study.k, study.rotation)
        yield Run(drawn, samples, settings, partition, candidate, is_part=True)
    except SolverError as error:
        raise SolverError(f"At n = {study.n}, counting from repetition {span.first}: {error}") from error.__cause__


class Done(NamedTuple):
    result: Part | Solves
    granule: int
    """Of the kernel where it ran."""


def part_of(model: Model, task: Task, settings: Settings, solves: Solves) -> Part:
    """A repetition, from the solves of all its pieces."""
    with _run_of(model, task, settings) as run:
        return _part(levels_of(run, [(slice(0, task.study.m), solves)]), task.study.m)


def _part(levels: Levels, m: int) -> Part:
    shape = (-1, m)
    return Part(
        levels.values.reshape(*shape, 3),
        levels.certificates.reshape(shape),
        levels.converged.reshape(shape),
        levels.doubts,
    )


def compute_in_steps(model: Model, task: Task, settings: Settings) -> Iterator[tuple[Task, Done, float]]:
    """Results with their seconds. A piece comes in smaller ones, each as soon as it is solved."""
    started = time.perf_counter()
    with _run_of(model, task, settings) as run:
        if (piece := task.piece) is None:
            part = _part(levels_of(run, run.chunks()), task.study.m)
            yield task, Done(part, run.granule), time.perf_counter() - started
            return
        for place, solves in run.between(piece.first, piece.stop):
            pace = (time.perf_counter() - started) / (place.stop - piece.first)
            done = Done(solves, run.granule)
            yield task.of_replications(place.start, place.stop), done, pace * (place.stop - place.start)


def compute(model: Model, task: Task, settings: Settings) -> Done:
    results, granules = zip(*(done for _, done, _ in compute_in_steps(model, task, settings)), strict=True)
    return Done(results[0] if task.piece is None else Solves.joined(results), granules[0])


def gaps_between(done: Iterable[Span | Piece], count: int) -> Iterator[tuple[int, int]]:
    reached = 0
    for span in [*done, Span("", count, count)]:
        if reached < min(span.first, count):
            yield reached, min(span.first, count)
        reached = max(reached, span.stop)


class Pacer:
    """Sizes each cell's next task from the time of its last. Results do not depend on the sizes."""

    def __init__(self, stored: Iterable[Piece], least_piece: int | None) -> None:
        """Without a ``least_piece``, a piece is all that its repetition lacks."""
        self._sizes: dict[str, int] = {}
        self._begun: dict[tuple[str, int], list[Piece]] = {}
        self._least_piece = least_piece
        for piece in stored:
            self._begun.setdefault((piece.cell, piece.repetition), []).append(piece)

    def cut(self, whole: Task) -> Iterator[Task]:
        cell, first, m = whole.span.cell, whole.span.first, whole.study.m
        begun = [repetition for own, repetition in self._begun if own == cell]
        while first < whole.span.stop:
            count = min(self._sizes.get(cell, 0), max(_MAX_ROWS, m)) // m
            stop = min(first + count, whole.span.stop, *(repetition for repetition in begun if repetition >= first))
            task = replace(whole, span=Span(cell, first, max(stop, first + 1)))
            yield from [task] if stop > first else self._pieces(task)
            first = task.span.stop

    def _pieces(self, task: Task) -> Iterator[Task]:
        cell, m = task.span.cell, task.study.m
        for first, stop in gaps_between(self._begun.get((cell, task.span.first), []), m):
            while first < stop:
                size = m if self._least_piece is None else max(self._sizes.get(cell, 1), self._least_piece)
                yield task.of_replications(first, min(first + size, stop))
                first += size

    def record(self, task: Task, granule: int, seconds: float) -> None:
        self._sizes[task.span.cell] = next_size(task.replications, granule, seconds, PART_SECONDS)
