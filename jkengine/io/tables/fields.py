"""What the names of a download's columns say: which is the price, and which belong to one ticker."""

import re
import unicodedata
from collections.abc import Iterable

_SPELLINGS = {
    "adj close": r"adj(?:usted)? ?close(?: price)?|adjusted",
    "return": r"(?:dly|mth)?ret|returns?",
    "close": r"close(?: last| price)?|px last|last(?: price)?|schluss(?:kurs)?|zuletzt|zamkniecie|dernier|clôture"
    r"|último|cierre",
    "price": r"price",
    "value": r"value",
    "open": r"(?:px )?open(?: price)?|eröffn(?:ung)?|erster|otwarcie|ouv(?:erture)?|apertura",
    "high": r"(?:px )?high(?: price)?|hoch|najwyzszy|(?:plus )?haut|máximo",
    "low": r"(?:px )?low(?: price)?|tief|najnizszy|(?:plus )?bas|mínimo",
    "volume": r"(?:px |total )?volume|vol|[vw]olumen",
    "event": r"dividends|stock splits|capital gains",
}
"""The fields that may stand for an asset come first, and the best of them first of all."""
_VALUES = list(_SPELLINGS)[:5]
_PRICES = frozenset({"adj close", "close", "price"})
_FIELD = re.compile("|".join(f"({spelling})" for spelling in _SPELLINGS.values()))
_ANY = "|".join(_SPELLINGS.values()).replace(" ", "[ _.]")
_WITH_TICKER = (
    re.compile(rf"(?P<ticker>.+?)[ _.:-]+(?P<field>{_ANY})", re.IGNORECASE),
    re.compile(rf"(?P<field>{_ANY})[ _.:-]+(?P<ticker>.+)", re.IGNORECASE),
)


_NET_ASSET_VALUE = re.compile(
    r"(?:.* )?(?:nav|net asset value)(?: per (?:share|unit))?(?: \(.*\)| [$€£]| usd| eur| gbp)?"
)
_NEVER_AN_ASSET = re.compile(
    r"\b(?:(?:shares?|units?|shrs?) (?:outstanding|out|in issue|count|held)|(?:outstanding|number of|no of|total) "
    r"(?:shares|units|trades)|shrout|aum|assets under management|(?:net|total|fund) assets|tna|fund size|"
    r"fondsvolumen|market ?cap(?:itali[sz]ation)?|mkt ?cap|open interest|(?:net|fund) flows?)(?: \(.*\)| [$€£%]\w*)?$"
)
_ABOUT_ONE_FUND = re.compile(
    r"(?:shares|units|assets|turnover|flows?|(?:ex[- ])?dividends?|distributions?|income|.*\b(?:change|chg|premium|"
    r"discount|yield|volume)\b.*|.*%.*)(?: \(.*\))?"
)
"""Alone, Shares or Income may well be an asset. Beside a NAV it describes that fund."""


def is_net_asset_value(name: str) -> bool:
    return _NET_ASSET_VALUE.fullmatch(name_key(name)) is not None


def side_columns(names: list[str]) -> list[str]:
    """Those that describe a fund, such as its share count, and are no investment."""
    of_one_fund = any(is_net_asset_value(name) or is_price(name) for name in names[:100])
    return [
        name
        for name in names
        if _NEVER_AN_ASSET.search(name_key(name))
        or (of_one_fund and _ABOUT_ONE_FUND.fullmatch(name_key(name)) and not is_net_asset_value(name))
    ]


def name_key(name: str) -> str:
    return re.sub(r"[\s_./*<>]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def field_of(name: str) -> str | None:
    # Alpha Vantage numbers its fields, and Yahoo's page follows two of them with a sentence.
    found = _FIELD.fullmatch(re.sub(r"^\d |(?<=close) (adjusted )?close price adjusted .*", "", name_key(name)))
    return list(_SPELLINGS)[found.lastindex - 1] if found and found.lastindex else None


def is_price(name: str) -> bool:
    return field_of(name) in _PRICES


def best_value(names: Iterable[str]) -> str | None:
    ranked = [(_VALUES.index(field), name) for name in names if (field := field_of(name)) in _VALUES]
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else None


def are_quotes(names: list[str]) -> bool:
    """Whether these are fields of one security. Low, High and Value alone may well be portfolios."""
    if len(names) > 100:  # OPEN, HIGH and LOW are tickers too.
        return False
    fields = set(map(field_of, names))
    return fields >= {"open", "high", "low"} or (
        bool(fields & _PRICES) and len(fields - {None, "return", "value", "price"}) >= 2 - ("price" in fields)
    )


def by_ticker(named: list[tuple[str, int]]) -> dict[str, list[tuple[str, int]]]:
    """Names such as SPY.Close or Close_SPY as each ticker's fields. Other names go under the empty ticker."""
    groups: dict[str, list[tuple[str, int]]] = {}
    for name, column in named:
        parts = None if field_of(name) else _WITH_TICKER[0].fullmatch(name) or _WITH_TICKER[1].fullmatch(name)
        groups.setdefault(parts["ticker"] if parts else "", []).append((parts["field"] if parts else name, column))
    return groups
