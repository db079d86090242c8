"""One result as a page for someone who did not run it: the answer, a picture, the decision and the assumptions."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import PercentFormatter

from jkengine._errors import InputError
from jkengine._files import write_whole
from jkengine._results import Result, answer_of, view_of, wording_of
from jkengine.plots import _html, _single
from jkengine.plots._decisions import MOST_DECISIONS, comparison, information
from jkengine.plots._frontier import frontier
from jkengine.plots._policies import fan
from jkengine.plots._style import COLOURS, axes, gap_axis, legend, short
from jkengine.procedures.bounds import Gap
from jkengine.procedures.certification.verdict import Verdict
from jkengine.procedures.choosing.result import Comparison, decision_rows
from jkengine.procedures.fitting.frontier import Frontier
from jkengine.procedures.fitting.result import Fitted
from jkengine.procedures.from_data import DataGap
from jkengine.procedures.information_result import Information

_MOST_BARS, _MOST_POINTS = 25, 7
_NEGLIGIBLE_WEIGHT = 5e-4
_PAGE_WIDTH, _PATHS, _MOST_FANS = 52, 500, 6
_SHOWN_ABOVE = ("decision", "first stage", "candidate", "better decision", "assumes")
_GAP_MEANING = "The gap is how much better the best possible decision would do than this one."
_MODEL_IS_TRUE = "The scenarios come from the model that was chosen. Errors in that model are not counted."


class _Answer(NamedTuple):
    title: str
    ax: Any
    decision: str
    """A table."""
    assumptions: list[str]


def _decisions(result: Result, columns: dict[str, dict[str, float]]) -> str:
    """Side by side, without the variables that are zero in all."""
    names = [name for name in next(iter(columns.values())) if any(one[name] for one in columns.values())]
    each = wording_of(result).variable
    return _html.table(["", *columns], ([name, *(each(one[name]) for one in columns.values())] for name in names))


def _on_a_line(result: Result, ends: tuple[float, float], estimate: float, tolerance: float | None = None) -> Any:
    ax = axes(_html.new_axes(1.9))
    high = ends[1] if math.isfinite(ends[1]) else 2 * max(estimate, ends[0], tolerance or 0)
    scale, unit = gap_axis(result, max(high, tolerance or 0))
    band = {"linewidth": 10, "alpha": 0.35, "solid_capstyle": "butt"}
    ax.plot([scale(ends[0]), scale(high)], [0, 0], color=COLOURS[0], label="where the gap lies", **band)  # type: ignore[arg-type]
    ax.plot(scale(max(estimate, 0)), 0, "o", color=COLOURS[0], label="estimate")
    if tolerance is not None:
        ax.axvline(scale(tolerance), color=COLOURS[1], label="tolerance")
    ax.set(yticks=[], xlabel="gap" + unit, xlim=(0, 1.1 * scale(max(high, tolerance or 0)) or 1))
    legend(ax)
    return ax


def _fans(policy: Any) -> list[str]:
    if policy is None:
        return []
    paths = policy.simulate(_PATHS)
    names = paths.attrs["states"][:_MOST_FANS]
    pictures = [_html.image(fan(paths, name, ax=_html.new_axes(2.8)).figure, f"{name} by stage") for name in names]
    return [_html.element("p", f"That is the first stage. These are its states along {_PATHS} new paths."), *pictures]


def _of_gap(result: Gap) -> _Answer:
    assumptions = [_GAP_MEANING, _MODEL_IS_TRUE]
    if result.upper != result.naive_upper:
        proven = wording_of(result).gap(result.naive_upper, side=1)
        assumptions.append(f"The bound is corrected for bias, which is a heuristic. The proven bound is {proven}.")
    return _Answer(
        "How far from optimal is this decision?",
        _single.result(result, ax=_html.new_axes()),
        _decisions(result, {"decision": result.candidate}),
        assumptions,
    )


def _of_data_gap(result: DataGap) -> _Answer:
    return _Answer(
        "How far from optimal is this decision?",
        _on_a_line(result, result.interval, result.estimate),
        _decisions(result, {"decision": result.candidate}),
        [_GAP_MEANING],
    )


def _of_verdict(result: Verdict) -> _Answer:
    columns = {"decision": result.candidate}
    if result.better is not None:
        columns["a better one"] = dict(zip(result.candidate, np.ravel(result.better).tolist(), strict=True))
    return _Answer(
        "Is this decision good enough?",
        _on_a_line(result, (result.lower, result.upper), result.estimate, result.tolerance),
        _decisions(result, columns),
        [_GAP_MEANING, _MODEL_IS_TRUE],
    )


def _of_fit(result: Fitted) -> _Answer:
    words = wording_of(result)
    table = result.stability.assign(rival=0.0 if result.rival_x is None else np.ravel(result.rival_x))
    moving = table[table["held"] + table["x"].abs() + table["rival"].abs() > 0]
    rival = [] if result.rival is None else [result.rival]
    bars = moving.loc[moving["x"].abs().add(moving["stderr"]).nlargest(_MOST_BARS).index]
    ax, places = axes(_html.new_axes(1.3 + 0.25 * len(bars))), np.arange(len(bars))
    ax.barh(places, bars["x"], color=COLOURS[0], alpha=0.6, label="fitted")
    ax.hlines(
        places,
        bars["low"],
        bars["high"],
        color="black",
        linewidth=1,
        label=f"{100 * result.confidence:g}% of resamples",
    )
    ax.set_yticks(places, [short(name) for name in bars["name"]])
    ax.invert_yaxis()
    ax.set_title("The decision, and how much it would change with other data", fontsize="medium")
    if words.has_weights:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    legend(ax)
    lines = (
        [
            one["name"],
            *(words.variable(one[column], one["stderr"]) for column in ("x", "low", "high")),
            f"{one['held']:.0%}",
            *(words.variable(one["rival"]) for _ in rival),
        ]
        for _, one in moving.iterrows()
    )
    decision = _html.table(["", "fitted", "from", "to", "held in", *rival], lines)
    meaning = (
        f"“From” and “to” span {100 * result.confidence:g}% of the fits on resampled rows. “Held in” is the share of "
        "those in which it is not zero."
    )
    parts = [decision, _html.element("small", meaning)]
    if result.limits:
        parts += [_html.element("h2", "Limits"), _html.bullets(result.limits)]
    if result.yearly is not None and result.dates is not None:
        years = result.yearly.rename({"all": "a year, on average"}).iloc[::-1]
        headings = [
            "",
            "return",
            "volatility",
            *(f"{name}: {kind}" for name in rival for kind in ("return", "volatility")),
        ]
        cells = ([year, *("" if math.isnan(one) else f"{one:.1%}" for one in row)] for year, row in years.iterrows())
        caution = (
            f"The rows run from {result.dates[0]} to {result.dates[1]}. The portfolio was fitted on them, so they "
            "flatter it. Its weights are restored every period, at no cost. The first and last years may be partial."
        )
        parts += [_html.element("h2", "By the year"), _html.element("p", caution), _html.table(headings, cells)]
    return _Answer("How good is the fitted decision?", ax, "".join(parts), [_GAP_MEANING])


def _of_frontier(result: Frontier) -> _Answer:
    table = result.table
    shown = np.unique(np.linspace(0, len(table) - 1, _MOST_POINTS).round().astype(int))
    weights = result.weights.iloc[shown].T
    headings = ["return in sample", *(f"{value:.2%}" for value in table["promised_return"].iloc[shown])]
    if result.candidate is not None:
        headings.append("yours")
        weights["yours"] = list(result.candidate.values())
    lines = (
        [name, *(f"{weight:.1%}" if abs(weight) > _NEGLIGIBLE_WEIGHT else "" for weight in row)]
        for name, row in weights.iterrows()
        if row.abs().max() > _NEGLIGIBLE_WEIGHT
    )
    return _Answer(
        "What will the efficient frontier deliver?",
        frontier(result, ax=_html.new_axes(5)),
        _html.table(headings, lines),
        ["A fitted portfolio looks better on its own rows than it is. Resampling the rows shows by how much."],
    )


def _of_comparison(result: Comparison) -> _Answer:
    shown = min(len(result.table), MOST_DECISIONS)
    return _Answer(
        "Which of these decisions is best?",
        comparison(result, ax=_html.new_axes(1.3 + 0.3 * shown)),
        _html.table([], decision_rows(result, len(result.table)), "words"),
        ["Each decision is measured against the best of these, which may itself be far from optimal."],
    )


def _of_information(result: Information) -> _Answer:
    plans = {"stochastic solution": result.x, "plan for the mean": result.mean_value_x}
    return _Answer(
        "Was the stochastic model worth it?",
        information(result, ax=_html.new_axes(2.2)),
        _decisions(
            result,
            {name: dict(zip(result.names, x.ravel(), strict=True)) for name, x in plans.items() if x is not None},
        ),
        [_MODEL_IS_TRUE, "If several plans are best for the mean scenario, the VSS is that of the one shown."],
    )


_ANSWERS: dict[type, Any] = {
    Gap: _of_gap,
    DataGap: _of_data_gap,
    Verdict: _of_verdict,
    Fitted: _of_fit,
    Frontier: _of_frontier,
    Comparison: _of_comparison,
    Information: _of_information,
}


def page(result: Result, path: str | os.PathLike[str], *, remarks: tuple[str, ...] = ()) -> Path:
    """Write a result as one HTML page that needs no other file, for someone who did not run it.

    Parameters
    ----------
    result : result
        Of ``gap``, ``gap_from_data``, ``certify``, ``fit``, ``frontier``, ``compare`` or ``value_of_information``.
    path : path
        Where the page goes.
    remarks : tuple of str
        More lines for its assumptions, such as where the data came from.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> jk.plots.page(jk.gap(jk.examples.etf14(), "equal", n=120), "gap.html").name
    'gap.html'
    """
    target = Path(path).expanduser()
    if target.suffix.lower() not in ("", ".html", ".htm"):
        raise InputError(f"A page is HTML, so its name must end in .html, not {target.name}.")
    write_whole(target, page_text(result, remarks).encode())
    return target


def page_text(result: Result, remarks: tuple[str, ...]) -> str:
    if type(result) not in _ANSWERS:
        raise InputError(
            "page takes a result of gap, gap_from_data, certify, fit, frontier, compare or value_of_information, not "
            f"{type(result).__name__}."
        )
    answer, lines = _ANSWERS[type(result)](result), (remarks,) if isinstance(remarks, str) else remarks
    sentence, words, rows = answer_of(result), wording_of(result), view_of(result)[1]
    assumed = [text[0].upper() + text[1:] + "." for label, text in rows if label == "assumes"]
    assumed = [words.explanation, *answer.assumptions, *assumed, *lines, *getattr(result, "notes", ())]
    if isinstance(result, Comparison):
        rows = [] if result.exact else rows[-2:]
    details = [row for row in rows if row[0] not in _SHOWN_ABOVE and not row[0].startswith(" ")]
    body = [
        _html.element("p", sentence, "answer"),
        *(_html.element("p", f"Warning: {doubt}", "warning") for doubt in getattr(result, "warnings", ())),
        _html.image(answer.ax.figure, sentence),
        _html.element(
            "h2", "The decisions" if isinstance(result, Comparison | Information | Frontier) else "The decision"
        ),
        answer.decision,
        *_fans(getattr(result, "policy", None)),
        _html.element("h2", "Assumptions"),
        _html.bullets(filter(None, assumed)),
    ]
    if details:
        body += [_html.element("h2", "Details"), _html.table([], details, "words")]
    return _html.document(answer.title, body, _PAGE_WIDTH)
