"""Solving each of some samples whole."""

from dataclasses import dataclass, field

import numpy as np

from jkengine._results import DETAIL, Result, Rows, show
from jkengine._types import Bools, Floats
from jkengine.engine.assurance import assurance, count_unbounded, unconverged_doubt
from jkengine.engine.chunks import Run
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class Solutions(Result):
    """One solution for each member of a batch, along the first axis."""

    _title = "Solutions"

    x: Floats
    value: Floats
    certificate: Floats
    converged: Bools
    backend: str
    guarantee: str
    warnings: tuple[str, ...]
    _inner: int = field(default=0, metadata=DETAIL)
    """How many are unbounded."""

    def _rows(self) -> Rows:
        return [
            ("converged", f"{self.converged.sum():,} of {len(self.converged):,} on {self.backend}, {self.guarantee}"),
            ("values", show(self.value, 7)),
            ("worst certificate", show(self.certificate.max(), 2)),
        ]


def solve_whole(model: Model, samples: Samples, settings: Settings) -> Solutions:
    """Solve each sample. ``x`` keeps any auxiliary variables, and doubts are not yet issued."""
    run = Run(model, samples, settings)
    parts = [
        (s.x, s.statistic[:, 0], s.certificate[:, 0], s.converged[:, 0], [count_unbounded(s)]) for _, s in run.chunks()
    ]
    x, value, certificate, converged, unbounded = map(np.concatenate, zip(*parts, strict=True))
    missed = int((~converged).sum())
    guarantee, doubts = assurance(model, certificate, missed, samples.count)
    if missed:
        doubts.append(unconverged_doubt(model, missed, samples.count, certificate.max(), int(unbounded.sum())))
    return Solutions(x, value, certificate, converged, run.backend, guarantee, tuple(doubts), int(unbounded.sum()))
