"""A portfolio's limits, read from its arguments: groups, linear constraints, trading, leverage and least return."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._errors import Infeasible, InputError
from jkengine._types import Decision, Floats
from jkengine.problems.portfolio.constraint_text import ConstraintParser
from jkengine.problems.portfolio.groups import Groups, meanings_of
from jkengine.problems.portfolio.trades import Trades
from jkengine.problems.roles.decisions import ALL_INVESTED, Decisions
from jkengine.sampling.laws import Law
from jkengine.solvers.portfolio.constrained.segments import Positions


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

    def reach(self, assets: int) -> Floats:
        """What moving each whole weight can do to it."""
        return np.broadcast_to(np.abs(self.by_weight) + np.abs(self.by_trade) + self.by_size, assets)

    @property
    def unit(self) -> float:
        return float(self.reach(max(np.size(self.by_weight), np.size(self.by_trade))).max()) or 1.0


class Mandate(NamedTuple):
    """All that a portfolio obeys and pays, beyond the bounds on its weights."""

    limits: tuple[Limit, ...]
    trades: Trades
    doubts: tuple[str, ...] = ()
    positions: Positions | None = None
    budget: float = 1.0

    @property
    def is_empty(self) -> bool:
        return (
            not (self.limits or self.trades.costs.any() or self.trades.cost_of_sales or self.positions)
            and self.budget == 1
        )

    @property
    def held(self) -> Floats | None:
        """The previous weights, unless some of the wealth is elsewhere."""
        previous = self.trades.previous
        return previous if previous.any() and abs(previous.sum() - self.budget) < ALL_INVESTED else None

    @property
    def with_budget(self) -> tuple[Limit, ...]:
        return Limit(f"budget = {self.budget:g}", self.budget, self.budget, 1.0), *self.limits

    @property
    def position_labels(self) -> list[str]:
        if self.positions is None:
            return []
        most, least, _ = self.positions
        labels = [f"max_assets = {most}"] if most < len(self.trades.previous) else []
        return [*labels, f"min_position = {least:g}"] if least else labels

    @classmethod
    def of(
        cls, decisions: Decisions, law: Law, *, groups: Groups | None, constraints: object, previous: Decision,
        costs: Decision, turnover: float | None, leverage: float | None, min_return: float | None,
        positions: Positions | None, budget: float,
    ) -> "Mandate":  # fmt: skip
        names, trades = decisions.names, Trades.of(decisions, previous, costs, budget)
        if previous is None and (trades.costs.any() or turnover is not None):
            name = "costs" if trades.costs.any() else "turnover"
            raise InputError(f"{name} needs previous, the weights that are held now. From cash, those are all zero.")
        meanings, doubts = meanings_of(names, groups)
        parser = ConstraintParser(meanings, len(names))
        limits = list(_linear_limits(constraints, parser, len(names)))
        if groups is not None and constraints in (None, [], ()):
            doubts.append("groups has no effect, because no constraint is given.")
        if turnover is not None:
            limits.append(_turnover_limit(_checks.number("turnover", turnover, least=0), trades, budget))
        if leverage is not None:
            most = _checks.number("leverage", leverage)
            if most < budget:
                raise InputError(
                    f"leverage is the sum of the absolute weights, so it is at least {budget:g}, not {most:g}. "
                    "130/30 is 1.6."
                )
            if decisions.region is not None and decisions.region.lower.min() >= 0 and most > budget:
                doubts.append("leverage has no effect without short sales. Allow them with a negative lower bound.")
            limits.append(Limit(f"leverage <= {most:g}", -math.inf, most, by_size=1.0))
        if min_return is not None:
            least = _checks.number("min_return", min_return)
            if law.tails == "logstudent":
                raise InputError(
                    "min_return means nothing under Student's t log returns: their mean return is infinite."
                )
            limits.append(least_return_limit(least, law, trades))
        return cls(tuple(limits), trades, (*trades.doubts, *doubts, *parser.doubts), positions, budget)


def positions_of(assets: int, max_assets: int | None, min_position: float | None, max_nodes: int) -> Positions | None:
    most = assets if max_assets is None else min(_checks.integer("max_assets", max_assets, 1), assets)
    least = 0.0 if min_position is None else _checks.number("min_position", min_position, least=0)
    if least > 1:
        raise InputError(
            f"min_position is a share of the wealth, not {least:g}. For {least:g}%, write {least / 100:g}."
        )
    return Positions(most, least, _checks.integer("max_nodes", max_nodes, 1)) if most < assets or least else None


def _turnover_limit(most: float, trades: Trades, budget: float) -> Limit:
    if most < (least := trades.sold + abs(budget - trades.previous.sum())) - ALL_INVESTED:
        raise Infeasible(
            f"The constraints are infeasible: turnover <= {most:g} cannot hold. Only {trades.previous.sum():.4g} of "
            f"previous is in this portfolio's assets, and getting that to {budget:g} takes a turnover of {least:.4g}. "
            "Raise turnover, or add what is held to the assets: cash is a column of constant returns."
        )
    return Limit(f"turnover <= {most:g}", -math.inf, most - trades.sold, by_trade=1.0)


def least_return_limit(least: float, law: Law, trades: Trades) -> Limit:
    label, before_sales = f"min_return >= {least:g}", least + trades.cost_of_sales
    return Limit(label, before_sales, math.inf, law.expectation() - 1, -trades.costs, is_estimated=True)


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
