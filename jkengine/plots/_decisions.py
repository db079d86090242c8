"""Several decisions side by side, and what information is worth."""

import math

import numpy as np
from matplotlib.axes import Axes

from jkengine._docstrings import with_shared_arguments
from jkengine._results import wording_of
from jkengine.plots._style import COLOURS, axes, require_result, short, with_fonts
from jkengine.procedures.choosing.result import Comparison
from jkengine.procedures.information_result import Information

MOST_DECISIONS = 25


@with_shared_arguments
def comparison(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """How far each decision is behind the best of them: the estimate as a dot, and a bar from there to its bound.

    Parameters
    ----------
    result : result of ``compare``
        What to draw. Of more than 25 decisions, the best are shown.
    {ax_and_returns}

    Examples
    --------
    >>> plans = {"textbook": [170, 80, 250], "mean yield": [120, 80, 300]}
    >>> jk.plots.comparison(jk.compare(jk.examples.farmer(), plans)).get_xlabel()
    'behind the best of them'
    """
    require_result(result, Comparison, "comparison", "compare")
    ax, table = axes(ax), result.table.sort_values("gap", kind="stable")[:MOST_DECISIONS]
    in_points = table["upper_bp"].notna().any() and not np.isinf(table["upper_bp"]).any()
    gaps, uppers = table[["gap_bp", "upper_bp"] if in_points else ["gap", "upper"]].to_numpy().T
    places, contends = np.arange(len(table)), table["contender"].to_numpy()
    for chosen, colour, label in ((contends, COLOURS[0], "may be the best"), (~contends, COLOURS[7], "ruled out")):
        ax.barh(places[chosen], (uppers - gaps)[chosen], 0.5, left=gaps[chosen], color=colour, alpha=0.35)
        ax.plot(gaps[chosen], places[chosen], "o", color=colour, label=label, clip_on=False)
    for place in places[np.isnan(gaps)]:
        ax.text(0, place, " has no value", color=COLOURS[1], verticalalignment="center")
    ax.set_yticks(places, [short(name) for name in table["name"]])
    unit = f", in basis points a {wording_of(result).period}" if in_points else ""
    ax.set(xlabel="behind the best of them" + unit, ylim=(len(table) - 0.5, -0.5), xlim=(0, None))
    ax.set_title("Exact" if result.exact else f"Estimates, and {100 * result.confidence:g}% bounds", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return with_fonts(ax)


@with_shared_arguments
def information(result: Information, *, ax: Axes | None = None) -> Axes:
    """The value of the stochastic solution and that of perfect information, as bars with their intervals.

    Parameters
    ----------
    result : result of ``value_of_information``
        What to draw.
    {ax_and_returns}

    Examples
    --------
    >>> jk.plots.information(jk.value_of_information(jk.examples.farmer())).get_xlabel()
    'expected gain'
    """
    require_result(result, Information, "information", "value_of_information")
    ax = axes(ax, 2.2)
    for place, (gain, ends) in enumerate([(result.vss, result.vss_interval), (result.evpi, result.evpi_interval)]):
        if gain is None or ends is None or math.isinf(gain):
            ax.text(0, place, " undefined" if gain is None else " infinite", verticalalignment="center")
            continue
        ax.barh(place, gain, 0.5, color=COLOURS[0], alpha=0.6)
        if not result.exact:
            is_open = math.isinf(ends[1])
            ax.plot([ends[0], 2 * gain if is_open else ends[1]], [place] * 2, "k:" if is_open else "k|-")
    ax.set_yticks([0, 1], ["stochastic model\n(VSS)", "perfect information\n(EVPI)"])
    ax.set(xlabel="expected gain", ylim=(1.5, -0.5), xlim=(0, None))
    return ax
