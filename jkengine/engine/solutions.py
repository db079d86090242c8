"""Solving each of some samples whole."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from jkengine._errors import InputError
from jkengine._results import DETAIL, Labelled, Result, Rows, show
from jkengine._types import Bools, Floats, ScenarioBatch
from jkengine.engine.assurance import assurance, count_unbounded, unconverged_doubt
from jkengine.engine.chunks import Run
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model
from jkengine.solvers.batch import Solves


@dataclass(frozen=True, repr=False, eq=False)
class Solutions(Result, Labelled):
    """One solution for each member of a batch, along the first axis."""

    _title, _is_batch = "Solutions", True

    x: Floats
    value: Floats
    certificate: Floats
    converged: Bools
    backend: str
    guarantee: str
    warnings: tuple[str, ...]
    _inner: int = field(default=0, metadata=DETAIL)
    """How many are unbounded."""
    notes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    def _rows(self) -> Rows:
        return [
            ("converged", f"{self.converged.sum():,} of {len(self.converged):,} on {self.backend}, {self.guarantee}"),
            ("values", show(self.value, 7)),
            ("worst certificate", show(self.certificate.max(), 2)),
        ]


def solve_whole(model: Model, samples: Samples, settings: Settings) -> Solutions:
    """Solve each sample. ``x`` keeps any auxiliary variables, and doubts are not yet issued."""
    run = Run(model, samples, settings)
    return _gathered(model, (solves for _, solves in run.chunks()), run.backend)


def solve_one_by_one(model: Model, batch: ScenarioBatch, settings: Settings) -> Solutions:
    """Where a constraint rests on the means of a table, each sample has its own, so they are solved one by one."""
    chunks = []
    for index, rows in enumerate(batch):
        try:
            run = Run(model.with_means_of(rows).blinded(), Samples.given(rows[None]), settings)
        except InputError as error:
            raise InputError(f"At the mean returns of sample {index}: {error}") from None
        chunks += [solves for _, solves in run.chunks()]
    return _gathered(model, chunks, run.backend)


def _gathered(model: Model, chunks: Iterable[Solves], backend: str) -> Solutions:
    parts = [(s.x, s.statistic[:, 0], s.certificate[:, 0], s.converged[:, 0], [count_unbounded(s)]) for s in chunks]
    x, value, certificate, converged, unbounded = map(np.concatenate, zip(*parts, strict=True))
    missed = int((~converged).sum())
    guarantee, doubts = assurance(model, certificate, missed, len(x))
    if missed:
        doubts.append(unconverged_doubt(model, missed, len(x), certificate.max(), int(unbounded.sum())))
    return Solutions(x, value, certificate, converged, backend, guarantee, tuple(doubts), int(unbounded.sum()))
