"""A sweep's report as one HTML page that needs no other file."""

import base64
import html
import io
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

from jkengine.estimators.formulas import Adaptive
from jkengine.plots import _sweeps
from jkengine.plots._html import new_axes
from jkengine.sweeps.measures import varying_axes

_MOST_PANELS = 12
_MOST_BARS = 60
_STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:92rem;margin:2rem auto;padding:0 1rem;color:#222}
table{border-collapse:collapse;font-size:13px}td,th{padding:.2rem .6rem;text-align:right;border-bottom:1px solid #ddd;
white-space:nowrap}small{color:#777}img{max-width:100%;width:44rem;vertical-align:top}.wide{overflow-x:auto}
pre{white-space:pre-wrap}.warning{background:#fff3e0;padding:.5rem}"""
SHOWN = ("coverage", "width", "mean", "bias", "sampling_error", "mse", "mse_plus", "mse_minus", "pr_below")


def _image(draw: Callable[..., Any], table: Any, title: str, height: float = 3.8) -> str:
    ax, picture = draw(table, ax=new_axes(height)), io.BytesIO()
    ax.set_title(title, fontsize="medium")
    ax.figure.savefig(picture, format="png", dpi=120)
    return (
        f'<img alt="{html.escape(title)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def _panels(draw: Callable[..., Any], table: Any, *together: str) -> Iterator[str]:
    """One picture for each setting of the axes that are not drawn ``together``."""
    names = varying_axes(table, *together)
    groups = [rows for _, rows in table.groupby(names, sort=False, dropna=False)] if names else [table]
    for rows in groups[:_MOST_PANELS]:
        yield _image(draw, rows, _sweeps.cell_label(rows.iloc[0], names))
    if len(groups) > _MOST_PANELS:
        yield f"<p>The first {_MOST_PANELS} of {len(groups)} panels.</p>"


def _table(report: Any) -> str:
    labels = [*varying_axes(report), "estimator", "repetitions"]
    shown = [name for name in SHOWN if report[name].notna().any()]
    rows = ["".join(f"<th>{html.escape(name)}</th>" for name in labels + shown)]
    for _, row in report.iterrows():
        cells = [html.escape(str(row[name])) for name in labels]
        cells += [
            f"{row[name]:.{7 if name == 'mean' else 3}g} <small>±{row[name + '_se']:.1g}</small>" for name in shown
        ]
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    return '<div class="wide"><table>' + "".join(f"<tr>{row}</tr>" for row in rows) + "</table></div>"


def report_page(sweep: Any, report: Any, truth: float | None) -> str:
    title = html.escape(f"Sweep of {sweep.spec['source']}")
    body = [f"<h1>{title}</h1>", *(f'<p class="warning">{html.escape(text)}</p>' for text in sweep.warnings)]
    body += [
        "<h2>Measures</h2><p>Each with its Monte Carlo standard error. Width and coverage are of the raw bound.</p>",
        _table(report),
    ]
    if report["bias"].notna().any():
        bars = report.head(_MOST_BARS)
        body += ["<h2>Where the width comes from</h2>", _image(_sweeps.width_split, bars, "", 1.4 + 0.27 * len(bars))]
        curves = sweep.coverage(list(report["estimator"].unique()), truth=truth)
        body += ["<h2>Coverage</h2>", *_panels(_sweeps.coverage_curves, curves)]
        if report["n"].nunique() > 1:
            body += ["<h2>Bias against n</h2>", *_panels(_sweeps.bias_by_n, report, "n")]
        family = [
            "naive",
            *(Adaptive(family, gamma) for family in (1, 2, 3) for gamma in (1, 2, 3, 5)),
            Adaptive(1, math.inf),
        ]
        body += [
            "<h2>Mean squared error against γ</h2>",
            *_panels(_sweeps.measure_by_gamma, sweep.report(family, truth=truth), "k"),
        ]
    body += ["<h2>Spec</h2>", f"<pre>{html.escape(json.dumps(sweep.spec, ensure_ascii=False))}</pre>"]
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    return head + "".join(body) + "</html>"
