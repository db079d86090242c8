"""A table of holdings, as brokers and fund companies export them, as names and values."""

import math
import re
import unicodedata
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jkengine import _labels
from jkengine._errors import InputError
from jkengine.io.tables.fields import name_key
from jkengine.io.tables.layout import is_summary
from jkengine.io.tables.numbers import CURRENCY, MISSING, decimal_mark, is_number, parse_column

_UNIT = r"(?: ?\(.*\)| ?[$€£%]| in \w+| usd| eur| gbp| chf)?"
_WEIGHT = re.compile(
    r"(?!.*(?:gain|loss|change|return|yield|benchmark|index|active|cost))"
    r"(?:.*\b(?:weight(?:ing|s)?|wt|allocation|gewicht(?:ung)?|anteil|poids)\b.*|(?:%|percent(?:age)?|pct|share)"
    r"(?: (?:of )?(?:the )?(?:account|acct|portfolio|total|holdings|funds?|(?:net )?assets|market value|nav)\b.*)?|"
    r"(?:account|portfolio|holding|fund) (?:%|percent(?:age)?|pct))"
)
_MONEY = re.compile(
    rf"(?:(?:current|total|position|holding) )?(?:(?:market|mkt) ?)?"
    rf"(?:val(?:ue)?|amount|balance|(?:kurs|markt)?wert){_UNIT}"
)
_QUANTITY = re.compile(rf"(?:quantity|qty|shares|units|position|number of shares|shares held|stück|anzahl){_UNIT}")
_PRICE = re.compile(rf"(?:(?:last|current|share|market|closing) )?(?:price|kurs|close|last){_UNIT}")
_CASH_CLASS = re.compile(r"cash(?: (?:and|&|or) .*| equivalents?)?|(?:held in )?money market")
_TOTAL = re.compile(r".*\b(?:(?:sub)?totals?|gesamt|summe)\b.*|")
_ROUNDING_AT_MOST, _LARGEST = 0.01, 1e300
_CURRENCY_COLUMN = re.compile(r"(?:\w+ )?(?:currency|ccy|währung|devise)(?: code)?")
_CODE, _IN_A_CELL = re.compile(r"[A-Za-z]{3}"), re.compile(CURRENCY)
_IN_A_HEADER = re.compile(rf"(?<!\w){CURRENCY}(?!\w)", re.IGNORECASE)
_NAME_ONE = "Name the one to use with --holdings-column."
Column = str | re.Pattern[str] | None
"""A header that the user named, or one that is preferred if it is there."""


class Entries(NamedTuple):
    names: list[str] | None
    values: list[float]
    notes: list[str]


def _currency_in(cell: str) -> str:
    """In capitals, except for sterling: GBp is pence."""
    code = unicodedata.normalize("NFKC", cell).strip(" .-–—")
    return code if code.upper() == "GBP" else code.upper()


def numbers_of(cells: list[str], label: str, delimiter: str, is_money: bool = False) -> list[float]:
    """With percent signs applied."""
    try:
        mark = decimal_mark(cells, delimiter, label)
    except InputError:
        if not is_money or any(re.search(r"[.,](\d\d?|\d{4,})\b", cell) for cell in cells):
            raise
        mark = "," if any("." in cell for cell in cells) else "."  # Money has no three decimals.
    column = parse_column(pa.array([cell.strip() for cell in cells], pa.large_string()), mark)
    if np.isnan(column.values).any():
        raise InputError(
            f"In {label}, {cells[int(np.isnan(column.values).argmax())]!r} is not a number. Write 0 for nothing."
        )
    return [float(value) for value in np.where(column.percent, column.values / 100, column.values)]


def as_weights(entries: Entries) -> Entries:
    """Percentages without their sign are known by their sum."""
    are_numbers = all(isinstance(value, int | float) and abs(value) < _LARGEST for value in entries.values)
    if not are_numbers or abs(sum(entries.values) - 100) > 1:
        return entries
    values = [value / 100 for value in entries.values]
    return Entries(entries.names, values, [*entries.notes, "The weights sum to 100, so they were read as percent."])


