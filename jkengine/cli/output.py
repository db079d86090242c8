"""Results on standard output; notes, warnings and errors on standard error."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from jkengine._results import Result, as_text, plain, printable, view_of, wording_of


def tell(lines: Iterable[str], prefix: str = "") -> None:
    for line in lines:
        print(prefix + printable(line), file=sys.stderr)


def json_text(data: Any) -> str:
    return json.dumps(plain(data), indent=2, allow_nan=False)


def print_json(data: Any) -> None:
    print(json_text(data))


def print_result(result: Result, as_json: bool, **extra: Any) -> None:
    """``extra`` adds keys to the JSON. The table shows where a candidate came from, and its exact gap."""
    tell(getattr(result, "notes", ()), "note: ")
    if as_json:
        print_json({**result.to_dict(), **extra})
        tell(getattr(result, "warnings", ()), "warning: ")
        return
    rows = [("candidate from", extra["candidate_from"])] if "candidate_from" in extra else []
    if "exact_gap" in extra:  # To a thirtieth of the bound, so that rounding does not pass for a gap.
        rows.append(("exact gap", wording_of(result).amount(extra["exact_gap"], abs(vars(result)["upper"]) / 30)))
    print(as_text(result, view_of(result)[1] + rows + [("warning", text) for text in getattr(result, "warnings", ())]))


def print_table(rows: list[dict[str, Any]]) -> None:
    def text(value: Any) -> str:
        return printable(
            f"{value:,.0f}"
            if isinstance(value, float) and 1e4 <= abs(value) < 1e12
            else f"{value:.5g}"
            if isinstance(value, float)
            else value
        )

    lines = [list(map(printable, rows[0])), *([text(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
