"""What all plots share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jkengine._errors import InputError
from jkengine._results import Result, printable, wording_of

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LONGEST_LABEL = 24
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


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def short(name: object) -> str:
    """A user's name as a label, which must leave room for the plot."""
    whole = str(name)
    return literal(whole if len(whole) <= _LONGEST_LABEL else whole[: _LONGEST_LABEL - 1] + "…")


def gap_axis(result: Result, largest: float) -> tuple[Callable[[Any], Any], str]:
    """What turns gaps into the numbers to draw, and the words for their unit."""
    words = wording_of(result)
    if words.basis_points is None or not math.isfinite(words.basis_points(largest)):
        return np.asarray, ""
    return np.vectorize(words.basis_points, otypes=[float]), f", in basis points a {words.period}"


def legend(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