class HoldingsTable:
    """Rows of text, of which at least one names a variable. ``weights`` says whether a decision is a portfolio."""

    def __init__(
        self, rows: list[list[str]], is_name: Callable[[str], bool], label: str, delimiter: str, weights: bool
    ) -> None:
        self._is_name, self._label, self._delimiter, self._weights = is_name, label, delimiter, weights
        columns = list(zip_longest(*rows, fillvalue=""))
        # A row counter or a quantity can look like a numeric ticker, so words win a tie.
        self._key = max(
            range(len(columns)), key=lambda j: (sum(map(is_name, set(columns[j]))), -sum(map(is_number, columns[j])))
        )
        padded = [list(row) for row in zip(*columns, strict=True)]
        first = next((i for i, row in enumerate(padded) if is_name(row[self._key])), 0)
        top = next((i for i in range(first - 1, -1, -1) if self._is_header(padded[i], padded[first])), -1)
        self._titles = padded[top] if top >= 0 else [""] * len(columns)
        self._header = list(map(name_key, self._titles))
        self._rows = [row for row in padded[top + 1 :] if top < 0 or row != padded[top]]

    def _is_header(self, row: list[str], holding: list[str]) -> bool:
        """It has words over the holding's numbers. pandas calls an unnamed column 0."""
        over_numbers = [cell for j, cell in enumerate(row) if j != self._key and is_number(holding[j])]
        words = [cell for cell in over_numbers if cell.lower() not in MISSING and not is_number(cell)]
        return 2 * len(words) >= len(over_numbers) > 0 or row == ["", "0"]

    def _columns(self, pattern: re.Pattern[str]) -> list[int]:
        return [j for j in self._numeric if pattern.fullmatch(self._header[j])]

    def _listed(self) -> str:
        return ", ".join(repr(self._titles[j]) if self._titles[j] else f"column {j + 1}" for j in self._numeric)

    def _currencies(self, holdings: list[list[str]], columns: list[int]) -> list[str]:
        """If there are several: from a column of codes, or from the signs in these columns."""
        for j in (j for j in range(len(self._header)) if j != self._key):
            cells = list(dict.fromkeys(filter(None, (_currency_in(row[j]) for row in holdings))))
            known = [one for one in cells if _IN_A_CELL.fullmatch(one)]
            are_codes = known and all(one in known or _CODE.fullmatch(one) for one in cells)
            if len(cells) > 1 and (are_codes or _CURRENCY_COLUMN.fullmatch(self._header[j])):
                return cells
        signs = list(dict.fromkeys(sign for row in holdings for j in columns for sign in _IN_A_CELL.findall(row[j])))
        return signs if len(signs) > 1 else []

    def _in_one_currency(
        self, holdings: list[list[str]], options: list[list[int]], local: list[int]
    ) -> list[list[int]]:
        """Those of the options that can be added up. ``local`` are a quantity and a price, if there are any."""
        if not (currencies := self._currencies(holdings, [j for option in options for j in option])):
            return options
        single = [option for option in options if len(option) == 1 and len(self._signs(holdings, option[0])) < 2]
        converted = [[j] for (j,) in single if _IN_A_HEADER.search(self._header[j]) or self._signs(holdings, j)]
        if not converted and len(local) == 2:  # A value that is not the quantity times the price has been converted.
            product = self._values(holdings, local, True)
            converted = [
                one for one in single if not np.allclose(self._values(holdings, one, True), product, rtol=0.01)
            ]
        if not converted:
            raise InputError(
                f"{self._label} has holdings in {', '.join(currencies)}, which cannot be added up. Add a column of "
                "weights, or of values in one currency. If it has one, name it with --holdings-column."
            )
        return converted

    @staticmethod
    def _signs(holdings: list[list[str]], column: int) -> set[str]:
        return {sign for row in holdings for sign in _IN_A_CELL.findall(row[column])}

    def _values(self, rows: list[list[str]], columns: list[int], is_money: bool) -> np.ndarray:
        cells = ([row[j] for row in rows] for j in columns)
        return np.asarray(np.prod([numbers_of(one, self._label, self._delimiter, is_money) for one in cells], axis=0))

    def _choose_columns(self, named: Column) -> tuple[list[int], bool]:
        """The column of values, or the two whose product they are, and whether they are money."""
        holdings = [row for row in self._rows if self._is_name(row[self._key])] or self._rows
        self._numeric = [
            j for j in range(len(self._header)) if j != self._key and any(is_number(row[j]) for row in holdings)
        ]
        if len(self._numeric) == 2 and self._numeric[0] == 0 and self._header[0] in ("", "#", "no", "index"):
            self._numeric = self._numeric[1:]  # A row counter.
        if isinstance(named, re.Pattern) and len(chosen := self._columns(named)) == 1:
            return chosen, False
        if isinstance(named, str) and len(self._numeric) > 1:
            if len(chosen := [j for j in self._numeric if self._header[j] == name_key(named)]) != 1:
                raise InputError(
                    f"{self._label} has no single column {named!r}. Its numbers are under {self._listed()}."
                )
            return chosen, self._weights and chosen[0] not in self._columns(_WEIGHT)
        weights, money = self._columns(_WEIGHT), self._columns(_MONEY)
        quantities, prices = self._columns(_QUANTITY), self._columns(_PRICE)
        plain = [j for j in weights if re.fullmatch(rf"(?:current )?weight{_UNIT}", self._header[j])]
        for choice in (plain, weights) if self._weights else (money, plain):
            if len(choice) == 1:
                return choice, False
        local = quantities + prices if len(quantities) == len(prices) == 1 else []
        if self._weights and not weights and (money or local):
            valued = [row for row in holdings if all(is_number(row[j]) for j in money + local)]
            if len(options := self._in_one_currency(valued, [[j] for j in money] or [local], local)) == 1:
                return options[0], True
        if self._weights and quantities and self._numeric == quantities:
            raise InputError(f"{self._label} has quantities, which are not weights. Add a column of prices or values.")
        others = [j for j in range(len(self._header)) if j != self._key]
        if len(self._numeric) == 1 or len(others) == 1:
            (column,) = self._numeric or others
            is_money = self._weights and bool(self._signs(holdings, column))
            return self._in_one_currency(holdings, [[column]], [])[0] if is_money else [column], is_money
        if not self._numeric:
            raise InputError(f"{self._label} must have one column named weight or value, but has no numbers.")
        raise InputError(
            f"{self._label} must have one column named weight or value, but has {self._listed()}. {_NAME_ONE}"
        )

    def _is_cash(self, row: list[str]) -> bool:
        name = self._name_of(row)
        # A fund lists its cash under the currency's own code.
        named_so = _labels.is_cash(name) or bool(_CODE.fullmatch(name) and _IN_A_CELL.fullmatch(name))
        return named_so or any(_CASH_CLASS.fullmatch(name_key(cell)) for cell in row)

    def _name_of(self, row: list[str]) -> str:
        words = (cell for cell in row if cell.lower() not in MISSING and not is_number(cell))
        return (
            row[self._key]
            if row[self._key].lower() not in MISSING or self._is_name(row[self._key])
            else next(words, "")
        )

    def _is_entry(self, row: list[str], columns: list[int]) -> bool:
        """Footers, headings and totals are not."""
        name = self._name_of(row)
        return self._is_name(name) or (all(is_number(row[j]) for j in columns) and not is_summary(name))

    def entries(self, keeps_cash: bool, named: Column) -> Entries:
        """A candidate is fully invested, so its cash is left out. What is held now ``keeps_cash``."""
        columns, is_money = self._choose_columns(named)
        if not (rows := [row for row in self._rows if self._is_entry(row, columns)]):
            raise InputError(f"{self._label} holds no decision. Write one row a variable: name, value.")
        values = self._values(rows, columns, is_money)
        names = [self._name_of(row) for row in rows]
        is_known = np.array([self._is_name(name) for name in names], bool)
        kept = ~self._totals(names, values, is_known)
        if not self._weights:
            return Entries(np.array(names)[kept].tolist(), values[kept].tolist(), [])
        is_cash = np.array([self._is_cash(row) for row in rows], bool) & ~is_known & kept
        # The files that jkengine writes call their weights values.
        is_money = is_money and (values[kept].sum() > 2 or self._header[columns[0]] != "value")
        header = self._header[columns[0]]
        values, notes = self._shares(values, kept, [row[columns[0]] for row in rows], header, is_money)
        if keeps_cash or self._is_name("cash"):
            names = ["cash" if cash else name for name, cash in zip(names, is_cash, strict=True)]
        elif is_cash.any() and (invested := 1 - values[is_cash].sum()) > 0:
            notes.append(f"Left out {1 - invested:.3g} in cash, which is not an asset here, and rescaled the rest.")
            values, kept = values / invested, kept & ~is_cash
        pairs = [(name, float(value)) for name, value, keep in zip(names, values, kept, strict=True) if keep]
        if is_money or is_cash.any():  # Lots and accounts list one security several times.
            pairs = [(name, math.fsum(v for n, v in pairs if n == name)) for name in dict(pairs)]
        return Entries([name for name, _ in pairs], [value for _, value in pairs], notes)

    @staticmethod
    def _totals(names: list[str], values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """Total Bond Market is a fund. A total also holds the sum of the others, or of those since the last total."""
        maybe = ~is_known & np.array([_TOTAL.fullmatch(name_key(name)) is not None for name in names], bool)
        running = np.cumsum(np.where(maybe, 0.0, values))
        since_last = np.diff(running[maybe], prepend=0.0)
        totals = maybe.copy()
        totals[maybe] = np.isclose(values[maybe], running[-1:], rtol=0.01) | np.isclose(
            values[maybe], since_last, rtol=0.01
        )
        return totals

    def _shares(
        self, values: np.ndarray, kept: np.ndarray, cells: list[str], header: str, is_money: bool
    ) -> tuple[np.ndarray, list[str]]:
        total = values[kept].sum()
        if is_money and total > 0:
            return values / total, [f"Took each holding's share of the total value, {total:,.2f}."]
        notes = [f"Took the column {header!r}."] if len(self._numeric) > 1 else []
        is_signed = any("%" in cell for cell in cells)
        says_percent = re.search(r"%|percent|pct", header) is not None
        in_percent = not is_signed and (abs(total - 100) <= 1 or (says_percent and total > 2))
        if in_percent:
            values, total = values / 100, total / 100
            notes.append("Read the weights as percent.")
        # Many rounded percentages can miss their sum by more than a few would.
        decimals = max(len(found[1]) if (found := re.search(r"[.,](\d+)", cell)) else 0 for cell in cells)
        rounding = min(kept.sum() * 0.5 * 10.0 ** -(decimals + 2), _ROUNDING_AT_MOST)
        if (in_percent or is_signed) and 1e-9 < abs(total - 1) <= rounding + 1e-12:
            return values / total, [*notes, f"The weights summed to {total:.7g} and were rescaled to sum to 1."]
        return values, notes
