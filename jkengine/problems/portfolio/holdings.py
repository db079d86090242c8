"""The decisions of a portfolio under a mandate: which are feasible, and which limits bind."""

from collections.abc import Callable

import numpy as np

from jkengine._errors import Infeasible, SolverError
from jkengine._types import DecisionVector, Floats
from jkengine.problems.portfolio.limits import Limit, Mandate
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.names import listed
from jkengine.solvers.domains.region import FEASIBLE, Region, moved_note, typed_rounding
from jkengine.solvers.portfolio.constrained.segments import Segments

_ROUNDING = 1e-14
_BINDS = 1e-6
"""An interior-point solution stays about this far from a limit that binds."""
_MOST_SHOWN = 12


def segments_of(mandate: Mandate, region: Region) -> Segments:
    """Cut each weight's range where its trade or its size has a kink."""
    limits = mandate.with_budget
    trades = mandate.trades.costs.any() or any(np.any(limit.by_trade) for limit in limits)
    kinks = [mandate.trades.previous] if trades else []
    if any(limit.by_size for limit in limits):
        kinks.append(0 * region.lower)
    cuts = np.sort(np.clip([region.lower, *kinks, region.upper], region.lower, region.upper), axis=0).T
    is_segment = np.diff(cuts, axis=1) > 0
    is_segment[:, 0] |= ~is_segment.any(axis=1)  # A fixed weight keeps an empty one.
    asset, starts, stops = np.nonzero(is_segment)[0], cuts[:, :-1][is_segment], cuts[:, 1:][is_segment]
    anchor = np.clip(mandate.trades.previous * trades, region.lower, region.upper)
    offset, middle = np.clip(anchor[asset], starts, stops), (starts + stops) / 2
    buys = np.sign(middle - mandate.trades.previous[asset])

    def by_segment(coefficients: Floats | float) -> Floats:
        return np.broadcast_to(coefficients, region.dim)[asset]

    rows = [
        by_segment(one.by_weight) + by_segment(one.by_trade) * buys + one.by_size * np.sign(middle) for one in limits
    ]
    at_anchor = np.array([limit.terms(anchor, mandate.trades.previous).sum() for limit in limits])
    units = np.array([limit.unit for limit in limits])
    return Segments(
        asset=asset,
        lower=starts - offset,
        upper=stops - offset,
        anchor=anchor,
        offset=offset,
        costs=mandate.trades.costs[asset] * buys,
        anchor_cost=float(mandate.trades.cost_of(anchor)),
        rows=np.array(rows) / units[:, None],
        row_lower=([limit.lower for limit in limits] - at_anchor) / units,
        row_upper=([limit.upper for limit in limits] - at_anchor) / units,
        bounds=np.array([region.lower, region.upper]),
        positions=mandate.positions,
    )


