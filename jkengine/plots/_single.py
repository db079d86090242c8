"""One result."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jkengine._docstrings import with_shared_arguments
from jkengine._results import view_of, wording_of
from jkengine.plots._style import COLOURS, axes, gap_axis, legend, literal, require_result
from jkengine.procedures.bounds import Bound, Gap
from jkengine.procedures.stratification.result import Stratified

_MOST_LINES = 60


@with_shared_arguments
def result(bound: Bound, *, ax: Axes | None = None) -> Axes:
    """The levels of a result of ``gap`` or ``optimal_value``, and the estimates and bounds that follow.

    Parameters
    ----------
    bound : result of ``gap`` or ``optimal_value``
        What to draw.
    {ax_and_returns}

    Raises
    ------
    InputError
        If it is another result.

    Examples
    --------
    >>> jk.plots.result(jk.gap(jk.examples.etf14(), "equal", n=400)).get_ylabel()
    'optimality gap, in basis points a period'
    """
    require_result(bound, Bound, "result", "gap or optimal_value")
    ax, levels, words = axes(ax), bound.replications.levels, wording_of(bound)
    solved = np.flatnonzero(~np.isnan(levels[0]))
    if isinstance(bound, Gap):
        scale, unit = gap_axis(bound, max(levels[:, solved].max(), bound.naive_upper, bound.upper))
        name = "optimality gap"
    else:
        scale = np.vectorize(words.shown)
        unit = words.span
        name = "optimal value" if not words.is_return else words.objective
        if words.is_return:
            ax.yaxis.set_major_formatter(PercentFormatter(1))
    lines = scale(levels[:_MOST_LINES, solved]).T
    ax.plot(solved, lines, color="0.82", linewidth=0.6, marker="." if len(solved) == 1 else "", zorder=1)
    ax.plot([], [], color="0.82", linewidth=0.6, label="samples")
    ax.plot(solved, scale(levels[:, solved].mean(axis=0)), "o-", color="black", label="their mean")
    side = "upper" if bound.sense == "max" else "lower"
    for place, prefix, label, colour in ((2.6, "naive_", "naive", COLOURS[1]), (3.2, "", "corrected", COLOURS[0])):
        estimate, end = scale([getattr(bound, prefix + "estimate"), getattr(bound, prefix + side)])
        ax.plot(
            [place, place],
            [estimate, end],
            color=colour,
            marker="o",
            markevery=[0],
            label=f"{label} estimate\nand bound",
        )
        ax.plot([place - 0.12, place + 0.12], [end, end], color=colour)
    sizes = [f"n = {bound.n // bound.k ** (2 - level):,}" for level in solved]
    ax.set_xticks([*solved, 2.6, 3.2], [*sizes, "naive", "corrected"])
    title = view_of(bound)[0]
    ax.set(ylabel=literal(name + unit), title=f"{title}: estimates and {100 * bound.confidence:g}% bounds")
    legend(ax)
    return ax


@with_shared_arguments
def strata(stratified: Stratified, *, ax: Axes | None = None) -> Axes:
    """For each stratum of a result of ``stratified``: the pilot's draws, the paper's plan, and what was found.

    Parameters
    ----------
    stratified : result of ``stratified``
        What to draw.
    {ax_and_returns}

    Raises
    ------
    InputError
        If it is another result.

    Examples
    --------
    >>> result = jk.stratified(lambda z: np.exp(z[:, 0]), jk.Normal(0, 1), stderr=0.05)
    >>> jk.plots.strata(result).get_ylabel()
    'draws'
    """
    require_result(stratified, Stratified, "strata", "stratified")
    ax, plan = axes(ax), stratified.plan
    places = np.arange(len(plan))
    for offset, (column, label) in enumerate((("pilot", "pilot"), ("neyman", "Neyman's size"), ("found", "found"))):
        ax.bar(places + 0.27 * (offset - 1), plan[column], 0.27, color=COLOURS[(7, 1, 0)[offset]], label=label)
    if plan["filtered"].any():
        marked = places[plan["filtered"]]
        ax.axvspan(marked.min() - 0.5, marked.max() + 0.5, color="0.93", zorder=0, label="filtered strata")
    ax.set_xticks(places[:-1] + 0.5, [f"{edge:.3g}" for edge in plan["upper"].iloc[:-1]], rotation=45)
    title = f"{stratified.estimate:.5g} ± {stratified.stderr:.2g}, from {stratified.evaluations:,} evaluations"
    ax.set(yscale="log", xlabel="boundaries of the strata", ylabel="draws", title=title)
    legend(ax)
    return ax
