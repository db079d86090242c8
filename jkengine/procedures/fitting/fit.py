"""The decision that fixed rows give, judged on those same rows."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine._types import Decision, DecisionVector, Floats
from jkengine.engine.assurance import weakest
from jkengine.engine.settings import Settings
from jkengine.engine.solve import Solutions
from jkengine.estimators.shape import Shape
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.fitting.refits import SHRINK, Refits, around, whole_optimism
from jkengine.procedures.fitting.result import Fitted
from jkengine.solvers.batch import where_proven

_LEAST_SHARE, _MOST_SHARE, _FULL_SKEW = 0.65, 1.25, 0.2
"""The bound is a share of a quantile that is twice the gap's in a large sample. The share rises with the square of the
objective's skewness over the root of the rows, until that reaches the last number. docs/fixed-data.md measures it."""
_LEAST_SHARE_IN_BLOCKS = 0.85
"""Blocks cut off long memory, such as that of volatility, and so show too little noise."""
_GAP_ORDERS = (0.25, 1.0)
_ROUNDING = 1e-12
_VALUES_AT_ONCE = 2**15


class _Errors(NamedTuple):
    """For each resample, as losses."""

    solved: Solutions
    regret: Floats
    """Of its solution on all the rows."""
    gap: Floats
    """Of the rows' solution on it."""
    noise: Floats
    """In that solution's objective."""

    @property
    def excess(self) -> Floats:
        """The optimism of its solution, without the noise that every decision shares."""
        return self.regret + self.gap


def _resampled(model: Model, x: DecisionVector, refits: Refits) -> Floats:
    """The loss of x on each resample."""
    valuation = model.require_valuation("fit")
    return model.sign * valuation.on_resamples(x, refits.rows, (picks for _, picks in refits.picks()))


