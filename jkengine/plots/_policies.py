"""A policy's paths."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError
from jkengine.plots._style import COLOURS, axes, legend, short

_BANDS = ((0.05, 0.95, 0.2), (0.25, 0.75, 0.35))


@with_shared_arguments
def fan(paths: Any, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One variable over the stages: its median, and the ranges that hold half and nine tenths of the paths.

    Parameters
    ----------
    paths : DataFrame
        From a policy's ``simulate``.
    name : str, optional
        A column of it. By default the first variable that a stage hands to the next.
    {ax_and_returns}

    Examples
    --------
    >>> jk.plots.fan(jk.solve(jk.examples.financial_plan()).policy.simulate(100)).get_ylabel()
    'stocks'
    """
    if "stage" not in getattr(getattr(paths, "index", None), "names", ()):
        raise InputError(f"fan plots what a policy's simulate returns, not {type(paths).__name__}.")
    name = _checks.choice("name", name or [*paths.attrs.get("states", ()), *paths.columns][0], paths.columns)
    ax, by_stage = axes(ax), paths[name].dropna().groupby("stage")
    median = by_stage.median()
    for low, high, shade in _BANDS:
        ends, label = (by_stage.quantile(low), by_stage.quantile(high)), f"{high - low:.0%} of paths"
        ax.fill_between(median.index, *ends, color=COLOURS[0], alpha=shade, linewidth=0, label=label)
    ax.plot(median, "o-", color=COLOURS[0], markersize=3, label="median")
    ax.set(xlabel="stage", ylabel=short(name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax
