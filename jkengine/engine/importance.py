"""Finding rare outcomes that matter, and a model that draws them more often.

Each uniform's range is cut into cells: a table's listed outcomes, or ever thinner tails. A pilot visits every cell,
however unlikely, and a cell is then drawn in proportion to its chance times how far it moves the objective.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues
from jkengine.problems.model import Model
from jkengine.problems.roles.valuation import Valuation, Values
from jkengine.sampling import host
from jkengine.sampling.laws import Law
from jkengine.sampling.reshaped import Cells, Weighted, lookups
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_TAILS = np.r_[0, 4.0 ** np.arange(-10, 0), 1 - 4.0 ** np.arange(-1, -11, -1), 1]
_MOST_LISTED, _RARE = 64, 0.02
_COMPANIONS = 8
_PLAIN_SHARE = 0.5
"""Of the draws keep their true chances, so no weight is above 2 for any one uniform."""
_MOST_UNIFORMS, _LEAST_GAIN, _LEAST_PART = 3, 2.0, 0.1

Measure = Callable[[ScenarioRows], ScenarioValues]


class Importance(NamedTuple):
    model: Model
    chances: Floats
    variances: Floats
    """Each cell's true chance, and what it adds to the first measure's variance."""

    def variance_of_rare(self, chance: float) -> float:
        return float(self.variances[self.chances < chance].sum())


def _edges(law: Law) -> dict[int, Floats]:
    """For each uniform that may hide something rare."""
    edges: dict[int, Floats] = {j: np.array(_TAILS) for j in range(law.transform.width)}
    for j, (rows, thresholds) in lookups(law.transform).items():
        if len(rows) <= _MOST_LISTED:
            edges[j] = np.unique(np.r_[0, thresholds[:-1].clip(max=1) if len(thresholds) else [], 1])
    return {j: ends for j, ends in edges.items() if np.diff(ends).min() < _RARE}


def with_more_rare_outcomes(law: Law) -> Weighted | None:
    """Without a pilot: a share of each uniform's draws is spread equally over its cells. No weight is above 4."""
    if law.is_only_iid or not (edges := _edges(law)):
        return None
    share = min(1 - _PLAIN_SHARE, 1 / len(edges))
    drawn = {j: (1 - share) * ends + share * np.linspace(0, 1, len(ends)) for j, ends in edges.items()}
    return Weighted(law, {j: Cells(edges[j], drawn[j]) for j in edges})


def _mean_squares(law: Law, j: int, edges: Floats, measures: Sequence[Measure]) -> Floats:
    """Shape (measures, cells): how far each cell moves a measure from its mean, with the other uniforms held."""
    stream, widths = Stream.of(0, Purpose.CHOICE), np.diff(edges)
    companions = host.design_uniforms(stream, Design(_COMPANIONS, 1, "lhs"), replication_ids(j, 1), law.transform.width)
    u = np.repeat(companions, len(widths), axis=0)
    u[:, j] = np.minimum(edges[:-1, None] + widths[:, None] * u[:, j], 1 - 2.0**-53)
    rows = np.swapaxes(law.transform(u, host.xp, np.float64), 1, 2).reshape(-1, law.dim)
    values = np.array([measure(rows).reshape(len(widths), -1) for measure in measures])
    return np.asarray(((values - (widths @ values)[:, None]) ** 2).mean(axis=-1))


def importance(model: Model, measures: Sequence[Measure], evaluations: int) -> Importance | None:
    """None if the pilot would need more evaluations, or finds nothing rare that matters to these measures."""
    law = model.scenarios.law
    edges = _edges(law)
    if not 0 < _COMPANIONS * sum(map(len, edges.values())) <= evaluations:
        return None
    squares = {j: _mean_squares(law, j, ends, measures) for j, ends in edges.items()}
    totals = sum(squares[j] @ np.diff(edges[j]) for j in edges)
    gains: dict[int, tuple[float, Cells]] = {}
    for j, chances in ((j, np.diff(ends)) for j, ends in edges.items()):
        # Each measure counts by its share of its own variance, so their units do not matter.
        spread = (squares[j] / np.where(totals > 0, totals, np.inf)[:, None]).sum(axis=0)
        if (variance := chances @ spread) > _LEAST_PART:
            shares = chances * (_PLAIN_SHARE + (1 - _PLAIN_SHARE) * np.sqrt(spread) / (chances @ np.sqrt(spread)))
            if variance > _LEAST_GAIN * (chances**2 / shares) @ spread:
                gains[j] = variance, Cells(edges[j], np.r_[0, np.cumsum(shares)[:-1], 1])
    chosen = sorted(gains, key=lambda j: -gains[j][0])[:_MOST_UNIFORMS]
    if not chosen:
        return None
    scenarios = model.scenarios.with_law(Weighted(law, {j: gains[j][1] for j in chosen}))
    plain = model.require_expectation("Importance sampling")
    valuation = Valuation(functools.partial(_weighted_values, plain.values), plain.backend)
    chances = np.concatenate([np.diff(edges[j]) for j in chosen])
    variances = chances * np.concatenate([squares[j][0] for j in chosen])
    return Importance(dataclasses.replace(model, scenarios=scenarios, valuation=valuation), chances, variances)


def _weighted_values(values: Values, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
    return rows[:, -1] * values(x, rows[:, :-1])
