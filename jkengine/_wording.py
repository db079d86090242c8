"""Numbers as their reader thinks of them: a CVaR as a positive loss in percent a month, and weights in percent."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

_MOST_DIGITS, _PERCENT_DIGITS, _DIGITS = 7, 4, 3
_VARIABLE_DIGITS, _SMALL_WEIGHT, MOST_VARIABLES = 5, 0.001, 8
_TWO_DIGITS_BELOW = 3
"""An error whose first digit is below this keeps a second one."""
_DAYS_APART = {"day": (0.9, 3.5), "week": (6, 8), "month": (27, 32), "quarter": (88, 94), "year": (360, 370)}
_LEAST_BASIS_POINTS = 1e-5
"""Less is rounding."""
_ROUNDING = 1e-11
_LARGEST_PLAIN, _SMALLEST_PLAIN = 1e15, 1e-7
_TOO_FEW = "The rows hold too few extreme outcomes to say how sure the following is. Roughly"


def _outwards(value: float, decimals: int, side: int) -> float:
    """Rounded up for side 1, and down for −1, so that a printed bound claims no more than the number does."""
    nearest = round(value, decimals)
    return nearest + side * 10.0**-decimals * (side * (value - nearest) > _ROUNDING * abs(value))


def to_digits(value: float, digits: int, side: int = 0) -> str:
    """With so many significant digits, and no exponent where a person would write none."""
    if side and 0 < abs(value) < math.inf:
        value = _outwards(value, digits - 1 - math.floor(math.log10(abs(value))), side)
    rounded = float(f"{value:.{digits}g}") + 0.0
    if not _SMALLEST_PLAIN <= abs(rounded) < _LARGEST_PLAIN:
        return f"{rounded:.{digits}g}"
    text = f"{rounded:,.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def to_error(value: float, error: float, exact_digits: int = _MOST_DIGITS, side: int = 0) -> str:
    """With the digits that this error supports."""
    if not (_ROUNDING * abs(value) < error < math.inf):
        return to_digits(value, exact_digits, side)
    decimals = -math.floor(math.log10(error / _TWO_DIGITS_BELOW))
    size = max(abs(value), error)
    digits = math.floor(math.log10(size)) + 1 + decimals
    if digits > 2 * _MOST_DIGITS or not _SMALLEST_PLAIN <= size < _LARGEST_PLAIN:
        return to_digits(value, min(max(digits, 1), 2 * _MOST_DIGITS), side)
    return f"{_outwards(value, decimals, side) + 0.0:,.{max(decimals, 0)}f}"


def percent(share: float, digits: int = 3) -> str:
    return to_digits(100 * share, digits) + "%"


def sure(confidence: float) -> str:
    return f"{100 * confidence:g}% confidence"


def period_name(table: Any) -> str | None:
    """From the usual spacing of its dates, unless a reader had to guess those."""
    is_dated = hasattr(table, "columns") and hasattr(getattr(table, "index", None), "freqstr")
    if not (is_dated and len(table) > 1 and table.attrs.get("dates_certain", True)):
        return None
    dates = table.index.to_timestamp() if hasattr(table.index, "to_timestamp") else table.index
    days = np.median(np.diff(np.sort(dates.values)) / np.timedelta64(1, "D"))
    return next((name for name, (low, high) in _DAYS_APART.items() if low <= days <= high), None)


class Wording(NamedTuple):
    """How a model's results are shown. Their attributes and JSON keep the objective's own units and sign."""

    objective: str = "expected value"
    sign: float = 1.0
    """−1 for a portfolio's risk, which is solved as the maximum of its negative."""
    is_return: bool = False
    has_weights: bool = False
    period: str = "period"
    horizon: int = 1
    """The periods that a shown value spans."""
    sure_return: Callable[[float], float] | None = None
    """From an expected utility."""
    basis_points: Callable[[float], float] | None = None
    """From a gap, of one decision."""
    explanation: str = ""
    """What the objective is, for someone who did not choose it."""
    basis: str = ""
    """Where the scenarios stand for observations, the words that say so."""
    is_rough: bool = False
    """Whether fixed rows are too few for their tail, so that no confidence can be claimed."""

    @property
    def on_what(self) -> str:
        """What follows a claim about the best."""
        return self.basis and " " + self.basis

    def claim(self, confidence: float) -> str:
        """What opens a sentence with a bound."""
        return _TOO_FEW if self.is_rough else f"With {sure(confidence)}"

    def level(self, confidence: float) -> str:
        """What follows the name of a bound in a table."""
        return "(rough)" if self.is_rough else f"({100 * confidence:g}%)"

    @property
    def span(self) -> str:
        """What follows a value."""
        if not self.is_return:
            return ""
        return f" a {self.period}" if self.horizon == 1 else f" over {self.horizon} {self.period}s"

    def shown(self, value: float) -> float:
        return self.sign * value if self.sure_return is None else self.sure_return(value)

    def number(self, shown: float, error: float = 0.0, side: int = 0) -> str:
        if self.is_return and math.isfinite(shown):
            return to_error(100 * shown, 100 * error, _PERCENT_DIGITS, side) + "%"
        return to_error(shown, error, side=side)

    def value(self, value: float, error: float = 0.0, side: int = 0) -> str:
        """Both are in the objective's units. ``side`` is 1 if it is shown as an upper bound, and −1 as a lower."""
        spread = abs(self.shown(value) - self.shown(value - error)) if error else 0.0
        return self.number(self.shown(value), spread, side)

    def change(self, value: float, difference: float, error: float) -> str:
        """A difference from this value, in the units that values are shown in."""
        size, error = (self.shown(value) - self.shown(value - one) for one in (difference, error))
        return self.number(size, abs(error))

    def between(self, ends: tuple[float, float], error: float) -> str:
        """An interval of values, each with this error."""
        low, high = ends if self.sign > 0 else ends[::-1]
        return f"{self.value(low, error, -1)} to {self.value(high, error, 1)}"

    def _in_points(self, gap: float, basis_points: float | None) -> float | None:
        if basis_points is None and self.basis_points is not None and math.isfinite(gap):
            basis_points = self.basis_points(gap)
        if basis_points is None or not math.isfinite(basis_points):
            return None
        return basis_points if basis_points > _LEAST_BASIS_POINTS else 0

    def gap(self, gap: float, basis_points: float | None = None, side: int = 0) -> str:
        """No gap is shown below zero."""
        if (points := self._in_points(gap, basis_points)) is not None:
            return f"{to_digits(points, _DIGITS, side)} basis points a {self.period}"
        number = to_digits(max(gap, 0), _DIGITS, side)
        return f"{number} (in {self.units})" if self.has_weights else number

    def bound(self, upper: float, basis_points: float | None = None) -> str:
        """On a gap, for a table. It has the digits of the sentence."""
        if not math.isfinite(upper):
            return "none"
        points = self._in_points(upper, basis_points)
        return to_digits(max(upper, 0), _DIGITS, 1) if points is None else f"{to_digits(points, _DIGITS, 1)} bp"

    @property
    def units(self) -> str:
        return self.objective if self.sure_return is None else "expected utility"

    def amount(self, difference: float, error: float = 0.0, basis_points: float | None = None, side: int = 0) -> str:
        """Between two values, for a table. It keeps its sign."""
        if math.isnan(difference):
            return "none"
        if self.basis_points is not None:
            points = self.basis_points(difference) if basis_points is None else basis_points
            if math.isfinite(points):
                return to_error(points, abs(self.basis_points(-error)), _DIGITS, side) + " bp"
        return to_error(difference, error, _DIGITS, side)

    def variable(self, value: float, error: float = 0.0) -> str:
        if not self.has_weights:
            return to_error(value, error, _VARIABLE_DIGITS)
        is_tiny = 0 < abs(value) < _SMALL_WEIGHT and not error
        return percent(value, 1) if is_tiny else f"{round(value, 3) + 0.0:.1%}"

    def decision(self, named: Mapping[str, float]) -> str:
        """Its largest nonzero entries, in the problem's order."""
        names, x = list(named), np.array(list(named.values()))
        held = np.flatnonzero(x)  # Variables may be in any units, so none is negligible beside another.
        largest = np.sort(held[np.argsort(-np.abs(x[held]), kind="stable")[:MOST_VARIABLES]])
        text = ", ".join(f"{names[j]} {self.variable(x[j])}" for j in largest) or "all zero"
        return f"{text} and {len(held) - MOST_VARIABLES} more" if len(held) > MOST_VARIABLES else text
