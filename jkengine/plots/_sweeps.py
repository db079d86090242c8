"""Plots of the tables that a sweep gives."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError
from jkengine.estimators.formulas import Adaptive
from jkengine.estimators.parse import as_estimator
from jkengine.plots._style import COLOURS, LINES, axes, legend, literal
from jkengine.sweeps.measures import varying_axes

_MOST_CURVES = 3


def _needs(table: pd.DataFrame, column: str, maker: str) -> None:
    if not hasattr(table, "columns") or not {"estimator", column} <= set(table.columns) or table.empty:
        raise InputError(f"This plot takes rows of the table from a sweep's .{maker}().")
    if table[column].isna().all():
        raise InputError(f"{column} needs the truth. Pass truth= to .{maker}().")


def cell_label(row: pd.Series, names: list[str]) -> str:
    return literal(
        ", ".join(
            f"{name} = {row[name]:.4g}" if isinstance(row[name], float) else f"{name} = {row[name]}" for name in names
        )
    )


def _series(table: pd.DataFrame, key: str, along: str) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Each line's rows and style: a colour for each value of ``key``, and a dash for each other cell."""
    others = varying_axes(table, along)
    for colour, (name, same) in enumerate(table.groupby(key, sort=False)):
        for dash, (_, rows) in enumerate(same.groupby(others, sort=False, dropna=False) if others else [(None, same)]):
            label = ", ".join(filter(None, [literal(name), cell_label(rows.iloc[0], others)]))
            style = {
                "color": COLOURS[colour % len(COLOURS)],
                "linestyle": LINES[dash % len(LINES)],
                "marker": "os^vD<>p"[dash % 8],
            }
            yield rows.sort_values(along), {**style, "label": label, "markersize": 3.5, "linewidth": 1.2}


