"""Linear constraints from text such as 'Energy >= 0.5 * Tech'. It is parsed, and never evaluated."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems.portfolio.groups import Meaning

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?( ?%)?")
_QUOTED = re.compile(r"""["“]([^"“”]+)["”]|['‘`]([^'‘’`]+)['’`]""")
_OPERATORS = {
    **dict.fromkeys(["<=", "=<", "≤"], "<="), **dict.fromkeys([">=", "=>", "≥"], ">="), "==": "==",
    "<": "<=", ">": ">=", "=": "==", "+": "+", "-": "-", "−": "-", "–": "-", "*": "*", "×": "*", "/": "/",
    "(": "(", ")": ")",
}  # fmt: skip
_COMPARISONS = ("<=", ">=", "==")
_MOST_DEPTH = 50


class Row(NamedTuple):
    coefficients: Floats
    lower: float
    upper: float


class _Token(NamedTuple):
    text: str
    operator: str = ""
    value: Floats | None = None
    """A name's or a number's: its coefficients, and then its constant."""


class ConstraintParser:
    """``doubts`` gathers those of the names that were used."""

    def __init__(self, meanings: Mapping[str, Meaning], assets: int) -> None:
        self._meanings, self._assets = meanings, assets
        bare = (name for name, meaning in meanings.items() if name and not meaning.needs_quotes)
        self._bare = {(len(name), name.casefold()) for name in bare}
        self._lengths = sorted({length for length, _ in self._bare}, reverse=True)
        self._by_folded: dict[str, list[str]] = {}
        for name in meanings:
            self._by_folded.setdefault(_labels.folded(name), []).append(name)
        self.doubts: list[str] = []
        self._empty_groups: list[str] = []
        self._text, self._depth = "", 0
        self._tokens: list[_Token] = []

    def parse(self, text: str) -> list[Row]:
        """One row for each comparison, so two for '0.1 <= Tech <= 0.3'."""
        self._text, self._depth, self._empty_groups = text, 0, []
        self._tokens = self._split(" ".join(text.split()))[::-1]
        sides, comparisons = [self._sum()], []
        while self._next_is(*_COMPARISONS):
            comparisons.append(self._tokens.pop().operator)
            sides.append(self._sum())
        if self._tokens:
            raise self._error(f"{self._tokens[-1].text!r} does not follow on from what is before it.")
        if not comparisons:
            raise self._error("it needs <=, >= or ==.")
        rows = []
        for comparison, (left, right) in zip(comparisons, itertools.pairwise(sides), strict=True):
            coefficients, bound = (left - right)[:-1], float(right[-1] - left[-1])
            if not (np.isfinite(coefficients).all() and math.isfinite(bound)):
                raise self._error("a number is too large.")
            row = Row(
                coefficients, -math.inf if comparison == "<=" else bound, math.inf if comparison == ">=" else bound
            )
            if coefficients.any():
                rows.append(row)
            elif not self._empty_groups:
                raise self._error("a comparison in it involves no weight.")
            elif not row.lower <= 0 <= row.upper:
                raise self._error(f"none of the assets is in {self._empty_groups[0]!r}, so it is infeasible.")
        return rows

    def _error(self, reason: str) -> InputError:
        return InputError(f"In the constraint {self._text!r:.200}, {reason}")

    def _split(self, text: str) -> list[_Token]:
        tokens = []
        while text := text.lstrip():
            tokens.append(self._first_token(text))
            text = text[len(tokens[-1].text) :]
        return tokens

    def _first_token(self, text: str) -> _Token:
        """The longest known name goes first, so that BRK-B is no difference and 3M no product."""
        spelled = (text[:size] for size in self._lengths if self._is_name(text, size))
        name, number = next(spelled, ""), _NUMBER.match(text)
        if number and number[0] == name:
            other = f"{name}.0" if name.isdigit() else f"{name}0"
            raise self._error(
                f'{name} is both a name and a number. Write "{name}" for the one, or {other} for the other.'
            )
        if name and not (number and len(number[0]) > len(name)):
            return _Token(name, value=self._meaning(name))
        if number:
            constant = float(number[0].rstrip(" %")) / (100 if number[3] else 1)
            return _Token(number[0], value=np.append(np.zeros(self._assets), constant))
        if quoted := _QUOTED.match(text):
            return _Token(quoted[0], value=self._meaning(quoted[1] or quoted[2]))
        if operator := next((symbol for symbol in _OPERATORS if text.startswith(symbol)), None):
            return _Token(operator, _OPERATORS[operator])
        if re.match(r",\d", text):
            raise self._error("write numbers with a decimal point, not a comma.")
        name = re.split(r"[-+*/<>=≤≥]", text)[0].strip()
        raise self._unknown(name)

    def _is_name(self, text: str, size: int) -> bool:
        following = text[size : size + 1]
        return (size, text[:size].casefold()) in self._bare and not (following.isalnum() or following == "_")

    def _meaning(self, name: str) -> Floats:
        matches = [name] if name in self._meanings else self._by_folded.get(_labels.folded(name), [])
        if len(matches) != 1:
            raise self._unknown(name)
        coefficients, doubts, _ = self._meanings[matches[0]]
        if coefficients is None:
            raise self._error(f"{name!r} is both an asset and a group of other assets. Rename the group.")
        self.doubts += doubts
        if not coefficients.any():
            self._empty_groups.append(name)
        return np.append(coefficients, 0.0)

    def _unknown(self, name: str) -> InputError:
        known = [one for one, meaning in self._meanings.items() if not meaning.needs_quotes]
        shown = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
        hint = _checks.nearest(name, known) + _labels.encoding_hint(name, *known)
        return self._error(f"{name!r:.80} is not an asset or a group ({shown}).{hint}")

    def _next_is(self, *operators: str) -> bool:
        return bool(self._tokens) and self._tokens[-1].operator in operators

    def _sum(self) -> Floats:
        result = self._product()
        while self._next_is("+", "-"):
            sign = 1 if self._tokens.pop().operator == "+" else -1
            result = result + sign * self._product()
        return result

    def _product(self) -> Floats:
        result = self._factor()
        while self._next_is("*", "/") or self._is_implied_product(result):
            divides = self._next_is("*", "/") and self._tokens.pop().operator == "/"
            factor = self._factor()
            if factor[:-1].any() and (divides or result[:-1].any()):
                raise self._error(
                    "a weight may only be multiplied or divided by a number. Write A / B <= 2 as A <= 2 * B."
                )
            if divides and not factor[-1]:
                raise self._error("there is a division by zero.")
            with np.errstate(all="ignore"):
                result = (
                    result / factor[-1]
                    if divides
                    else factor * result[-1]
                    if factor[:-1].any()
                    else result * factor[-1]
                )
        return result

    def _is_implied_product(self, so_far: Floats) -> bool:
        """As in '2 Tech': a number, and then a name."""
        following = self._tokens[-1].value if self._tokens else None
        return following is not None and not _NUMBER.fullmatch(self._tokens[-1].text) and not so_far[:-1].any()

    def _factor(self) -> Floats:
        sign = 1
        while self._next_is("+", "-"):
            sign *= 1 if self._tokens.pop().operator == "+" else -1
        if not self._tokens:
            raise self._error("a name or a number is missing at the end.")
        token = self._tokens.pop()
        if token.value is not None:
            return sign * token.value
        self._depth += 1
        if token.operator != "(" or self._depth > _MOST_DEPTH:
            raise self._error(f"a name or a number is missing before {token.text!r}.")
        inside = self._sum()
        if not self._next_is(")"):
            raise self._error("a bracket is not closed.")
        self._tokens.pop()
        self._depth -= 1
        return sign * inside
