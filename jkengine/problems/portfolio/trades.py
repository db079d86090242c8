"""What is held now, and what trading away from it costs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems.roles.decisions import ALL_INVESTED, Decisions
from jkengine.problems.roles.names import among, by_name, listed

_LARGEST_COST, _LARGEST_SHARE = 0.5, 1.5


class Trades(NamedTuple):
    previous: Floats
    costs: Floats
    sold: float = 0.0
    """The size of the holdings that are no assets of the problem. Closing them is turnover."""
    cost_of_sales: float = 0.0
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, decisions: Decisions, previous: Any, costs: Any, budget: float) -> "Trades":
        rates, other_rates, doubts = _cost_rates(decisions, costs)
        if previous is None:
            return cls(np.zeros(len(rates)), rates)
        held, others, notes = _read("previous", previous, decisions)
        total = held.sum() + math.fsum(others.values())
        if max(np.abs(held).max(), *map(abs, others.values()), 0) > _LARGEST_SHARE and abs(total) > _LARGEST_SHARE:
            raise InputError(
                f"previous must be shares of the wealth, but it sums to {total:g}. Divide it by its total."
            )
        outside = {name: abs(share) for name, share in others.items() if share and not _labels.is_cash(name)}
        cash = budget - held.sum() - math.fsum(others[name] for name in outside)
        if abs(cash) >= ALL_INVESTED and held.any():
            trade = "Spending it counts as buying" if cash > 0 else "Paying that back counts as selling"
            notes.append(f"previous has {100 * cash:.3g}% in cash. {trade}, in the turnover and the costs.")
        sold, own_rates = math.fsum(outside.values()), {_labels.folded(name): r for name, r in other_rates.items()}
        paid = math.fsum(share * own_rates.get(_labels.folded(name), rates.max()) for name, share in outside.items())
        if outside:
            doubts.append(
                f"previous has {100 * sold:.3g}% in {listed(list(outside))}, outside this portfolio's assets. That is "
                "sold, and the sale counts in the turnover and the costs, as does buying assets with the money."
            )
        return cls(held, rates, sold, paid, tuple(notes), tuple(doubts))

    def cost_of(self, x: Floats) -> Floats:
        """For weights along the last axis."""
        return np.abs(x - self.previous) @ self.costs + self.cost_of_sales


def _read(name: str, given: Any, decisions: Decisions) -> tuple[Floats, dict[str, float], list[str]]:
    """A number for each asset, and those of any other names; with notes."""
    if hasattr(given, "columns") and 1 in given.shape:
        given = given.squeeze(axis=int(given.shape[1] == 1))
    if not (isinstance(given, Mapping) or _checks.labels_of(given)):
        values, notes = decisions.read(name, given)
        return values, {}, notes
    pairs, others = list(given.items()), dict[str, float]()
    places = among(name, [key for key, _ in pairs], decisions.names)[0]
    for (key, value), place in zip(pairs, places, strict=True):
        if place is None:
            others[str(key)] = others.get(str(key), 0.0) + _checks.number(f"{name}[{key!r}]", value)
    ours = (pair for pair, place in zip(pairs, places, strict=True) if place is not None)
    values, notes = by_name(name, ours, decisions.names)
    return values, others, notes


def _cost_rates(decisions: Decisions, costs: Any) -> tuple[Floats, dict[str, float], list[str]]:
    """Of the assets, and of any other names; with doubts."""
    if not hasattr(costs, "items") and np.ndim(costs) == 0:
        costs = np.full(len(decisions.names), _checks.number("costs", costs))
    rates, others, absent = _read("costs", costs, decisions)
    if wrong := [rate for rate in (*rates, *others.values()) if not 0 <= rate <= _LARGEST_COST]:
        raise InputError(
            f"costs are shares of the amount traded, from 0 to {_LARGEST_COST}, not {wrong[0]:g}. "
            "10 basis points are 0.001."
        )
    return rates, others, absent if others else []
