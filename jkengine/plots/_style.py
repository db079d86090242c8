"""What all plots share."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text

from jkengine._errors import InputError
from jkengine._results import Result, printable, wording_of

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LONGEST_LABEL = 24
Drawn = TypeVar("Drawn", bound=Artist)
LINES = ("-", "--", ":", "-.")


def require_result(given: object, kind: type, plot: str, maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"{plot} plots what {maker} returns, not {type(given).__name__}.")


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


@functools.cache
def _glyphs(font_file: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(font_file).get_charmap())


@functools.cache
def _family_with(letter: str) -> str | None:
    """Of an installed font. The last resort's glyphs are only boxes."""
    fonts = (font for font in font_manager.fontManager.ttflist if not font.name.startswith("Last Resort"))
    return next((font.name for font in fonts if ord(letter) in _glyphs(font.fname)), None)


def _lacking(text: str) -> set[str]:
    usual = _glyphs(font_manager.findfont(font_manager.FontProperties()))
    return {letter for letter in text if not letter.isascii() and ord(letter) not in usual}


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics. A letter that no font here has is shown by its number."""
    shown = printable(text).replace("$", r"\$")
    return shown.translate({ord(one): ascii(one)[1:-1] for one in _lacking(shown) if _family_with(one) is None})


def short(name: object) -> str:
    """A user's name as a label, which must leave room for the plot."""
    whole = literal(name)
    return whole if len(whole) <= _LONGEST_LABEL else whole[: _LONGEST_LABEL - 1].rstrip("\\") + "…"


def with_fonts(ax: Drawn) -> Drawn:
    """Labels in a script that the usual font lacks fall back on one that has it."""
    for label in ax.findobj(Text):
        others = sorted({family for letter in _lacking(label.get_text()) if (family := _family_with(letter))})
        label.set_fontfamily([*label.get_fontfamily(), *others])
    return ax


def gap_axis(result: Result, largest: float) -> tuple[Callable[[Any], Any], str]:
    """What turns gaps into the numbers to draw, and the words for their unit."""
    words = wording_of(result)
    if words.basis_points is None or not math.isfinite(words.basis_points(largest)):
        return np.asarray, ""
    return np.vectorize(words.basis_points, otypes=[float]), f", in basis points a {words.period}"


def legend(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    with_fonts(ax)
