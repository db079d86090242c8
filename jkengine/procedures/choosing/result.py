"""What ``compare`` gives."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jkengine._results import DETAIL, Result, Rows, wording_of
from jkengine._wording import Wording, percent, sure

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN, _MOST_NAMED = 20, 3


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Several decisions side by side. The contenders and all the bounds hold together at the given confidence."""

    _title = "Comparison of decisions"

    table: "pd.DataFrame"
    """A row for each decision, in the order given and indexed by its ``name``: its ``value`` with a ``stderr``; its
    ``gap`` to the best of them, with the bound ``upper``; those two as ``gap_bp`` and ``upper_bp`` for a portfolio; and
    whether it is a ``contender``. One that has no value has NaN for those numbers, and a ``reason``. If it fails in
    some scenarios, ``failure_share`` is their share and ``failure_upper`` a bound on it."""
    best: str | None
    """The decision that did best. None if no decision has a value."""
    contenders: tuple[str, ...]
    """Those that may be the true best, from the best looking on."""
    exact: bool
    confidence: float
    n: int
    """The scenarios or rows. 0 if the values are exact."""
    sampler: str | None
    block: int | None
    """For fixed rows, how many were kept together."""
    seed: int
    assumptions: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _wording: Wording = field(metadata=DETAIL)

    def _answer(self) -> str:
        if self.best is None:
            return "None of these decisions has a value."
        words = self._wording
        lead = f"“{self.best}” has the best {words.objective}{words.on_what}"
        others = [f"“{name}”" for name in self.contenders if name != self.best]
        if self.table["value"].count() == 1:
            return f"“{self.best}” is the only one of these decisions that is feasible and has a value."
        if not others and words.is_rough:
            return f"{words.claim(self.confidence)}, {lead}."
        if not others:
            return f"{lead}, {'by an exact calculation' if self.exact else 'with ' + sure(self.confidence)}."
        named = (" and " if self.exact else " or ").join(others)
        named = named if len(others) <= _MOST_NAMED else f"{len(others):,} others"
        if self.exact:
            return f"{lead}, tied with {named}."
        text = f"“{self.best}” did best in {words.objective}{words.on_what}, but {named} may be better."
        upper, upper_bp = self.table.loc[self.best, ["upper", "upper_bp"]]
        if not math.isfinite(upper):
            return text
        most = words.gap(upper, upper_bp, side=1)
        return f"{text} {words.claim(self.confidence)}, “{self.best}” is at most {most} behind the best of them."

    def _rows(self) -> Rows:
        rows = decision_rows(self, _MOST_SHOWN)
        if (more := len(self.table) - _MOST_SHOWN) > 0:
            rows.append(
                (f"{more:,} more", f"see .table or the JSON; {self.table['value'].isna().sum():,} have no value")
            )
        if self.exact:
            return rows
        drawn = f"{self.n:,} common scenarios ({self.sampler})" if self.sampler else f"{self.n:,} rows"
        blocks = f" in blocks of {self.block}" if (self.block or 1) > 1 else ""
        return [*rows, ("sample", f"{drawn}{blocks}, seed {self.seed}"), ("assumes", self.assumptions)]


def _describe(result: Comparison, row: Any, error: float) -> str:
    words = wording_of(result)
    if row["reason"]:
        bound = f" The share is at most {percent(row['failure_upper'])}."
        return str(row["reason"]) + (bound if row["failure_upper"] > row["failure_share"] else "")
    value, gap = words.value(row["value"], error) + words.span, words.gap(row["gap"], row["gap_bp"])
    if result.exact:
        return f"{value}; " + ("best" if row["contender"] else f"behind by {gap}")
    most = words.gap(row["upper"], row["upper_bp"], side=1)
    if result.contenders == (row["name"],):
        return f"{value}; best"
    if row["contender"]:
        return f"{value}; a contender; behind by at most {most}" if row["upper"] > 0 else f"{value}; a contender"
    about = gap.partition(" ")[0] if gap.partition(" ")[2] == most.partition(" ")[2] else gap
    return f"{value}; ruled out; behind by about {about}, and at most {most}"


def decision_rows(result: Comparison, most: int) -> Rows:
    """From the best on."""
    ranked = result.table.sort_values("gap", kind="stable")[:most]
    error = ranked["stderr"].min()  # One for all, so that their digits can be compared.
    return [(row["name"], _describe(result, row, error)) for _, row in ranked.iterrows()]
