"""How long a lattice is trained: until its policy's measured excess over the lower bound is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError, NoRecourse
from jkengine._progress import is_progress_wanted, progress_bar, takes_partial_answer
from jkengine._types import Floats, Ints
from jkengine.solvers.multistage.lattice import Lattice, Paths

MOST_NODES = 2_000_000
_FIRST_PATHS, _MOST_AT_ONCE, _OWN_PATHS = 16, 64, 32
_MEASURING = 32
_SHARE_OF_A_GAP, _NEGLIGIBLE, _EXACT = 0.1, 1e-7, 1e-9
_EXACT_PASSES, _STATES_A_PASS = 1_000, 200


class Limits(NamedTuple):
    gap: float = 1e-4
    iterations: int = 2_000


class Trained(NamedTuple):
    lower: float
    excess: float
    """Of the policy's cost over that bound. It is infinite while the policy may run into an infeasible stage."""
    converged: bool


def _iterate(lattice: Lattice, stop: int, advance: Callable[[int], None] = lambda count: None) -> None:
    """Early cuts matter most, so only later paths go together."""
    while (left := stop - lattice.iterations) > 0:
        lattice.iterate(count := min(left, 2 + lattice.iterations // 8, _MOST_AT_ONCE))
        advance(count)


def _measured(lattice: Lattice, count: int) -> tuple[float, Paths]:
    lattice.lower_bound()
    paths = lattice.forward(picks := lattice.picks(count), is_final=True)
    excess = lattice.excess(picks, paths)
    return excess if isinstance(excess, float) else np.inf, paths


def _is_explored(lattice: Lattice, tolerance: float, turns: int) -> bool:
    """Whether rare outcomes, which the measured paths may lack, have stopped raising the lower bound."""
    for _ in range(turns):
        before = lattice.lower_bound()
        lattice.explore()
        if lattice.lower_bound() - before <= tolerance:
            return True
    return False


def train(lattice: Lattice, limits: Limits) -> Trained:
    """It is measured on fresh paths whenever its iterations have doubled. Ctrl-C may end it early."""
    with progress_bar(is_progress_wanted(), "Training", limits.iterations) as advance:
        try:
            while True:
                _iterate(lattice, min(max(2 * lattice.iterations, _FIRST_PATHS), limits.iterations), advance)
                excess, paths = _measured(lattice, _MEASURING)
                is_close = excess <= limits.gap * lattice.size(paths)
                if limits.iterations:
                    is_close &= _is_explored(lattice, limits.gap * lattice.size(paths), _FIRST_PATHS if is_close else 1)
                if is_close:  # A few paths may miss the states that the cuts do not know.
                    excess, paths = _measured(lattice, 8 * _MEASURING)
                    is_close = excess <= limits.gap * lattice.size(paths)
                if is_close or lattice.iterations >= limits.iterations:
                    return Trained(lattice.lower_bound(), excess, is_close)
                lattice.backward(paths.states)
        except KeyboardInterrupt:
            if not takes_partial_answer():
                raise
    for stage in lattice.stages:
        stage.load(stage.cuts)
    excess = _measured(lattice, _FIRST_PATHS)[0]
    return Trained(lattice.lower_bound(), excess, False)


def judge(
    lattice: Lattice, walk: Callable[[list[Ints]], Paths], iterations: int, least_paths: int
) -> tuple[float, float]:
    """A candidate's excess over the lower bound, and the part of it that more iterations might remove.

    Most cuts are made at the candidate's own states, where its regrets are valued. Those are known beforehand, so each
    stage gets all its new cuts before the one before it is solved.
    """

    def of_candidate(count: int) -> float:
        excess = lattice.excess(picks := lattice.picks(count), walk(picks))
        if not isinstance(excess, float):
            raise NoRecourse(f"The candidate can reach a stage with no feasible decision. {lattice.explain(*excess)}")
        return excess

    while lattice.iterations < iterations:
        stop = min(max(4 * lattice.iterations, 2 * _FIRST_PATHS), iterations)
        _iterate(lattice, lattice.iterations + min((stop - lattice.iterations) // 2, _OWN_PATHS))
        lattice.explore()
        lattice.backward(walk(lattice.picks(stop - lattice.iterations)).states)
        lattice.iterations = stop
        unconverged, paths = _measured(lattice, _FIRST_PATHS)
        enough = _NEGLIGIBLE * lattice.size(paths)
        if stop == iterations or unconverged <= enough or unconverged <= _SHARE_OF_A_GAP * of_candidate(_FIRST_PATHS):
            break
    else:
        unconverged = _measured(lattice, _FIRST_PATHS)[0]
    # On paths that no choice above has seen. They are as many as the sample's, so they meet its rare outcomes.
    excess = of_candidate(max(_MEASURING + lattice.iterations // 16, least_paths))
    return excess, min(unconverged, excess)


def crossed(states: Floats, chances: Floats, outcomes: tuple[Floats, Floats]) -> tuple[Floats, Floats, Floats]:
    """Each distinct state with each outcome, and the chance of that."""
    states, index = np.unique(states, axis=0, return_inverse=True)
    rows, weights = outcomes
    if len(states) * len(rows) > MOST_NODES:
        raise InputError("The true problem has too many paths to enumerate. Bound it with jk.optimal_value.")
    pairs = np.repeat(states, len(rows), axis=0), np.tile(rows, (len(states), 1))
    return *pairs, np.outer(np.bincount(index.ravel(), chances), weights).ravel()


def train_exactly(lattice: Lattice) -> Trained:
    """The excess is that over all paths. This is the nested L-shaped method (Birge 1985)."""
    for _ in range(_EXACT_PASSES):
        lower, cost, size, visited = lattice.lower_bound(), 0.0, 0.0, []
        states, chances = np.empty((1, 0)), np.ones(1)
        for t, stage in enumerate(lattice.stages):
            visited.append(np.unique(states, axis=0))
            states, outcomes, chances = crossed(states, chances, lattice.outcomes[t])
            decisions, is_alive = lattice.decided(t, states, outcomes, is_final=True)
            costs = lattice.weights[t] * chances[is_alive] * stage.stage.program.costs(decisions, outcomes[is_alive])
            cost, size = cost + costs.sum() if is_alive.all() else np.inf, size + np.abs(costs).sum()
            if not is_alive.any():
                break
            states, chances = decisions[:, stage.stage.links], chances[is_alive]
        if cost - lower <= _EXACT * (size + 1):
            return Trained(lower, max(cost - lower, 0.0), True)
        for start in range(step := -(-max(map(len, visited)) // _STATES_A_PASS)):
            lattice.backward([states[start % len(states) :: step] for states in visited])
        _iterate(lattice, lattice.iterations + _FIRST_PATHS)
    return Trained(lower, cost - lower, False)