@with_shared_arguments
def width_split(report: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each row's mean bound, split into the true gap, the bias and the sampling error.

    Parameters
    ----------
    {report}
    {ax_and_returns}

    {needs_truth}

    Examples
    --------
    >>> study = jk.sweep("power_penalty", [0.5], grid={"n": [16, 64]}, repetitions=10)
    >>> jk.plots.width_split(study.report()).get_xlabel()
    'mean width of the bound'
    """
    _needs(report, "bias", "report")
    ax, names = axes(ax, 1.4 + 0.27 * len(report)), varying_axes(report)
    places = np.arange(len(report))
    gap = report["gap"].to_numpy()
    error = report["sampling_error"].to_numpy()
    bias = report["width"].to_numpy() - gap - error
    if gap.any():
        ax.barh(places, gap, color=COLOURS[7], label="true gap")
    # Thinner bars on top, so that a negative bias, which runs backwards, stays visible.
    ax.barh(places, bias, 0.62, left=gap, color=COLOURS[1], label="bias")
    ax.barh(places, error, 0.32, left=gap + bias, color=COLOURS[0], label="sampling error")
    ax.errorbar(report["width"], places, xerr=2 * report["width_se"].fillna(0), fmt="k|", label="width ± 2 s.e.")
    labels = [
        ": ".join(filter(None, [cell_label(row, names), literal(row["estimator"])])) for _, row in report.iterrows()
    ]
    ax.set_yticks(places, labels, fontsize="small")
    ax.set(xlabel="mean width of the bound", ylim=(len(report) - 0.4, -0.6))
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    legend(ax)
    return ax


@with_shared_arguments
def measure_by_gamma(report: pd.DataFrame, measure: str = "mse", *, ax: Axes | None = None) -> Axes:
    """A measure of the adaptive estimators against gamma, with a line for each family and cell.

    Parameters
    ----------
    {report}
    measure : str
        A column of it that has a standard error.
    {ax_and_returns}

    Raises
    ------
    InputError
        If the table is another one, or has no adaptive estimator.

    Examples
    --------
    >>> study = jk.sweep("power_penalty", [0.5], grid={"n": [16, 64]}, repetitions=10)
    >>> jk.plots.measure_by_gamma(study.report([jk.Adaptive(gamma=g) for g in (1, 2, 3)])).get_xlabel()
    'γ'
    """
    _needs(report, "repetitions", "report")
    _checks.choice("measure", measure, [name[:-3] for name in report.columns if name.endswith("_se")])
    _needs(report, measure, "report")
    estimators = [as_estimator(name) if name.startswith("adaptive:family=") else None for name in report["estimator"]]
    adaptive = [estimator for estimator in estimators if isinstance(estimator, Adaptive)]
    if not adaptive:
        raise InputError("The report has no adaptive estimator. Pass some to .report().")
    gammas = sorted({estimator.gamma for estimator in adaptive})
    is_adaptive = np.array([isinstance(one, Adaptive) for one in estimators])
    table = report[is_adaptive].assign(
        family=[f"family {one.family}" + (", corrected" if one.correct else "") for one in adaptive],
        place=[gammas.index(one.gamma) for one in adaptive],
    )
    ax = axes(ax)
    for rows, style in _series(table, "family", "place"):
        ax.errorbar(rows["place"], rows[measure], 2 * rows[measure + "_se"].fillna(0), **style)
    for dash, (name, rows) in enumerate(report[~is_adaptive].groupby("estimator", sort=False)):
        for line, value in enumerate(rows[measure]):
            ax.axhline(
                value,
                color="0.55",
                linestyle=LINES[dash % len(LINES)],
                linewidth=0.8,
                label=None if line else literal(name),
            )
    ax.set_xticks(range(len(gammas)), ["∞" if np.isinf(gamma) else f"{gamma:g}" for gamma in gammas])
    ax.set(xlabel="γ", ylabel=f"{measure} ± 2 s.e.", yscale="log" if measure == "mse" else "linear")
    legend(ax)
    return ax


@with_shared_arguments
def coverage_curves(coverage: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Schruben's plot: measured against nominal coverage. A curve under the diagonal does not cover.

    With over three cells, each estimator gets one curve for its median cell, and a band over all.

    Parameters
    ----------
    coverage : DataFrame
        Rows of a sweep's ``coverage()``.
    {ax_and_returns}

    {needs_truth}

    Examples
    --------
    >>> study = jk.sweep("power_penalty", [0.5], grid={"n": [16, 64]}, repetitions=10)
    >>> jk.plots.coverage_curves(study.coverage()).get_xlabel()
    'nominal confidence'
    """
    _needs(coverage, "coverage", "coverage")
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
    cells = coverage.groupby(["estimator", "confidence"]).size().max()
    if cells <= _MOST_CURVES:
        for rows, style in _series(coverage, "estimator", "confidence"):
            ax.errorbar(rows["confidence"], rows["coverage"], 2 * rows["coverage_se"].fillna(0), **style)
    else:
        for colour, (name, rows) in zip(itertools.cycle(COLOURS), coverage.groupby("estimator", sort=False)):
            spread = rows.groupby("confidence")["coverage"].agg(["min", "median", "max"])
            ax.plot(spread.index, spread["median"], color=colour, label=literal(name))
            ax.fill_between(spread.index, spread["min"], spread["max"], color=colour, alpha=0.15, linewidth=0)
    label = "coverage ± 2 s.e." if cells <= _MOST_CURVES else f"coverage: median and range of {cells} cells"
    ax.set(xlabel="nominal confidence", ylabel=label, xlim=(0, 1), ylim=(0, 1.03))
    legend(ax)
    return ax


@with_shared_arguments
def bias_by_n(report: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The size of the bias against n on log axes, where a power law is a line. Hollow marks are negative.

    Parameters
    ----------
    {report}
    {ax_and_returns}

    {needs_truth}

    Examples
    --------
    >>> study = jk.sweep("power_penalty", [0.5], grid={"n": [16, 64]}, repetitions=10)
    >>> jk.plots.bias_by_n(study.report()).get_xscale()
    'log'
    """
    _needs(report, "bias", "report")
    ax = axes(ax)
    for rows, style in _series(report, "estimator", "n"):
        ax.errorbar(rows["n"], rows["bias"].abs(), 2 * rows["bias_se"].fillna(0), **style)
        negative = rows[rows["bias"] < 0]
        ax.plot(negative["n"], -negative["bias"], "o", color=style["color"], markerfacecolor="white", zorder=3)
    ax.set(xscale="log", yscale="log", xlabel="n", ylabel="|bias| ± 2 s.e. (hollow: negative)")
    ax.set_xticks(sorted(set(report["n"])), [f"{n:,}" for n in sorted(set(report["n"]))])
    ax.set_xticks([], minor=True)
    legend(ax)
    return ax
