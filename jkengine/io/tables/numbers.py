"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jkengine._errors import InputError
from jkengine._types import Bools, Floats

MISSING = frozenset("|na|nd|n/a|n.a.|nan|null|none|nil|<na>|#n/a|#na|#n/a n/a|#nv|.|-|--|–|—".split("|"))  # noqa: SIM905
MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0)
CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽¢]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|INR|CNY|kr\.?|zł|Fr\.)"
_SPACES = " \u00a0\u202f\u2009"
_GROUPING = f"[{_SPACES}'’]"
_NUMBER = re.compile(
    rf"(?:'|=\")?\(?[-+−–]?\s*{CURRENCY}?\s*[-+−–(]?(?:\d|[.,]\d(?!\d*[.,]))(?:[\d.,]|{_GROUPING}\d{{3}})*(?:[eE][-+−]?\d+)?"
    rf"\s*(?:%|{CURRENCY})?\)?\s*[-%]?\"?"
)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _proves_decimal(mark: str) -> re.Pattern[str]:
    """A number in which ``mark`` cannot be grouping thousands."""
    own, other = re.escape(mark), re.escape("," if mark == "." else ".")
    return re.compile(
        rf"^[^{own}]*{own}(?:\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)[^\d.,]*$|^\D*0?{own}\d|\d{{4}}{own}\d"
        rf"|(?:{other}|{_GROUPING})\d{{3}}{own}\d|\d{other}\d{{3}}{other}\d{{3}}"
    )


_PROOFS = {mark: _proves_decimal(mark) for mark in ".,"}


def decimal_mark(cells: Iterable[str], delimiter: str, label: str) -> str:
    """The decimal mark that these cells prove; an error if they use both, or if it matters and they prove neither."""
    numbers = [cell for cell in cells if is_number(cell)]
    proofs = {mark: next(filter(pattern.search, numbers), None) for mark, pattern in _PROOFS.items()}
    if proofs["."] and proofs[","]:
        raise InputError(f"{label} mixes decimal points and decimal commas: {proofs['.']!r} and {proofs[',']!r}.")
    if proofs["."] or proofs[","]:
        return "." if proofs["."] else ","
    doubtful = next((cell for cell in numbers if "," in cell or ("." in cell and delimiter == ";")), None)
    if doubtful is not None:
        raise InputError(
            f"In {label}, {doubtful!r} could be thousands or decimals. Give the decimal mark with --decimal . or "
            "--decimal ,"
        )
    return "."


class Column(NamedTuple):
    values: Floats
    """NaN where a cell is missing or unreadable. Percent signs are not applied."""
    unreadable: Bools
    percent: Bools


def parse_column(cells: Any, decimal: str) -> Column:
    """Read an Arrow array of trimmed text."""
    percent = np.zeros(len(cells), bool)
    if decimal == ".":
        try:
            values = pc.cast(cells, pa.float64()).to_numpy()
            return Column(np.where(np.isinf(values), np.nan, values), np.isinf(values), percent)
        except pa.ArrowInvalid:
            pass
    percent = pc.match_substring(cells, "%").to_numpy(zero_copy_only=False)
    text = pc.utf8_rtrim(cells, "%" + _SPACES) if percent.any() else cells
    mark = re.escape(decimal)
    valid = rf"^[-+]?(\d+{mark}?\d*|{mark}\d+)([eE][-+]?\d+)?$"
    readable = pc.match_substring_regex(text, valid)
    missing = np.zeros(len(cells), bool)
    if not pc.all(readable).as_py():
        missing = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING), cells.type)).to_numpy(zero_copy_only=False)
        text = _undress(text, decimal)
        readable = pc.match_substring_regex(text, valid)
    digits = pc.utf8_ltrim(pc.replace_substring(pc.if_else(readable, text, "nan"), decimal, "."), "+")
    values = pc.cast(digits, pa.float64()).to_numpy()
    return Column(np.where(np.isinf(values), np.nan, values), ~np.isfinite(values) & ~missing, percent)


def _undress(text: Any, decimal: str) -> Any:
    """Remove currency and grouping, and spell every minus as a leading hyphen."""
    if pc.any(pc.match_substring_regex(text, "[０-９]")).as_py():  # As East Asian keyboards type them.
        text = pc.utf8_normalize(text, "NFKC")
    for pattern, replacement in (
        (r"^'|^=\"|\"$", ""),
        (rf"[{_SPACES}]*{CURRENCY}[{_SPACES}]*", ""),
        ("[−–]", "-"),
        (rf"^\((.*?)[{_SPACES}]*%?\)$|^([\d.,].*?)%?-$", r"-\1\2"),
        (rf"^([-+])[{_SPACES}]+", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    group = rf"(?:{_GROUPING}|{re.escape(',' if decimal == '.' else '.')})"
    # Groups of three, or India's groups of two before the last.
    grouped = pc.match_substring_regex(
        text, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}({re.escape(decimal)}\d*)?$"
    )
    return pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
