"""One result as a page for someone who did not run it: the answer, a picture, the decision and the assumptions."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jkengine._errors import InputError
from jkengine._results import Result, answer_of, show, view_of
from jkengine.plots import _html, _single
from jkengine.plots._decisions import MOST_DECISIONS, comparison, information
from jkengine.plots._frontier import frontier
from jkengine.plots._style import COLOURS, axes, short
from jkengine.procedures.bounds import Gap
from jkengine.procedures.certification.verdict import Verdict
from jkengine.procedures.choosing.result import Comparison
from jkengine.procedures.fitting.frontier import Frontier
from jkengine.procedures.fitting.result import Fitted
from jkengine.procedures.from_data import DataGap
from jkengine.procedures.information import Information

_MOST_BARS, _MOST_POINTS = 25, 7
_NEGLIGIBLE_WEIGHT = 5e-4
_PAGE_WIDTH = 52
_GAP_MEANING = "The gap is how much better the best possible decision would do than this one."
_MODEL_IS_TRUE = "The scenarios come from the model that was chosen. Errors in that model are not counted."


class _Answer(NamedTuple):
    title: str
    sentence: str
    ax: Any
    decision: str
    """A table."""
    assumptions: list[str]


def _sure(result: Any) -> str:
    return f"{100 * result.confidence:g}% confidence"


def _amount(value: float, basis_points: float | None) -> str:
    if basis_points is not None and math.isfinite(basis_points):
        return f"{max(basis_points, 0):.3g} basis points a period"
    return f"{max(value, 0):.3g}"


def _sentence(clause: str) -> str:
    return clause[0].upper() + clause[1:] + "."


def _decisions(columns: dict[str, dict[str, float]]) -> str:
    """Side by side, without the variables that are zero in all."""
    names = [name for name in next(iter(columns.values())) if any(one[name] for one in columns.values())]
    return _html.table(["", *columns], ([name, *(show(one[name]) for one in columns.values())] for name in names))


def _on_a_line(ends: tuple[float, float], estimate: float, tolerance: float | None = None) -> Any:
    ax = axes(_html.new_axes(1.9))
    high = ends[1] if math.isfinite(ends[1]) else 2 * max(estimate, ends[0], tolerance or 0)
    ax.plot(
        [ends[0], high],
        [0, 0],
        color=COLOURS[0],
        linewidth=10,
        alpha=0.35,
        solid_capstyle="butt",
        label="where the gap lies",
    )
    ax.plot(max(estimate, 0), 0, "o", color=COLOURS[0], label="estimate")
    if tolerance is not None:
        ax.axvline(tolerance, color=COLOURS[1], label="tolerance")
    ax.set(yticks=[], xlabel="gap", xlim=(0, 1.1 * max(high, tolerance or 0) or 1))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _of_gap(result: Gap) -> _Answer:
    most = _amount(result.upper, result.upper_bp)
    sentence = f"With {_sure(result)}, this decision is at most {most} from the best possible."
    corrected = (
        f"The bound is corrected for bias, which is a heuristic. The proven bound is {show(result.naive_upper)}."
    )
    return _Answer(
        "How far from optimal is this decision?",
        sentence,
        _single.result(result, ax=_html.new_axes()),
        _decisions({"decision": result.candidate}),
        [_GAP_MEANING, _MODEL_IS_TRUE, *[corrected] * (result.upper != result.naive_upper)],
    )


def _of_data_gap(result: DataGap) -> _Answer:
    return _Answer(
        "How far from optimal is this decision?",
        f"With {_sure(result)}, this decision is at most {_amount(result.upper, None)} from the best possible.",
        _on_a_line(result.interval, result.estimate),
        _decisions({"decision": result.candidate}),
        [_GAP_MEANING, _sentence(result.assumptions)],
    )


def _of_verdict(result: Verdict) -> _Answer:
    tolerance = _amount(result.tolerance, result.tolerance_bp)
    basis = "by an exact calculation" if result.exact else f"with {_sure(result)}"
    sentences = {
        "within": f"Yes: {basis}, this decision is within {tolerance} of the best possible.",
        "outside": f"No: {basis}, this decision is more than {tolerance} from the best possible.",
        "undecided": f"It is not settled whether this decision is within {tolerance} of the best possible.",
    }
    better = (
        {}
        if result.better is None
        else {"a better one": dict(zip(result.candidate, np.ravel(result.better).tolist(), strict=True))}
    )
    return _Answer(
        "Is this decision good enough?",
        sentences[result.verdict],
        _on_a_line((result.lower, result.upper), result.estimate, result.tolerance),
        _decisions({"decision": result.candidate, **better}),
        [_GAP_MEANING, _MODEL_IS_TRUE],
    )


def _of_fit(result: Fitted) -> _Answer:
    sentence = (
        f"The decision from these {result.rows:,} rows is about {_amount(result.gap, result.gap_bp)} from the best "
        f"possible, and at most {_amount(result.upper, result.upper_bp)} with {_sure(result)}."
    )
    if result.advantage_interval is not None:
        low, high = result.advantage_interval
        verdict = "It beats" if low > 0 else "It is worse than" if high < 0 else "The rows do not show that it beats"
        sentence += f" {verdict} {result.rival}."
    moving = result.stability[result.stability["held"] + result.stability["x"].abs() > 0]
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
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    lines = (
        [one["name"], *(show(one[column], 3) for column in ("x", "low", "high")), f"{one['held']:.0%}"]
        for _, one in moving.iterrows()
    )
    decision = _html.table(["", "fitted", "from", "to", "resamples that hold it"], lines)
    return _Answer(
        "How good is the fitted decision?", sentence, ax, decision, [_GAP_MEANING, _sentence(result.assumptions)]
    )


def _of_frontier(result: Frontier) -> _Answer:
    table, middle = result.table, result.table.iloc[len(result.table) // 2]
    sentence = (
        f"Halfway along the frontier, the sample promises {middle['promised_return']:.2%} a period, and that portfolio "
        f"can be expected to deliver {middle['delivered_return']:.2%}: from {middle['return_low']:.2%} to "
        f"{middle['return_high']:.2%} with {_sure(result)}."
    )
    if result.candidate is not None:
        sentence += " Your portfolio " + (
            "is not efficient." if result.distinguishable else "cannot be told from an efficient one."
        )
    shown = np.unique(np.linspace(0, len(table) - 1, _MOST_POINTS).round().astype(int))
    weights = result.weights.iloc[shown].T
    if result.candidate is not None:
        weights["yours"] = list(result.candidate.values())
    headings = ["promised return", *(f"{value:.2%}" for value in table["promised_return"].iloc[shown])]
    lines = (
        [name, *(f"{weight:.1%}" if abs(weight) > _NEGLIGIBLE_WEIGHT else "" for weight in row)]
        for name, row in weights.iterrows()
        if row.abs().max() > _NEGLIGIBLE_WEIGHT
    )
    return _Answer(
        "What will the efficient frontier deliver?",
        sentence,
        frontier(result, ax=_html.new_axes(5)),
        _html.table(headings + ["yours"] * (result.candidate is not None), lines),
        [
            "A fitted portfolio looks better on its own rows than it is. Resampling the rows shows by how much.",
            _sentence(result.assumptions),
        ],
    )


def _of_comparison(result: Comparison) -> _Answer:
    shown = min(len(result.table), MOST_DECISIONS)
    return _Answer(
        "Which of these decisions is best?",
        answer_of(result),
        comparison(result, ax=_html.new_axes(1.3 + 0.3 * shown)),
        "",
        ["Each decision is measured against the best of these, which may itself be far from optimal."],
    )


def _of_information(result: Information) -> _Answer:
    return _Answer(
        "Was the stochastic model worth it?",
        answer_of(result),
        information(result, ax=_html.new_axes(2.2)),
        "",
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
        Of ``gap``, ``gap_from_data``, ``certify``, ``fit`` or ``frontier``.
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
    if type(result) not in _ANSWERS:
        raise InputError(
            f"page takes a result of gap, gap_from_data, certify, fit or frontier, not {type(result).__name__}."
        )
    answer, lines = _ANSWERS[type(result)](result), (remarks,) if isinstance(remarks, str) else remarks
    body = [
        _html.element("p", answer.sentence, "answer"),
        *(_html.element("p", f"Warning: {doubt}", "warning") for doubt in getattr(result, "warnings", ())),
        _html.image(answer.ax.figure, answer.sentence),
        _html.element("h2", "The weights" if isinstance(result, Frontier) else "The decision") * bool(answer.decision),
        answer.decision,
        _html.element("h2", "Assumptions"),
        _html.bullets([*answer.assumptions, *lines, *getattr(result, "notes", ())]),
        _html.element("h2", "Details"),
        _html.table([], view_of(result)[1], "words"),
    ]
    target = Path(path).expanduser()
    target.write_text(_html.document(answer.title, body, _PAGE_WIDTH), encoding="utf-8")
    return target
