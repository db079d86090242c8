"""The promised and the delivered frontier."""

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jkengine._docstrings import with_shared_arguments
from jkengine._results import wording_of
from jkengine.plots._style import COLOURS, axes, literal, require_result, short, with_fonts
from jkengine.procedures.fitting.frontier import Frontier

_MOST_NAMED = 25


@with_shared_arguments
def frontier(result: Frontier, *, ax: Axes | None = None) -> Axes:
    """What the rows promise, what those portfolios will deliver with its band, the assets, and the candidate.

    Parameters
    ----------
    result : Frontier
        From ``jk.frontier``.
    {ax_and_returns}

    Examples
    --------
    >>> rows = jk.Normal([0.01, 0.008, 0.002], np.diag([0.004, 0.002, 0.0002])).sample(240)
    >>> result = jk.frontier(jk.Portfolio.from_returns(rows), points=5, candidate="equal", resamples=50)
    >>> jk.plots.frontier(result).get_xlabel()
    'standard deviation'
    """
    require_result(result, Frontier, "frontier", "jk.frontier")
    ax, table, assets = axes(ax, 5), result.table, result.assets
    band = f"{100 * result.confidence:g}% band for their return"
    ax.plot(table["promised_risk"], table["promised_return"], ".--", color=COLOURS[1], label="in sample")
    ax.plot(
        table["delivered_risk"],
        table["delivered_return"],
        ".-",
        color=COLOURS[0],
        label="expected out of sample",
    )
    ordered = table.sort_values("delivered_risk")  # Out of sample, the points need not keep their order.
    ax.fill_between(
        ordered["delivered_risk"],
        ordered["return_low"],
        ordered["return_high"],
        color=COLOURS[0],
        alpha=0.13,
        linewidth=0,
        label=band,
    )
    ax.plot(assets["risk"], assets["return"], "o", color="0.45", markersize=4, label="assets, in sample")
    for name, mean, risk in assets.itertuples(index=False) if len(assets) <= _MOST_NAMED else ():
        ax.annotate(short(name), (risk, mean), (4, -3), textcoords="offset points", fontsize="x-small", color="0.3")
    if result.candidate_risk is not None and result.candidate_return is not None:
        verdict = "not efficient" if result.distinguishable else "may be efficient"
        ax.plot(
            result.candidate_risk,
            result.candidate_return,
            "*",
            color="black",
            markersize=13,
            label=f"yours, in sample: {verdict}",
        )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if result.is_risk_a_return:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=literal(wording_of(result).objective), ylabel="mean return" + wording_of(result).span)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    return with_fonts(ax)
