"""Results on standard output; notes, warnings and errors on standard error."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from jkengine._results import as_text, plain, printable, view_of, wording_of


def tell(lines: Iterable[str], prefix: str = "") -> None:
    for line in lines:
        print(prefix + printable(line), file=sys.stderr)


def json_text(data: Any) -> str:
    return json.dumps(plain(data), indent=2, allow_nan=False)


def print_json(data: Any) -> None:
    print(json_text(data))


def print_result(result: Any, as_json: bool, **extra: Any) -> None:
    """``extra`` adds keys to the JSON. The table shows where a candidate came from, and its exact gap."""
    tell(getattr(result, "notes", ()), "note: ")
    if as_json:
        print_json({**result.to_dict(), **extra})
        tell(getattr(result, "warnings", ()), "warning: ")
        return
    rows = [("candidate from", extra["candidate_from"])] if "candidate_from" in extra else []
    if "exact_gap" in extra:  # To a thirtieth of the bound, so that rounding does not pass for a gap.
        rows.append(("exact gap", wording_of(result).amount(extra["exact_gap"], abs(result.upper) / 30)))
    print(as_text(result, view_of(result)[1] + rows + [("warning", text) for text in getattr(result, "warnings", ())]))


def print_table(rows: list[dict[str, Any]]) -> None:
    import pandas as pd

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
        return printable(value)

    cells = [{printable(name): text(value) for name, value in row.items()} for row in rows]
    print(pd.DataFrame(cells).to_string(index=False))
