"""A sweep's report as one page: what was found, the plots, and then every number."""

import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jkengine.estimators.formulas import Adaptive
from jkengine.plots import _html, _sweeps
from jkengine.sweeps.measures import varying_axes

SHOWN = ("coverage", "width", "mean", "bias", "sampling_error", "mse", "mse_plus", "mse_minus", "pr_below")
_SHARES = ("coverage", "pr_below")
_MOST_PANELS, _MOST_BARS = 12, 60
_PANEL_SIZE, _PAGE_WIDTH = (3.0, 5.2), 92
_UNSEEN_RUNS = 3
"""What never happened in R runs has a chance below 3/R, with 95% confidence."""
_FAMILIES = [
    "naive",
    *(Adaptive(family, gamma) for family in (1, 2, 3) for gamma in (1, 2, 3, 5)),
    Adaptive(1, math.inf),
]


def with_error(value: float, error: float) -> str:
    """The error to one digit, or two if the first is 1 or 2; and the value to the same place."""
    if not (math.isfinite(value) and error > 0):
        return f"{value:.4g}"
    place = math.floor(math.log10(error / 3))
    leading = math.floor(math.log10(max(abs(value), error)))
    if -4 <= leading < 6:
        return " ± ".join(f"{round(one, -place) + 0.0:.{max(-place, 0)}f}" for one in (value, error))
    return f"({with_error(value / 10**leading, error / 10**leading)})e{leading}"


def share_with_error(share: float, error: float, runs: int) -> str:
    """Where all runs agree there is no standard error, but there is a bound."""
    if share not in (0, 1):
        return with_error(share, error)
    unseen, digits = min(_UNSEEN_RUNS / runs, 1), max(2, math.ceil(math.log10(runs)))
    return f"all (≥ {1 - unseen:.{digits}f})" if share else f"none (≤ {unseen:.{digits}f})"


def _measure(row: Any, name: str) -> str:
    value, error = row[name], row[name + "_se"]
    return share_with_error(value, error, row["repetitions"]) if name in _SHARES else with_error(value, error)


def findings(report: Any, confidence: float) -> Iterator[str]:
    """An estimator falls short in a cell where its coverage is over two standard errors below the nominal one."""
    known, names = report[report["coverage"].notna()], varying_axes(report)
    if known.empty:
        yield "The truth is not known, so bias and coverage cannot be measured. Give it with --truth."
        return
    margin = 2 * np.sqrt(confidence * (1 - confidence) / known["repetitions"])
    known = known.assign(is_short=known["coverage"] < confidence - margin)
    for estimator, rows in known.groupby("estimator", sort=False):
        worst = rows.loc[rows["coverage"].idxmin()]
        where = (
            " at " + ", ".join(f"{name} = {worst[name]}" for name in names) if names and worst["coverage"] < 1 else ""
        )
        verdict = (
            f"covers too little in {rows['is_short'].sum()} of {len(rows)} settings"
            if rows["is_short"].any()
            else "covers"
        )
        least = _measure(worst, "coverage")
        lowest = "Its bound held in every run" if worst["coverage"] == 1 else f"Its lowest coverage is {least}{where}"
        yield f"{estimator} {verdict}. {lowest}, against a nominal {confidence:g}."
    if known["estimator"].nunique() > 1:
        for measure, rows, claim in (
            ("width", known[~known["is_short"]], "The narrowest bound that covers"),
            ("mse", known, "The least mean squared error"),
        ):
            ordered = rows.sort_values(measure, kind="stable")
            winners = (ordered.drop_duplicates(names) if names else ordered.head(1))["estimator"].value_counts()
            if len(winners):
                wins = (f"{name}, in {count} setting{'s' if count > 1 else ''}" for name, count in winners.items())
                yield f"{claim}: {'; '.join(wins)}."


def _panels(heading: str, draw: Callable[..., Any], table: Any, *together: str) -> Iterator[str]:
    """One small picture for each setting of the axes that are not drawn ``together``."""
    names = varying_axes(table, *together)
    groups = [rows for _, rows in table.groupby(names, sort=False, dropna=False)] if names else [table]
    yield _html.element("h2", heading) + "<div class=panels>"
    for rows in groups[:_MOST_PANELS]:
        ax, title = draw(rows, ax=_html.new_axes(*_PANEL_SIZE)), _sweeps.cell_label(rows.iloc[0], names)
        ax.set_title(title, fontsize="medium")
        yield _html.image(ax.figure, f"{heading} {title}")
    yield "</div>"
    if len(groups) > _MOST_PANELS:
        yield _html.element("p", f"The first {_MOST_PANELS} of {len(groups)} panels.")


def _plots(sweep: Any, report: Any, truth: float | None) -> Iterator[str]:
    yield from _panels(
        "Coverage", _sweeps.coverage_curves, sweep.coverage(list(report["estimator"].unique()), truth=truth)
    )
    if report["n"].nunique() > 1:
        yield from _panels("Bias against n", _sweeps.bias_by_n, report, "n")
    yield from _panels(
        "Mean squared error against γ", _sweeps.measure_by_gamma, sweep.report(_FAMILIES, truth=truth), "k"
    )
    bars, heading = report.head(_MOST_BARS), "Where the width comes from"
    ax = _sweeps.width_split(bars, ax=_html.new_axes(1.4 + 0.22 * len(bars)))
    yield _html.element("h2", heading) + _html.image(ax.figure, heading)


def report_page(sweep: Any, report: Any, truth: float | None, confidence: float | None = None) -> str:
    labels = [*varying_axes(report), "estimator", "repetitions"]
    shown = [name for name in SHOWN if report[name].notna().any()]
    rows = ([*row[labels], *(_measure(row, name) for name in shown)] for _, row in report.iterrows())
    body = [
        *(_html.element("p", text, "warning") for text in sweep.warnings),
        _html.element("h2", "Findings"),
        _html.bullets(findings(report, confidence or sweep.spec.get("confidence", 0.95))),
        *(_plots(sweep, report, truth) if report["bias"].notna().any() else ()),
        _html.element("h2", "Measures"),
        _html.element("p", "Each with its Monte Carlo standard error. Width and coverage are of the raw bound."),
        _html.table(labels + shown, rows),
        _html.element("h2", "Spec"),
        _html.element("pre", json.dumps(sweep.spec, ensure_ascii=False)),
    ]
    return _html.document(f"Sweep of {sweep.spec['source']}", body, _PAGE_WIDTH)
