"""Storing a sweep's results as they come. A repetition's pieces make way for its part once they are all there."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from jkengine._errors import warn
from jkengine.problems.model import Model
from jkengine.solvers.batch import Solves
from jkengine.sweeps.spec import Spec
from jkengine.sweeps.store import DamagedPart, Part, Piece, Span, Store
from jkengine.sweeps.tasks import Task, gaps_between, part_of


class Keeper:
    def __init__(self, store: Store, spec: Spec, models: dict[str, Model]) -> None:
        self._store, self._spec, self._models = store, spec, models
        self._pieces: dict[Span, dict[Piece, Solves]] = defaultdict(dict)

    def stored_pieces(self, todo: list[Task]) -> Iterator[tuple[Task, Solves]]:
        """Those that are still wanted. Damaged ones, and those of a finished repetition, are removed."""
        finished = self._store.spans()
        for piece in self._store.pieces():
            if any(span.holds(piece) for span in finished.get(piece.cell, [])):
                self._store.remove_piece(piece)
            elif task := next((task for task in todo if task.span.holds(piece)), None):
                span = Span(piece.cell, piece.repetition, piece.repetition + 1)
                try:
                    yield replace(task, span=span, piece=piece), self._store.read_piece(piece, self._spec.seed)
                except DamagedPart as damage:
                    warn([f"{damage} and is computed again."])
                    self._store.remove_piece(piece)

    def keep(self, task: Task, result: Part | Solves, is_stored: bool = False) -> None:
        if isinstance(result, Part):
            self._store.write_part(task.span, self._spec.seed, result)
            return
        assert task.piece is not None
        pieces = self._pieces[task.span]
        pieces[task.piece] = result = result._replace(x=self._models[task.case].decisions.visible(result.x))
        if not any(gaps_between(sorted(pieces), task.study.m)):
            solves = Solves.joined([pieces[piece] for piece in sorted(pieces)])
            self.keep(task, part_of(self._models[task.case], task, self._spec.settings, solves))
            for piece in self._pieces.pop(task.span):
                self._store.remove_piece(piece)
        elif not is_stored:
            self._store.write_piece(task.piece, self._spec.seed, result)