class Holdings(Decisions):
    """``auxiliaries(x)`` gives those of the weights x."""

    region: Region

    def __init__(
        self, names: tuple[str, ...], region: Region, mandate: Mandate, auxiliaries: Callable[[Floats], Floats]
    ) -> None:
        super().__init__(names, region)
        self.held, self.budget = mandate.held, mandate.budget
        self._mandate, self._auxiliaries, self.polytope = mandate, auxiliaries, segments_of(mandate, region)
        equal = np.full(region.dim, 1 / region.dim)
        safe = self.polytope.nearest(equal)
        if safe is None:
            raise Infeasible(self._conflict(equal))
        if mandate.positions and not self.polytope.allows_positions():
            raise Infeasible(
                f"The constraints are infeasible: the bounds and the other limits cannot be met with "
                f"{' and '.join(mandate.position_labels)}."
            )
        self.safe = safe
        """The feasible segments nearest to equal weights, which sell short no more than they must."""

    def _conflict(self, start: Floats) -> str:
        """Drop each limit that the others are infeasible without. Every one that is left is then needed."""
        kept = list(range(len(self.polytope.rows)))
        for row in kept[1:]:
            others = [other for other in kept if other != row]
            kept = others if self.polytope.with_rows(others).nearest(start) is None else kept
        labels = list(dict.fromkeys(self._mandate.limits[row - 1].label for row in kept[1:]))
        lower, upper = self.region.lower, self.region.upper
        within = "within their bounds" if np.ptp(lower) or np.ptp(upper) else f"between {lower[0]:g} and {upper[0]:g}"
        claim = "this cannot hold" if len(labels) == 1 else "these cannot hold together"
        setting = f"With weights that sum to {self._mandate.budget:g} and lie {within}"
        best = "".join(self._best_return(row) for row in kept[1:] if self._mandate.limits[row - 1].is_estimated)
        return f"The constraints are infeasible. {setting}, {claim}: {'; '.join(labels)}.{best}"

    def _best_return(self, row: int) -> str:
        """A sentence on the greatest min_return that could be met."""
        limit, polytope = self._mandate.limits[row - 1], self.polytope
        z = polytope.with_rows([other for other in range(len(polytope.rows)) if other != row]).best(polytope.rows[row])
        if z is None:
            return ""
        best = (
            limit.terms(polytope.weights(z), self._mandate.trades.previous).sum() - self._mandate.trades.cost_of_sales
        )
        return (
            f" The greatest mean return that can be reached is {best:.4g}. min_return is a net return over one "
            "scenario's period, so 1% a month is 0.01."
        )

    def _room(self, x: Floats, limit: Limit) -> Floats:
        """How far within the limit, for weights along the last axis. It is negative outside."""
        activity = limit.terms(x, self._mandate.trades.previous).sum(axis=-1)
        return np.minimum(activity - limit.lower, limit.upper - activity)

    def feasible(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        rounding = typed_rounding(x)
        x, notes = super().feasible(name, x)
        x = self._with_positions(name, x, rounding)
        for limit in self._mandate.with_budget:
            if (room := float(self._room(x, limit))) < -FEASIBLE * limit.unit:
                # Rescaling to the budget may have moved each weight by as much again.
                if -room > 2 * rounding * limit.reach(len(x)).sum():
                    raise Infeasible(f"{name} is infeasible: it breaks the constraint {limit.label} by {-room:.3g}.")
                notes.append(moved_note(name, f"the constraint {limit.label}"))
        # A candidate that is a hair outside would beat the optimum, which passes for a fault of the solver.
        if (miss := self.polytope.violation(self.polytope.segments(x))) > _ROUNDING:
            if (inside := self.polytope.nearest(x, unit=max(miss, FEASIBLE**2 * 100))) is None:
                inside = self.polytope.nearest(x)
            if inside is None:
                raise SolverError(f"{name} is just outside the constraints, and could not be moved inside them.")
            x = self.polytope.weights(inside)
        return x, notes

    def _with_positions(self, name: str, x: Floats, rounding: float) -> Floats:
        """Without the specks that an interior-point solver leaves in the place of zeros."""
        if (positions := self._mandate.positions) is None:
            return x
        x = np.where(np.abs(x) > FEASIBLE, x, 0.0)
        if (held := np.count_nonzero(x)) > positions.most_assets:
            raise Infeasible(
                f"{name} is infeasible: it holds {held} assets, and max_assets is {positions.most_assets}."
            )
        for j in np.flatnonzero((x != 0) & (np.abs(x) < positions.least_size - FEASIBLE - 2 * rounding)):
            raise Infeasible(
                f"{name} is infeasible: {self.names[j]} is {x[j]:g}, and min_position is {positions.least_size:g}."
            )
        return x

    def completed(self, x: Floats) -> DecisionVector:
        return np.concatenate([x, self._auxiliaries(x)])

    def binding(self, solutions: Floats) -> tuple[str, ...]:
        """Limits, and then bounds. That a weight is zero is not worth a word."""
        x, region = self.visible(solutions), self.region
        found = [one.label for one in self._mandate.limits if (self._room(x, one) <= _BINDS * one.unit).mean() >= 0.5]
        if positions := self._mandate.positions:
            is_full = np.count_nonzero(x, axis=-1) == positions.most_assets
            is_least = ((x != 0) & (np.abs(x) <= positions.least_size + _BINDS)).any(axis=-1)
            shares = {"max_assets": is_full.mean(), "min_position": is_least.mean()}
            found += [label for label in self._mandate.position_labels if shares[label.split()[0]] >= 0.5]
        for sign, bounds in (("<=", region.upper), (">=", region.lower)):
            is_at = ((np.abs(x - bounds) <= _BINDS).mean(axis=0) >= 0.5) & (bounds != 0) & (bounds != 1)
            found += [f"{self.names[j]} {sign} {bounds[j]:g}" for j in np.flatnonzero(is_at)]
        return tuple(dict.fromkeys(found))

    def limits(self) -> list[str]:
        mandate, costs = self._mandate, self._mandate.trades.costs
        labels = [one.label for one in mandate.with_budget[mandate.budget == 1 :]] + mandate.position_labels
        paid = [f"costs of up to {costs.max():.2%} of each trade"] if costs.any() else []
        return [*super().limits(), *dict.fromkeys(labels), *paid]

    def estimated(self, solutions: Floats) -> list[str]:
        return [one.label for one in self._mandate.limits if one.is_estimated and one.label in self.binding(solutions)]

    def remarks(self, solutions: Floats) -> list[str]:
        notes = list(self._mandate.trades.notes)
        where = "at the solution" if len(solutions) == 1 else "at most sampled solutions"
        if binding := self.binding(solutions):
            notes.append(f"These constraints bind {where}: {listed(binding, _MOST_SHOWN, '; ')}.")
        elif self._mandate.limits:
            notes.append(f"No constraint binds {where}.")
        return notes
