"""Dates as people and spreadsheets write them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jkengine._errors import InputError

DATE_NAMES = frozenset(
    {"date", "dates", "datetime", "time", "timestamp", "day", "week", "month", "quarter", "year", "period", "caldt",
     "yyyymm", "yyyymmdd", "datum", "fecha", "data", "as of", "asof", "trade date", "observation date", "datadate",
     "dlycaldt", "mthcaldt", "open time", "close time", "unix", "monat", "jahr"}
)  # fmt: skip
_MONTHS = {
    start: spellings[:3]
    for spellings in (
        "jan jän ene", "feb fév", "mar mär mrz", "apr avr abr", "may mai", "jun juin", "jul juil", "aug aoû ago", "sep",
        "oct okt", "nov", "dec dez déc dic",
    )
    for start in spellings.split()
}  # fmt: skip
"""How months begin in English, German, French and Spanish."""
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_MONTH_WORD = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]{{0,6}}\.?", re.IGNORECASE)
_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?"
_DAY_AND_MONTH = re.compile(rf"(\d{{1,2}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{4}}|\d\d)({_TIME})")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_DATE = re.compile(
    rf"\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}{_TIME}|\d{{4}}[-/m:]\d{{1,2}}|\d{{1,2}}[-/]\d{{4}}|\d{{4}}[- "
    rf"]?q[1-4]|\d{{4}}-?w\d\d|q[1-4][- ]?\d{{4}}"
    rf"|\d{{1,2}}([-/.]) ?\d{{1,2}}\2 ?(?:\d{{4}}|\d\d){_TIME}|\d{{4}}年\d{{1,2}}月(?:\d{{1,2}}日)?"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}[- /,']*\d{{1,4}}(?:st|nd|rd|th)?(?:[- "
    rf"/,]+\d{{2,4}})?{_TIME}",
    re.IGNORECASE,
)


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_date_name(name: str) -> bool:
    folded = re.sub(r"[\s_.<>]+", " ", name.casefold()).strip()
    return folded in DATE_NAMES or "date" in folded.split()


def are_periods(names: list[str]) -> bool:
    """Whether a row names periods, as 2019, 2020, 2021 or Morningstar's 'Return 2024-01-31 USD' do."""
    years = [int(name) for name in names if re.fullmatch(r"(19|20)\d\d", name)]
    dated = sum(re.search(r"\b(19|20)\d\d[-/][01]\d\b|\d/(19|20)\d\d\b", name) is not None for name in names)
    return max(dated, len(years) if (np.abs(np.diff(years)) == 1).all() else 0) > max(2, len(names) // 2)


def from_numbers(numbers: Any, named: bool) -> Any:
    """Dates from whole numbers such as 192607, or None. Years, Excel's day counts and Unix times could
    be prices, so they count only in a column that is ``named`` as dates, or that counts the years."""
    low, high = numbers.min(), numbers.max()
    if not (numbers == np.floor(numbers)).all():
        if named and low >= 1600 and high < 2200:
            return _from_years(numbers)
        if not named or 80_000 <= high < 1e8:
            return None
    for digits, layout in ((8, "%Y%m%d"), (6, "%Y%m"), (4, "%Y")):
        plausible = 1600 * 10 ** (digits - 4) <= low and high < 2200 * 10 ** (digits - 4)
        if plausible and (digits > 4 or named or (np.abs(np.diff(numbers)) == 1).all()):
            dates = pd.to_datetime(numbers.astype(np.int64).astype(str), format=layout, errors="coerce")
            if not dates.isna().any():
                return dates
    if named and low >= 10_000 and high < 80_000:
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30")
    if named and low >= 1e8 and high < 4e18:
        return pd.to_datetime(numbers / 1000 ** max(0, (np.log10(high) - 7) // 3), unit="s")
    return None


def _from_years(numbers: Any) -> Any:
    """Shiller's 1871.01 is January, and R's 1871.083 is February. None if they are not whole months."""
    years, part = np.divmod(numbers, 1)
    months = 100 * part - 1 if part.min() > 0 and part.max() < 0.125 else 12 * part
    if np.abs(months - months.round()).max() > 0.05:
        return None
    return pd.DatetimeIndex((12 * (years - 1970) + months.round()).astype(np.int64).astype("datetime64[M]"))


def from_text(cells: list[str], day_first: bool | None, label: str) -> tuple[Any, bool]:
    """Dates, NaT where unreadable, and whether the order of day and month is certain."""
    if all(map(_ISO_DAY.fullmatch, cells)):
        return pd.to_datetime(cells, format="ISO8601", errors="coerce"), True
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object))
    parts = [_DAY_AND_MONTH.fullmatch(cell) for cell in distinct]
    if not any(parts):
        return _parse([_normalised(cell) for cell in distinct])[codes], True

    def reading(day: int, month: int) -> Any:
        spelled = [
            f"{_year(part[4])}-{int(part[month]):02}-{int(part[day]):02}{part[5]}" if part else _normalised(cell)
            for part, cell in zip(parts, distinct, strict=True)
        ]
        valid = [not part or int(part[month]) <= 12 for part in parts]
        return _parse(spelled).where(valid)

    if day_first is not None:
        return (reading(1, 3) if day_first else reading(3, 1))[codes], True
    readings = sorted([reading(1, 3), reading(3, 1)], key=lambda dates: dates.isna().sum())
    if readings[1].isna().any() or readings[0].equals(readings[1]):
        return readings[0][codes], True
    if np.array_equal(readings[0].argsort(), readings[1].argsort()):
        # The order of the rows is the same either way. Months on a fixed day are the likelier reading.
        return min(readings, key=lambda dates: dates.day.nunique())[codes], False
    ordered = [dates for dates in readings if dates.is_monotonic_increasing or dates.is_monotonic_decreasing]
    if len(ordered) == 1 and len(distinct) >= 8:
        return ordered[0][codes], True
    example = next(part[0] for part in parts if part and int(part[1]) != int(part[3]))
    raise InputError(
        f"In {label}, {example!r} could have the day or the month first, and that changes the order of the rows. "
        "Say which with --day-first or --month-first."
    )


def _year(digits: str) -> int:
    """Two digits mean the last such year that is not in the future."""
    now = pd.Timestamp.now().year
    return int(digits) if len(digits) == 4 else now - (now - int(digits)) % 100


def _normalised(cell: str) -> str:
    if week := re.fullmatch(r"(\d{4})-?[Ww](\d\d)", cell):
        return str(pd.to_datetime(f"{week[1]} {week[2]} 5", format="%G %V %u", errors="coerce"))
    cell = _MONTH_WORD.sub(lambda word: _MONTHS.get(word[1].lower(), word[0]), cell)
    if month_and_year := re.fullmatch(rf"({_MONTH})[- /']+(\d\d)", cell, re.IGNORECASE):
        return f"1 {month_and_year[1]} {_year(month_and_year[2])}"
    if short_year := re.fullmatch(rf"(\d\d?)[- /]?({_MONTH})[- /]?(\d\d)", cell, re.IGNORECASE):
        return f"{short_year[1]} {short_year[2]} {_year(short_year[3])}"
    if quarter := re.fullmatch(r"(?=.*(\d{4}))(?=.*q([1-4])).{6,7}", cell, re.IGNORECASE):
        return f"{quarter[1]}-{3 * int(quarter[2]):02}"
    return re.sub(r"(?<=^\d{4})[Mm:]|[年月]", "-", cell).rstrip("日-") if is_date(cell) else ""


def _parse(cells: list[str]) -> Any:
    # A zone's offset changes with daylight saving; the local date is what labels a row.
    local = [re.sub(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d:?\d\d)$", r"\1", cell) for cell in cells]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(local, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any():
            dates = pd.to_datetime(local, format="mixed", errors="coerce", utc=True)
    return dates.tz_localize(None)


def periods_a_year(dates: Any) -> tuple[str, float] | None:
    """The name of the usual spacing of sorted dates, and how many fit a year."""
    days = float(np.median(np.diff(dates) / np.timedelta64(1, "D")))
    for name, low, high, count in (
        ("daily", 0.9, 3.5, 252), ("weekly", 6, 8, 52), ("monthly", 27, 32, 12), ("quarterly", 88, 94, 4),
        ("annual", 360, 370, 1),
    ):  # fmt: skip
        if low <= days <= high:
            return name, count
    return None
