"""A portfolio's limits, read from its arguments: groups, linear constraints, trading, leverage and least return."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Decision, Floats
from jkengine.problems.portfolio.constraint_text import ConstraintParser
from jkengine.problems.roles.decisions import Decisions
from jkengine.sampling.laws import Law

Groups = Mapping[str, str | Iterable[str]]
_LARGEST_COST = 0.5
_ALL_INVESTED = 1e-3


class Limit(NamedTuple):
    """lower ≤ by_weight·x + by_trade·|x − previous| + by_size·Σ|x| ≤ upper. The last two keep it convex."""

    label: str
    """In the user's words."""
    lower: float
    upper: float
    by_weight: Floats | float = 0.0
    by_trade: Floats | float = 0.0
    by_size: float = 0.0
    is_estimated: bool = False
    """Whether its numbers come from the distribution."""

    def terms(self, x: Floats, previous: Floats) -> Floats:
        """One for each asset, along the last axis."""
        return self.by_weight * x + self.by_trade * np.abs(x - previous) + self.by_size * np.abs(x)

    @property
    def unit(self) -> float:
        """What moving a whole weight can do to it."""
        return float(np.max(np.abs(self.by_weight) + np.abs(self.by_trade) + self.by_size)) or 1.0


class Mandate(NamedTuple):
    """All that a portfolio obeys and pays, beyond the bounds on its weights."""

    limits: tuple[Limit, ...]
    previous: Floats
    costs: Floats
    notes: tuple[str, ...]

    @property
    def is_empty(self) -> bool:
        return not (self.limits or self.costs.any())

    @property
    def held(self) -> Floats | None:
        """The previous weights, unless some of the wealth is in cash."""
        return self.previous if abs(self.previous.sum() - 1) < _ALL_INVESTED else None

    def cost_of(self, x: Floats) -> float:
        return float(self.costs @ np.abs(x - self.previous))

    @classmethod
    def of(
        cls, decisions: Decisions, law: Law, *, groups: Groups | None, constraints: object, previous: Decision,
        costs: Decision, turnover: float | None, leverage: float | None, min_return: float | None,
    ) -> "Mandate":  # fmt: skip
        names = decisions.names
        held, notes = (np.zeros(len(names)), []) if previous is None else decisions.read("previous", previous)
        if np.abs(held).max() > 1.5 and abs(held.sum()) > 1.5:
            raise InputError(
                f"previous must be shares of the wealth, but it sums to {held.sum():g}. Divide it by its total."
            )
        rates = _cost_rates(decisions, costs)
        if previous is None and (rates.any() or turnover is not None):
            name = "costs" if rates.any() else "turnover"
            raise InputError(f"{name} needs previous, the weights that are held now. From cash, those are all zero.")
        limits = list(_linear_limits(constraints, ConstraintParser(_meanings(names, groups), len(names)), len(names)))
        if turnover is not None:
            most = _checks.number("turnover", turnover, least=0)
            limits.append(Limit(f"turnover <= {most:g}", -math.inf, most, by_trade=1.0))
        if leverage is not None:
            most = _checks.number("leverage", leverage)
            if most < 1:
                raise InputError(
                    f"leverage is the sum of the absolute weights, so it is at least 1, not {most:g}. 130/30 is 1.6."
                )
            limits.append(Limit(f"leverage <= {most:g}", -math.inf, most, by_size=1.0))
        if min_return is not None:
            least = _checks.number("min_return", min_return)
            if law.tails == "logstudent":
                raise InputError(
                    "min_return means nothing under Student's t log returns: their mean return is infinite."
                )
            limits.append(least_return_limit(least, law, rates))
        return cls(tuple(limits), held, rates, tuple(notes))


def least_return_limit(least: float, law: Law, costs: Floats) -> Limit:
    return Limit(f"min_return >= {least:g}", least, math.inf, law.expectation() - 1, -costs, is_estimated=True)


def _cost_rates(decisions: Decisions, costs: Any) -> Floats:
    is_one = not isinstance(costs, Mapping) and np.ndim(costs) == 0
    rates = (
        np.full(len(decisions.names), _checks.number("costs", costs)) if is_one else decisions.read("costs", costs)[0]
    )
    if rates.min() < 0 or rates.max() > _LARGEST_COST:
        wrong = rates.min() if rates.min() < 0 else rates.max()
        raise InputError(
            f"costs are shares of the amount traded, from 0 to {_LARGEST_COST}, not {wrong:g}. "
            "10 basis points are 0.001."
        )
    return rates


def _meanings(names: tuple[str, ...], groups: Any) -> dict[str, Floats | None]:
    """The coefficients of each asset and each group."""
    meanings: dict[str, Floats | None] = {
        " ".join(name.split()): row for name, row in zip(names, np.eye(len(names)), strict=True)
    }
    if groups is None:
        return meanings
    form = "groups must map each asset to its labels, as in {'AAPL': ['Tech', 'US']}"
    if not hasattr(groups, "items"):
        raise InputError(f"{form}, not {groups!r:.80}.")
    pairs = list(zip(groups.index, groups.to_numpy(), strict=True) if hasattr(groups, "columns") else groups.items())
    members: dict[str, tuple[str, Floats]] = {}
    unknown, listed = [], set()
    for asset, labels in pairs:
        places = [j for j, name in enumerate(names) if name == str(asset).strip()]
        places = places or [j for j, name in enumerate(names) if _labels.folded(name) == _labels.folded(asset)]
        if len(places) != 1:
            unknown.append(asset)
            continue
        listed.add(places[0])
        for label in labels if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]:
            if (text := " ".join(str(label).split())) and not _is_missing(label):
                members.setdefault(_labels.folded(text), (text, np.zeros(len(names))))[1][places[0]] = 1.0
    # A table of a wider universe is fine. But beside an asset that it lacks, a stranger may be that one misspelt.
    if unknown and len(listed) < len(names):
        raise InputError(f"{form}, but {unknown[0]!r} is no asset.{_checks.nearest(unknown[0], names)}")
    for folded, (label, row) in members.items():
        namesakes = [name for name in meanings if _labels.folded(name) == folded]
        for name in namesakes or [label]:
            meanings[name] = row if not namesakes or np.array_equal(np.asarray(meanings[name]), row) else None
    return meanings


def _is_missing(label: object) -> bool:
    return label is None or (isinstance(label, float) and math.isnan(label)) or str(label) == "<NA>"


def _linear_limits(constraints: Any, parser: ConstraintParser, assets: int) -> Iterator[Limit]:
    """From text and from anything with the ``A``, ``lb`` and ``ub`` of SciPy's LinearConstraint."""
    is_several = isinstance(constraints, Iterable) and not isinstance(constraints, str | Mapping)
    for number, one in enumerate(constraints if is_several else [] if constraints is None else [constraints]):
        if isinstance(one, str):
            yield from (Limit(" ".join(one.split()), lower, upper, row) for row, lower, upper in parser.parse(one))
            continue
        name = f"constraints[{number}]" if is_several else "constraints"
        if not all(hasattr(one, part) for part in ("A", "lb", "ub")):
            raise InputError(
                f"{name} must be text such as 'Tech <= 0.3' or a scipy.optimize.LinearConstraint, not {one!r:.80}."
            )
        matrix = np.atleast_2d(
            _checks.finite_array(f"{name}.A", one.A.toarray() if hasattr(one.A, "toarray") else one.A, 1, 2)
        )
        if matrix.shape[1] != assets:
            raise InputError(f"{name}.A has {matrix.shape[1]} columns, but there are {assets} assets.")
        lowers, uppers = (np.broadcast_to(_checks.floats(name, side), len(matrix)) for side in (one.lb, one.ub))
        for index, (row, lower, upper) in enumerate(zip(matrix, lowers.tolist(), uppers.tolist(), strict=True)):
            if not lower <= upper or lower == math.inf or upper == -math.inf:
                raise InputError(f"Row {index} of {name} cannot hold: its bounds are {lower:g} and {upper:g}.")
            if math.isfinite(lower) or math.isfinite(upper):
                yield Limit(f"row {index} of {name}", lower, upper, row)
