"""Cutting planes for a convex objective with kinks: a level method (Lemaréchal, Nemirovski and Nesterov 1995).

Each turn takes the point nearest to the best one at which every cut promises a certain fall. Where there is none,
the cuts that rule it out prove a lower bound. It takes five to fifteen evaluations a variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute import loops
from jkengine.solvers.domains.frame import Frame, is_within_rows, onto_bounds, unit_widths
from jkengine.solvers.domains.region import FeasibleSet
from jkengine.solvers.domains.shortest_vector import (
    EMPTY,
    RUNNING,
    SOLVED,
    Working,
    combined,
    shortest,
    times,
    unit_rows,
)
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum

MOST_VARIABLES = 100
_TURNS, _TURNS_A_VARIABLE = 300, 100
_SPARE_CUTS, _CUTS_A_VARIABLE = 3, 3
_LEAST_PIVOTS = 3
_FIRST_FALL = 1e6
"""In tolerances. It doubles while trials keep half of their promise, and halves when they rise by as much."""


class Witness(NamedTuple):
    """The cuts at these points, in these shares, prove the bound."""

    points: Array
    shares: Array

    @classmethod
    def at(cls, x: Array) -> "Witness":
        """Where the one cut at x is enough."""
        slots = cut_slots(len(x))
        return cls(jnp.tile(x, (slots, 1)), np.eye(slots, dtype=x.dtype)[0])


class _Cuts(NamedTuple):
    points: Array
    values: Array
    """−∞ in a slot that holds no cut."""
    gradients: Array
    normals: Array
    factors: Array

    def errors(self, x: Array, value: Array) -> Array:
        """How far each cut is below the objective at x."""
        return value - self.values - (self.gradients * (x - self.points)).sum(axis=1)


class _State(NamedTuple):
    trial: Array
    x: Array
    value: Array
    bound: Array
    witness: Witness
    fall: Array
    cuts: _Cuts
    offsets: Array
    working: Working
    turns_left: Array


def cut_slots(dim: int) -> int:
    return _SPARE_CUTS + _CUTS_A_VARIABLE * dim


def _metric(sample: Sampled, domain: FeasibleSet, x: Array) -> Array:
    """A variable that no scenario's gradient shows is measured by its width."""
    moments, widths = sample.gradient_moments(x), unit_widths(domain)
    moments = jnp.where(jnp.isfinite(moments), moments, 0)
    squares, eps = jnp.diag(moments), float(np.finfo(x.dtype).eps)
    across = (squares * widths**2).max()
    unseen = jnp.where(across > 0, across, 1) / widths**2
    return moments + jnp.diag(jnp.where(squares > eps * unseen, eps**0.5 * squares, unseen))


def cut_down(sample: Sampled, domain: FeasibleSet, start: Array, scaling: Scaling) -> Minimum:
    dim, dtype, slots = len(start), start.dtype, cut_slots(len(start))
    frame = Frame.of(domain, _metric(sample, domain, start))
    count = slots + len(frame.factors)

    def tolerance(value: Array) -> Array:
        return scaling.tolerance + 4 * sample.rounding(value)

    def with_cut(state: _State, value: Array, gradient: Array, is_usable: Array) -> _Cuts:
        """In place of the idle cut that is furthest from binding."""
        is_working = state.working.by_row(jnp.ones(dim, dtype), slots) > 0
        room = jnp.where(is_working, -jnp.inf, state.offsets - times(state.cuts.normals, state.working.u))
        is_replaced = is_usable & (np.arange(slots) == room.argmax())
        new = _Cuts(state.trial, value, gradient, *unit_rows(combined(gradient, frame.axes)))
        pairs = zip(new, state.cuts, strict=True)
        return _Cuts(*(jnp.where(is_replaced.reshape(-1, *[1] * one.ndim), one, old) for one, old in pairs))

    def proof(x: Array, cuts: _Cuts, errors: Array, working: Working) -> tuple[Array, Array]:
        """How far below x's value the optimum can be, and the cuts' shares. NaN while no cut is at work."""
        ray = working.by_row(working.ray, count) + (np.arange(count) == working.entering)
        multipliers = jnp.where(working.status == EMPTY, ray, working.by_row(working.multipliers, count))
        multipliers *= jnp.concatenate([cuts.factors, frame.factors])
        shares, of_sides = jnp.split(multipliers / multipliers[:slots].sum(), [slots])
        error = jnp.where(shares > 0, shares * errors, 0).sum()
        return error + frame.fall(domain, x, combined(shares, cuts.gradients), of_sides), shares

    def turn(state: _State) -> _State:
        value, gradient = sample.objective(state.trial)
        is_usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        cuts = with_cut(state, value, gradient, is_usable)
        # A trial at which the projection was unfinished promised nothing.
        was_promised, gain = state.working.status == SOLVED, state.value - value
        change = jnp.where(gain > state.fall / 2, 2, jnp.where(gain < -state.fall, 0.5, 1))
        fall = state.fall * jnp.where(is_usable, jnp.where(was_promised, change, 1), 0.25).astype(dtype)
        is_better = is_usable & (gain > 0) & is_within_rows(domain, state.trial)
        x, best = jnp.where(is_better, state.trial, state.x), jnp.where(is_better, value, state.value)
        fall = jnp.maximum(jnp.minimum(fall, (best - state.bound) / 2), tolerance(best) / 2)

        errors = cuts.errors(x, best)
        offsets = (errors - fall) * cuts.factors
        # Few pivots a turn, so that one member of a batch does not hold up the others.
        working = shortest(
            jnp.vstack([cuts.normals, frame.normals]),
            jnp.concatenate([offsets, frame.offsets(domain, x)]),
            state.working,
            pivots=_LEAST_PIVOTS + dim // 2,
        )
        gap, shares = proof(x, cuts, errors, working)
        is_tighter = best - gap > state.bound
        is_active = (frame.multipliers(working, slots) > 0) & (working.status == SOLVED)
        return _State(
            trial=onto_bounds(domain, x + times(frame.axes, working.u), is_active),
            x=x,
            value=best,
            bound=jnp.where(is_tighter, best - gap, state.bound),
            witness=Witness(
                jnp.where(is_tighter, cuts.points, state.witness.points),
                jnp.where(is_tighter, shares, state.witness.shares),
            ),
            # Even where rounding spoils the proof, that level is out of reach.
            fall=jnp.where((working.status == EMPTY) & ~is_tighter, fall / 2, fall),
            cuts=cuts,
            offsets=offsets,
            working=working,
            turns_left=state.turns_left - 1,
        )

    def is_unfinished(state: _State) -> Array:
        is_first = state.turns_left == turns
        return is_first | (state.value - state.bound > tolerance(state.value)) & (state.turns_left > 0)

    turns, endless = _TURNS + _TURNS_A_VARIABLE * dim, np.full(slots, np.inf, dtype)
    witness, zeros = Witness.at(start), np.zeros((slots, dim), dtype)
    first = _State(
        trial=start,
        x=start,
        value=endless[0],
        bound=-endless[0],
        witness=witness,
        fall=_FIRST_FALL * scaling.tolerance,
        cuts=_Cuts(witness.points, -endless, zeros, zeros, np.ones(slots, dtype)),
        offsets=endless,
        working=Working.none(dim, dtype)._replace(status=np.int32(RUNNING)),
        turns_left=turns,
    )
    last = loops.while_loop(is_unfinished, turn, first)
    certificate = jnp.maximum(last.value - last.bound, 0)
    is_converged = (certificate <= tolerance(last.value)) & jnp.isfinite(last.value)
    return Minimum(last.x, last.value, certificate, is_converged, witness=last.witness)
