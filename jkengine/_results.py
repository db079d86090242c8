"""What every result can do: print as a table, show as HTML and turn into plain data."""

import dataclasses
import html
import math
import re
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np

from jkengine._wording import Wording

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z“])")

Rows: TypeAlias = list[tuple[str, str]]

DETAIL: dict[str, bool] = {"detail": True}
"""Field metadata for bulky attributes that ``to_dict`` leaves out."""


def plain(value: Any) -> Any:
    """``value`` as strict JSON data, in which NaN and infinities are None."""
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "columns"):
        return plain(value.to_dict(orient="records"))
    return value if value is None or isinstance(value, int | str) else str(value)


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def show(value: Any, digits: int = 4) -> str:
    """A number, or a short view of an array."""
    if value is None:
        return "not available"
    if np.ndim(value) == 0:
        return f"{float(value):.{digits}g}"
    return np.array2string(np.ravel(value), precision=digits, threshold=6, edgeitems=2, max_line_width=200)


def as_text(result: "Result", rows: Rows) -> str:
    """The answer in a sentence, or else the title, and then these rows."""
    title, answer = view_of(result)[0], printable(answer_of(result))
    heading = _SENTENCE_END.sub("\n", answer) + "\n" if answer else title
    width = max(len(label) for label, _ in rows)
    lines = (f"  {printable(label):<{width}}  {printable(text)}" for label, text in rows)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # A user's names may be in any script.
    return "\n".join([heading, *lines]).encode(encoding, "backslashreplace").decode(encoding)


def view_of(result: "Result") -> tuple[str, Rows]:
    """Its title and its table, without notes and warnings."""
    return result._title, result._rows()  # noqa: SLF001 - Private from users, but this module's own.


def answer_of(result: "Result") -> str:
    return result._answer()  # noqa: SLF001


def wording_of(result: Any) -> Wording:
    return result._wording  # noqa: SLF001


class Labelled:
    """For a result with a decision ``x``, or a batch of them, and its ``names``."""

    x: Any
    names: tuple[str, ...]
    _is_batch: ClassVar[bool] = False

    @property
    def weights(self) -> Any:
        """``x`` as a pandas Series by name; for a batch, as a DataFrame."""
        import pandas as pd

        if self._is_batch:
            return pd.DataFrame(self.x, columns=list(self.names), copy=True)
        return pd.Series(np.ravel(self.x), list(self.names), copy=True)


class Result:
    """A base for frozen dataclasses declared with ``repr=False``."""

    _title: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _answer(self) -> str:
        """What the user asked, in a sentence or two. Empty where the table is the answer."""
        return ""

    def _rows(self) -> Rows:
        raise NotImplementedError

    def _all_rows(self) -> Rows:
        remarks = [(kind, text) for kind in ("note", "warning") for text in getattr(self, kind + "s", ())]
        return self._rows() + remarks

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        kept = [field.name for field in dataclasses.fields(self) if not field.metadata.get("detail")]
        return {name: plain(getattr(self, name)) for name in kept}

    def __repr__(self) -> str:
        return as_text(self, self._all_rows())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'
        body = "".join(
            f"<tr>{cell.format('th', html.escape(label))}{cell.format('td', html.escape(text))}</tr>"
            for label, text in self._all_rows()
        )
        return f"<table><caption>{html.escape(self._answer() or self._title)}</caption>{body}</table>"