def _losses(model: Model, xs: Floats, refits: Refits) -> Floats:
    """Of each decision on all the rows; infinite if it has no recourse in one, or is ruined."""
    step, valuation = max(1, _VALUES_AT_ONCE // len(refits.rows)), model.require_valuation("fit")
    values = [valuation.on_rows(xs[start : start + step], refits.rows) for start in range(0, len(xs), step)]
    losses = model.sign * np.concatenate(values)
    return np.where(np.isfinite(losses), losses, math.inf)


def _errors(model: Model, own: Solutions, refits: Refits) -> _Errors:
    solved, least = refits.solve(model), model.sign * float(own.value[0])
    losses = _resampled(model, own.x[0, ...], refits)
    regret = _losses(model, solved.x, refits) - least
    gap = losses - model.sign * solved.value + where_proven(solved.certificate)
    return _Errors(solved, np.maximum(regret, 0), np.maximum(gap, 0), losses - least)


def _smaller_errors(model: Model, own: Solutions, refits: Refits) -> tuple[float, float]:
    """Their mean regret and excess; NaN where so few rows give no solution."""
    try:
        errors = _errors(model, own, refits.smaller())
    except InputError:
        return math.nan, math.nan
    return float(errors.regret.mean()), float(errors.excess.mean())


def _bound(excess: Floats, shape: Shape, block: int, confidence: float) -> float:
    skew = min(abs(shape.skewness) / math.sqrt(shape.size) / _FULL_SKEW, 1)
    least = _LEAST_SHARE if block == 1 else _LEAST_SHARE_IN_BLOCKS
    share = least + (_MOST_SHARE - least) * skew**2
    return share * float(np.quantile(excess, confidence, method="higher"))


def _more_rows(regret: float, smaller_regret: float, rows: int) -> int:
    """To one digit. The gap falls as a power of the rows, which is 1 at a smooth optimum."""
    order = math.log(smaller_regret / regret, SHRINK) if regret > 0 and 0 < smaller_regret < math.inf else 1.0
    return int(float(f"{rows * (2 ** (1 / np.clip(order, *_GAP_ORDERS)) - 1):.1g}"))


def _stability(model: Model, x: DecisionVector, resampled: Floats, confidence: float) -> Any:
    import pandas as pd

    visible = model.decisions.visible(resampled).reshape(len(resampled), -1)
    low, high = np.quantile(visible, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    own = model.decisions.named(x)
    is_held = np.abs(visible) > math.sqrt(_ROUNDING) * np.abs(visible).max(axis=0)
    columns = {"x": list(own.values()), "stderr": visible.std(axis=0, ddof=1), "low": low, "high": high}
    return pd.DataFrame({"name": list(own), **columns, "held": is_held.mean(axis=0)})


def _against(
    model: Model, rival: DecisionVector, x: DecisionVector, errors: _Errors, optimism: float, refits: Refits,
    confidence: float,
) -> tuple[float, tuple[float, float]]:  # fmt: skip
    """The true lead of x, with an interval."""
    if np.allclose(
        model.decisions.visible(rival), model.decisions.visible(x), rtol=math.sqrt(_ROUNDING), atol=_ROUNDING
    ):
        return 0.0, (0.0, 0.0)
    rival = model.require_valuation("fit").retuned(rival, refits.rows)
    theirs, own = _losses(model, np.array([rival, x]), refits)
    if math.isinf(theirs):
        raise InputError("The rival has no recourse, or is ruined, in one of the rows.")
    lead, shape = theirs - own - optimism, Shape(len(refits.rows))
    if model.is_expectation:
        shape = Shape.of(model.sign * (model.values(rival, refits.rows) - model.values(x, refits.rows)))
    lead_errors = _resampled(model, rival, refits) - errors.noise + errors.excess
    return lead, around(lead, lead_errors[np.isfinite(lead_errors)], optimism, shape, confidence)


def _doubts(model: Model, own: Solutions, errors: _Errors, is_settled: bool) -> list[str]:
    doubts = [*own.warnings, *errors.solved.warnings]
    if failures := int(np.isinf(errors.regret).sum()):
        doubts.append(
            f"The solutions of {failures:,} of {len(errors.regret):,} resamples have no recourse, or are ruined, in "
            "a row that they lacked. This decision may fail so in a new scenario. The estimates leave that out."
        )
    if is_settled:
        doubts.append(
            "Every resample gives the same decision, so the bound has no width. It cannot know of a rarer event."
        )
    if not model.is_expectation:
        doubts.append("The bound's coverage has been measured only for objectives that are expectations or risks.")
    doubts += [
        f"The constraint {label} binds, and rests on the rows' own means. It is taken as known, and may fail in truth."
        for label in model.decisions.estimated(own.x)
    ]
    return doubts


@with_shared_arguments
def fit(
    problem: ProblemFront,
    data: ArrayLike | None = None,
    *,
    block: int | str = "auto",
    rival: Decision = None,
    resamples: int = 500,
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Fitted:
    """Fit a decision on fixed rows, and say how good it is under the unknown distribution behind them.

    The problem is solved again on resamples of the rows. How much worse those solutions are on all the rows
    imitates how much worse this one is in truth.

    Parameters
    ----------
    problem : Portfolio, Problem, TwoStageLP or another model
        Gives the objective and the constraints.
    {data}
    {block}
    rival : array_like, dict, Series or 'equal', optional
        A decision to compare with, which was not fitted on the rows. For a portfolio it is by default what is held
        now, or else equal weights, if those are feasible.
    resamples : int
        Their number. Half as many again are solved at a quarter of the size.
    confidence : float
        Of the one-sided bound on the gap, and of the two-sided intervals.
    {seed}
    {engine}

    Returns
    -------
    Fitted
        The decision ``x`` and its ``in_sample_value``; the ``value`` that it will deliver, with an ``interval``; its
        true ``gap``, with the bound ``upper``; the ``stability`` of each variable; the ``more_rows`` that would halve
        the gap; and its ``advantage`` over the rival.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> rows = jk.Normal([0.01, 0.008, 0.005], 0.002 * np.eye(3)).sample(240)
    >>> result = jk.fit(jk.Portfolio.from_returns(rows, utility=jk.CRRA(5)))
    >>> result.value < result.in_sample_value and 0 < result.gap < result.upper
    True
    """
    model, seed = model_of(problem), _checks.integer("seed", seed, 0)
    valuation, confidence = model.require_valuation("fit"), _checks.probability("confidence", confidence)
    rows, notes = model.scenarios.admit_rows(data)
    label, other = model.decisions.plain_rival() if rival is None else ("the rival", None)
    if rival is not None:
        other, rival_notes = model.decisions.admit("rival", rival)
        notes += rival_notes
    refits = Refits.of(rows, resamples, seed, Settings.of(backend, dtype, max_memory, progress))
    own = refits.on_all_rows(model)
    x, in_sample = own.x[0, ...], float(own.value[0])
    refits, blocks = refits.in_blocks(block, model, own)

    errors = _errors(model, own, refits)
    is_finite = np.isfinite(errors.regret)
    excess = float(errors.excess[is_finite].mean()) if is_finite.any() else math.inf
    smaller_regret, smaller_excess = _smaller_errors(model, own, refits)
    # The noise has mean zero, unless the objective is nonlinear in the rows.
    optimism = excess * whole_optimism(excess, smaller_excess) - (0 if model.is_expectation else errors.noise.mean())
    shape = Shape.of(model.values(x, rows)) if model.is_expectation else Shape(len(rows))
    value, upper = float(in_sample + model.sign * optimism), _bound(errors.excess, shape, blocks.length, confidence)
    lead = None if other is None else _against(model, other, x, errors, optimism, refits, confidence)
    rounding = _ROUNDING * abs(in_sample) + 2 * float(where_proven(errors.solved.certificate).max())
    is_settled = bool(errors.excess.max() <= rounding)
    points = valuation.basis_points(x, seed)
    points = None if points is None else points.for_unknown_law()
    return Fitted(
        x=model.decisions.visible(x),
        names=model.decisions.names_of(x),
        in_sample_value=in_sample,
        value=value,
        interval=around(value, errors.noise - np.where(is_finite, errors.excess, 0), optimism, shape, confidence),
        gap=excess / 2,
        upper=max(upper, excess / 2),
        gap_bp=None if points is None else points.estimate(excess / 2),
        upper_bp=None if points is None else points.bound(max(upper, excess / 2)),
        stability=_stability(model, x, errors.solved.x, confidence),
        more_rows=None if is_settled else _more_rows(float(errors.regret.mean()), smaller_regret, len(rows)),
        rival=label,
        advantage=None if lead is None else float(lead[0]),
        advantage_interval=None if lead is None else lead[1],
        certificate=float(own.certificate[0]),
        converged=bool(own.converged[0]),
        confidence=confidence,
        rows=len(rows),
        block=blocks.length,
        resamples=refits.count,
        seed=seed,
        assumptions=blocks.assumption + ", and the future is like them",
        guarantee=weakest(model, [own.guarantee, errors.solved.guarantee]),
        notes=(*notes, *blocks.notes, *model.decisions.remarks(own.x)),
        warnings=warn([*_doubts(model, own, errors, is_settled), *blocks.doubts, *refits.doubts]),
        _bp_meaning="" if points is None else points.meaning,
    )
