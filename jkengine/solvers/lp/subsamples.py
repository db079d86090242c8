"""What the paths that run in Python share: a sample's subsamples, and their answers as ``Solves``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints
from jkengine.solvers.batch import Partition, Solves
from jkengine.solvers.lp.mixed import CLOSED
from jkengine.solvers.lp.program import TYPICAL_COST

_ROUNDINGS = 1e5
"""HiGHS meets a tolerance of about 1e-7, which is this many times what the engine takes for rounding."""


class Answer(NamedTuple):
    x: Floats
    value: float
    certificate: float
    converged: bool
    recourse: Floats | None = None
    """Each scenario's y, one a row, where a later search may start from it."""


def is_closed(gap: float, size: float) -> bool:
    """Whether bounds this far apart have met, for an objective whose terms have this size."""
    return bool(gap <= 2 * CLOSED * (size + CLOSED * TYPICAL_COST))


def subsamples_of(partition: Partition, n: int) -> list[tuple[Ints, int]]:
    """The places of each one's scenarios in the sample, and its parent in the schedule."""
    places, parents = np.arange(n).reshape(partition.blocks, -1), partition.schedule(n).parents.tolist()
    return [(places[blocks].ravel(), parent) for blocks, parent in zip(partition.subsamples, parents, strict=True)]


def solve_each_sample(
    solve: Callable[[Floats, Floats], list[Answer]], total_costs: Callable[[Floats, Floats], Floats], samples: Floats,
    weights: Floats, partition: Partition, candidate: Floats | None,
) -> Solves:  # fmt: skip
    """``solve(sample, weights)`` answers each subsample, with its weights scaled to sum to 1."""
    places = [members for members, _ in subsamples_of(partition, samples.shape[1])]
    solves = Solves.blank(len(samples), len(places), 0)._replace(x=[], optimum=np.empty(len(samples)))
    for item, (sample, own_weights) in enumerate(zip(samples, weights, strict=True)):
        own = None if candidate is None else total_costs(candidate, sample) * own_weights
        answers = solve(sample, own_weights)
        values, certificates = np.array([answer[1:3] for answer in answers]).T
        mass = np.array([own_weights[members].mean() for members in places])
        solves.statistic[item] = mass * values
        if own is not None:
            solves.statistic[item] = np.array([own[members].mean() for members in places]) - mass * values
        solves.certificate[item], solves.magnitude[item] = mass * certificates, _ROUNDINGS * np.abs(values).max()
        solves.converged[item] = [answer.converged for answer in answers]
        solves.optimum[item] = mass[0] * values[0]
        solves.x.append(answers[0].x)
    return solves._replace(x=np.array(solves.x))
