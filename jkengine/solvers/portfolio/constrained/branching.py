"""Branch and bound on which assets are held, around any of the convex solves.

A node decides one more asset than its parent. It starts from the parent's solution, which it first pushes inside its
own bounds, and needs no solve if that solution is inside already. The search is depth first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkengine._types import Pointer
from jkengine.compute.addresses import Record
from jkengine.compute.compiled import piece
from jkengine.compute.pointers import copy, fill
from jkengine.compute.simd import advance
from jkengine.solvers.portfolio.constrained.directions import Directions
from jkengine.solvers.portfolio.constrained.kink_descent import descend
from jkengine.solvers.portfolio.constrained.objectives import Terms
from jkengine.solvers.portfolio.constrained.segments import DUST, Segments
from jkengine.solvers.portfolio.constrained.state import State, features_at

_OPEN, _OUT, _LONG, _SHORT = range(4)
"""What a node has decided about an asset. Without a least position, ``_LONG`` stands for either side."""
_INSIDE, _MOVED, _EMPTY = range(3)
_NEGLIGIBLE = 1e-9
"""A gain that is not searched for, as a share of the objective's scale."""

Solve = Callable[..., tuple[float, float]]


class Tree(NamedTuple):
    most_assets: int
    least_position: float
    most_nodes: Pointer
    """One number, which another thread sets to 0 to end the search."""
    least_weights: Pointer
    most_weights: Pointer
    segments: int
    offset: Pointer
    root_lower: Pointer
    root_upper: Pointer
    lower: Pointer
    upper: Pointer
    """Of the segments, in the node at hand."""
    pushing: State
    """The solver's own memory, with an objective that is only ``variables.linear``."""
    best: Pointer
    choices: Pointer
    points: Pointer
    values: Pointer
    floors: Pointer
    """The stack. Each node has a choice for each asset, and its parent's solution, value and lower bound."""


def new_tree(polytope: Segments, state: State) -> Record:
    assert polytope.positions is not None
    size, assets = state.variables.size, len(polytope.anchor)
    pushing = state._replace(
        variables=state.variables._replace(linear=np.zeros(size)),
        quadratic=state.quadratic._replace(is_curved=False),
        kinks=state.kinks._replace(cap=0.0),
    )
    (most, least, nodes), height = polytope.positions, 2 * assets + 3
    tree = Tree(
        most, least, np.array([nodes]),
        least_weights=np.array(polytope.bounds[0]), most_weights=np.array(polytope.bounds[1]),
        segments=len(polytope.asset), offset=np.array(polytope.offset), root_lower=np.array(polytope.lower),
        root_upper=np.array(polytope.upper), lower=np.zeros(size), upper=np.zeros(size), pushing=pushing,
        best=np.zeros(size), choices=np.zeros((height, assets), np.int64), points=np.zeros((height, size)),
        values=np.zeros(height), floors=np.zeros(height),
    )  # fmt: skip
    return Record(tree)


@piece
def _set_bounds(tree: Tree, choices: Pointer, z: Pointer) -> bool:
    """The node's, and False if some asset has no weight that suits its choice. It fills z's segments in order."""
    variables, weights, counted = tree.pushing.variables, tree.pushing.scratch.amounts, 0
    for j in range(variables.features - 1):
        counted += choices[j] >= _LONG
    features_at(weights, variables, z)
    for v in range(tree.segments):
        j = variables.feature[v]
        low, high = tree.least_weights[j], tree.most_weights[j]
        if choices[j] == _OUT or (choices[j] == _OPEN and counted == tree.most_assets):
            low, high = max(low, 0.0), min(high, 0.0)
        elif choices[j] == _SHORT:
            high = min(high, -tree.least_position)
        elif choices[j] == _LONG and tree.least_position > 0:
            low = max(low, tree.least_position)
        if low > high:
            return False
        start, stop = tree.root_lower[v], tree.root_upper[v]
        tree.lower[v] = min(max(low - tree.offset[v], start), stop)
        tree.upper[v] = min(max(high - tree.offset[v], start), stop)
        z[v] = min(max(weights[j] - tree.offset[v], start), stop)
        variables.lower[v], variables.upper[v] = min(tree.lower[v], z[v]), max(tree.upper[v], z[v])
    return True


