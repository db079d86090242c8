"""A portfolio's assets: their names, the bounds on their weights, and their returns as scenarios."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Bounds, Floats, ScenarioBatch, ScenarioRows
from jkengine.problems.portfolio import return_models
from jkengine.problems.roles.names import check_names
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.sampling.distributions import AnyDistribution, DistributionLike, as_distribution, in_order_of
from jkengine.sampling.laws import Law
from jkengine.solvers.domains.fronts import Box, Domain, Simplex, checked_bounds

_FEW_BELOW_ZERO = 0.02
"""Gross returns are seldom negative, and those in percent often are."""
LEAST_GROSS = 0.5
"""Typical returns below this are net ones: nothing that is held loses half its value every period."""

_SPREAD_PILOT, _LEAST_SPREAD = 256, 1e-6
_ROWS_LOOKED_AT = 4_096


class Assets(NamedTuple):
    names: tuple[str, ...]
    is_named: bool
    gross_returns: AnyDistribution
    """In the order of the names."""
    domain: Domain
    doubts: list[str]

    @classmethod
    def of(
        cls, gross_returns: DistributionLike, names: Iterable[Hashable] | None, bounds: Bounds, budget: float = 1.0
    ) -> "Assets":
        """Bounds may be given by name. An asset that they leave out has the bounds 0 and 1."""
        gross_returns = as_distribution("gross_returns", gross_returns)
        law = inner_of(gross_returns)
        labels = law.labels if names is None else names
        checked = check_names(labels, law.dim)
        pair, doubts = _checks.lower_and_upper("bounds", bounds)
        sides = [_labels.named_labels(side) or [] for side in pair]
        by_name = labels is not None or bool(set(checked) & {*sides[0], *sides[1]})
        lower, upper = _labels.aligned_bounds("bounds", pair, checked if by_name else None, (0.0, 1.0))
        domain = (
            Simplex(law.dim, lower, upper) if budget == 1 else _book(*checked_bounds(law.dim, lower, upper)[:2], budget)
        )
        return cls(checked, labels is not None, in_order_of(checked, gross_returns), domain, doubts)


def _book(lower: Floats, upper: Floats, budget: float) -> Box:
    """Weights that sum to something other than 1. That sum is one of the mandate's limits."""
    if not (np.isfinite([lower, upper]).all() and lower.sum() < budget < upper.sum()):
        raise InputError(
            f"budget={budget:g} needs finite bounds that leave a choice of weights with that sum, such as (-1, 1). "
            f"The lower bounds sum to {lower.sum():g}, and the upper bounds to {upper.sum():g}."
        )
    inner_of(box := Box(lower, upper)).has_weights = True
    return box


def typical_return(law: Law) -> float:
    """The median asset's typical gross return; an error if these look like net returns."""
    centre = law.centre()
    if not np.median(centre) > LEAST_GROSS or centre.min() < 0.1:
        raise InputError(
            f"gross_returns has typical values as low as {centre.min():.3g}, which look like net returns. "
            "A gain of 5% is 1.05 here: add 1, or use Portfolio.from_returns."
        )
    return float(np.median(centre))


class Returns(Scenarios):
    """Gross returns. ``require_defined`` raises on rows where the objective is not."""

    are_returns = True

    def __init__(self, law: Law, names: tuple[str, ...], require_defined: Callable[[ScenarioRows], None]) -> None:
        super().__init__(law, names)
        self._names, self._require_defined = names, require_defined

    def inspect(self, rows: ScenarioRows) -> None:
        super().inspect(rows)
        self._require_defined(rows)

    def admit_rows(self, data: Any) -> tuple[ScenarioRows, list[str]]:
        """Net or gross returns. A table may have more columns than there are assets."""
        if data is None:
            return super().admit_rows(data)
        if self.law.periods > 1:
            raise InputError(
                f"Rows of data are single periods, but this portfolio compounds {self.law.periods}. Use horizon=1."
            )
        if hasattr(data, "columns") and self._names != check_names(None, len(self._names)):
            places = _labels.positions(list(data.columns), self._names)
            if None in places:
                raise InputError(f"data has no column for the asset {self._names[places.index(None)]!r}.")
            data = data[[data.columns[place] for place in places]]
        data = self.in_own_order("data", data)
        rows = self.admit("data", data, 2)
        notes = []
        if not self.law.basis:
            notes.append(f"The rows of data replace {self.law!r}, so its means and covariances are not used.")
        if self._are_net("data", rows):
            return 1 + return_models.net_returns(data)[0], [*notes, "Took data as net returns."]
        if not 0.5 < np.median(rows) / typical_return(self.law) < 2:
            raise InputError(
                f"data has typical values of {np.median(rows):.3g}, which are neither net nor gross returns."
            )
        return rows, notes

    def admit_batch(self, given: Any) -> tuple[ScenarioBatch, list[str]]:
        batch = self.admit("scenarios", given, 3)
        rows = batch.reshape(-1, batch.shape[-1])
        if not self._are_net("scenarios", rows[:: 1 + len(rows) // _ROWS_LOOKED_AT]):
            return batch, []
        return 1 + return_models.net_returns(rows)[0].reshape(batch.shape), ["Took scenarios as net returns."]

    def as_given(self, data: Any) -> Floats:
        return super().as_given(data) - 1

    def _are_net(self, name: str, rows: ScenarioRows) -> bool:
        """Or else gross. Returns in percent are refused."""
        if np.median(rows) < LEAST_GROSS:
            return True
        losses = (rows < 0).mean()
        if losses > _FEW_BELOW_ZERO and losses > 3 * (self.law.light_pilot(_SPREAD_PILOT) < 0).mean():
            raise InputError(
                f"{name} looks like returns in percent: its typical value is {np.median(rows):.2g}, and {losses:.0%} "
                "of its values are negative. Divide it by 100."
            )
        return False


def usual_spread(law: Law, wealth: float) -> float:
    """The size of the most volatile asset's returns, relative to this wealth."""
    return max(float(np.sqrt(((law.light_pilot(_SPREAD_PILOT) / wealth - 1) ** 2).mean(axis=0).max())), _LEAST_SPREAD)