@piece
def _confine(tree: Tree, basis: Directions, terms: Terms, z: Pointer) -> int:
    """Push each weight that is outside the node's bounds to the nearer one, by a linear program."""
    variables, outcome, first = tree.pushing.variables, _INSIDE, 0
    while first < tree.segments:
        stop, is_outside = first, False
        while stop < tree.segments and variables.feature[stop] == variables.feature[first]:
            target = min(max(z[stop], tree.lower[stop]), tree.upper[stop])
            if abs(target - z[stop]) > DUST / 10:
                variables.linear[stop], is_outside = 1.0 if target < z[stop] else -1.0, True
                variables.lower[stop], variables.upper[stop] = min(target, z[stop]), max(target, z[stop])
            else:
                variables.lower[stop], variables.upper[stop] = tree.lower[stop], tree.upper[stop]
            stop += 1
        if is_outside:
            fill(tree.pushing.quadratic.gradient, 0.0, variables.features)
            descend(tree.pushing, basis, z, _NEGLIGIBLE, terms.spread, terms.most_steps)
            outcome = _MOVED
        for v in range(first, stop):
            inside = min(max(z[v], tree.lower[v]), tree.upper[v])
            outcome = _EMPTY if abs(inside - z[v]) > DUST else outcome
            variables.linear[v], z[v] = 0.0, inside
            variables.lower[v], variables.upper[v] = tree.lower[v], tree.upper[v]
        if outcome == _EMPTY:
            break
        first = stop
    return outcome


@piece
def _asset_to_decide(tree: Tree, choices: Pointer, z: Pointer) -> int:
    """The largest open position, of those that are too small unless too many are held; −1 if all is well."""
    weights, held = tree.pushing.scratch.amounts, 0
    features_at(weights, tree.pushing.variables, z)
    for j in range(tree.pushing.variables.features - 1):
        held += abs(weights[j]) > DUST or choices[j] >= _LONG
    chosen, largest = -1, DUST
    for j in range(tree.pushing.variables.features - 1):
        size = abs(weights[j])
        if choices[j] == _OPEN and size > largest and (held > tree.most_assets or size < tree.least_position - DUST):
            chosen, largest = j, size
    return chosen


@piece
def _push_children(tree: Tree, top: int, asset: int, z: Pointer, value: float, floor: float) -> int:
    """In the place of the node at ``top``. The one that keeps the position comes off first. Returns the height."""
    assets, size = tree.pushing.variables.features - 1, tree.pushing.variables.size
    has_sides = tree.least_position > 0
    kept = _SHORT if has_sides and tree.pushing.scratch.amounts[asset] < 0 else _LONG
    for child in range(2 + has_sides):
        slot = top + child
        for j in range(assets):
            tree.choices[slot * assets + j] = tree.choices[top * assets + j]
        tree.choices[slot * assets + asset] = (_LONG + _SHORT - kept, _OUT, kept)[child + 1 - has_sides]
        copy(advance(tree.points, slot * size), z, size)
        tree.values[slot], tree.floors[slot] = value, floor
    return top + 2 + has_sides


def as_it_is(solve: Solve, is_moments: bool) -> Solve:
    def convex(
        state: State, basis: Directions, terms: Terms, z: Pointer, extra: Pointer, _: None
    ) -> tuple[float, float]:
        return solve(state, basis, terms, z, extra)

    return piece(convex)


def searching(solve: Solve, is_moments: bool) -> Solve:
    def search(
        state: State, basis: Directions, terms: Terms, z: Pointer, extra: Pointer, record: Pointer
    ) -> tuple[float, float]:
        """``extra`` is the moments, or a safe start. The certificate reaches down to the least bound of any leaf."""
        tree, assets, size = record[0], state.variables.features - 1, state.variables.size
        for j in range(assets):
            tree.choices[j] = _OPEN
        copy(tree.points, z, size)
        tree.floors[0], top, nodes, best, bound = -math.inf, 1, 0, math.inf, math.inf
        while top:
            top -= 1
            choices, value, floor = advance(tree.choices, top * assets), tree.values[top], tree.floors[top]
            if floor >= best - _NEGLIGIBLE * terms.scale or (nodes >= tree.most_nodes[0] and best < math.inf):
                bound = min(bound, floor)
                continue
            copy(z, advance(tree.points, top * size), size)
            outcome = _confine(tree, basis, terms, z) if _set_bounds(tree, choices, z) else _EMPTY
            if outcome == _MOVED or nodes == 0:
                value, certificate = solve(state, basis, terms, z, extra if is_moments or nodes == 0 else z)
                floor, nodes = max(floor, value - certificate), nodes + 1
            if outcome == _EMPTY or math.isnan(value):  # NaN is ruin.
                continue
            asset = _asset_to_decide(tree, choices, z)
            if asset >= 0:
                top = _push_children(tree, top, asset, z, value, floor)
                continue
            bound = min(bound, floor)
            if value < best:
                best = value
                copy(tree.best, z, size)
        copy(z, tree.best, size)
        return (best, max(best - bound, 0.0)) if best < math.inf else (math.nan, math.inf)

    return piece(search)
