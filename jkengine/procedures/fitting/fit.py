"""The decision that fixed rows give, judged on those same rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import Infeasible, InputError, NoValue, Unbounded, warn
from jkengine._types import Decision, DecisionVector, Floats
from jkengine.compute.cluster import cluster_for
from jkengine.engine.assurance import weakest
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.few_rows import lacks_tail
from jkengine.procedures.fitting.crash import Crash, effects_on_lag
from jkengine.procedures.fitting.delivery import Delivery, rests_on_variances
from jkengine.procedures.fitting.doubts import AS_BEFORE, perfect_fit_doubts, tail_doubts
from jkengine.procedures.fitting.estimated_limits import allowance, rests_on
from jkengine.procedures.fitting.held_out import Folds, HeldOut, held_out_losses
from jkengine.procedures.fitting.refits import SHRINK, Refits, whole_optimism
from jkengine.procedures.fitting.result import FITTED_RIVAL, Fitted
from jkengine.procedures.gap_result import gap_fields
from jkengine.solvers.batch import where_proven

_GAP_ORDERS = (0.25, 1.0)
_ROUNDING = 1e-12
_VALUES_AT_ONCE = 2**15
_LIKE_A_FIT = 0.5
"""In estimated gaps. Even the true optimum lies about one of them behind on the rows, so a nearer rival saw them."""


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
    except (NoValue, Infeasible, Unbounded):
        return math.nan, math.nan
    return float(errors.regret.mean()), float(errors.excess.mean())


def _held_out(model: Model, x: DecisionVector, solves: Sequence[Solutions], folds: Folds, rounding: float) -> HeldOut:
    """``solves`` are those of the folds and of the resamples."""
    own, held = model.sign * model.values(x, folds.rows), held_out_losses(model, folds, solves[0])
    solutions = map(model.decisions.visible, (x, solves[0].x, solves[1].x))
    return HeldOut.of(own, held, rounding, lambda: folds.overshoots(*solutions))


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
    model: Model, rival: DecisionVector, x: DecisionVector, errors: _Errors, delivery: Delivery, refits: Refits
) -> tuple[float, tuple[float, float]]:
    """The true lead of x, with an interval."""
    if np.allclose(
        model.decisions.visible(rival), model.decisions.visible(x), rtol=math.sqrt(_ROUNDING), atol=_ROUNDING
    ):
        return 0.0, (0.0, 0.0)
    rival = model.require_valuation("fit").retuned(rival, refits.rows)
    theirs, own = _losses(model, np.array([rival, x]), refits)
    if math.isinf(theirs):
        raise InputError("The rival has no recourse, or is ruined, in one of the rows.")
    lag_errors = errors.noise - errors.excess - _resampled(model, rival, refits)
    held = delivery.held and delivery.held.less(model.sign * model.values(rival, refits.rows))
    crashes = effects_on_lag(model, refits.rows, x, rival)
    lag = delivery._replace(
        in_sample=own - theirs, errors=lag_errors[np.isfinite(lag_errors)], held=held, crashes=crashes
    )
    low, high = lag.interval(refits)
    return -lag.estimate, (-high, -low)


def _doubts(model: Model, own: Solutions, errors: _Errors, is_settled: bool) -> list[str]:
    doubts = [*own.warnings, *errors.solved.warnings]
    if failures := int(np.isinf(errors.regret).sum()):
        doubts.append(
            f"The solutions of {failures:,} of {len(errors.regret):,} resamples have no recourse, or are ruined, in "
            "a row that they lacked. This decision may fail so in a new scenario. The estimates leave that out."
        )
    if is_settled:
        doubts.append(
            "Every resample gives the same decision, so the bound on its gap is 0. That does not allow for losses "
            "rarer than any in your rows."
        )
    if not model.is_expectation:
        doubts.append("The bound's coverage has been measured only for objectives that are expectations or risks.")
    doubts += [
        f"The constraint {label} is met exactly at the rows' mean returns, which are estimates. Out of sample, "
        "the decision may break it."
        for label in model.decisions.estimated(own.x)
    ]
    return doubts


class _Judgement(NamedTuple):
    errors: _Errors
    delivery: Delivery
    gap: float
    upper: float
    more_rows: int | None
    guarantees: list[str]
    doubts: list[str]


def _judge(model: Model, own: Solutions, refits: Refits, confidence: float) -> _Judgement:
    """``own`` is the solution on all the rows."""
    x, in_sample, rows = own.x[0, ...], model.sign * float(own.value[0]), refits.rows
    errors, (smaller_regret, smaller_excess) = _errors(model, own, refits), _smaller_errors(model, own, refits)
    rounding = _ROUNDING * abs(in_sample) + 2 * float(where_proven(errors.solved.certificate).max())
    is_finite = np.isfinite(errors.regret)
    excess = float(errors.excess[is_finite].mean()) if is_finite.any() else math.inf
    # The noise has mean zero, unless the objective is nonlinear in the rows.
    optimism = excess * whole_optimism(excess, smaller_excess) - (0 if model.is_expectation else errors.noise.mean())
    value_errors = errors.noise - np.where(is_finite, errors.excess, 0)
    delivery = Delivery(in_sample, float(optimism), value_errors, None, confidence)
    gap, upper = excess / 2, float(np.quantile(errors.excess, confidence, method="higher"))
    solves, perfect, doubts = [own, errors.solved], [], []
    if model.is_expectation:
        folds, crash = refits.folds(model.decisions.visible(x).size), Crash.of(model, x, rows)
        solves.append(by_fold := folds.solve(model, refits.settings))
        held = _held_out(model, x, [by_fold, errors.solved], folds, rounding)
        perfect = perfect_fit_doubts(model, held)
        doubts = [*by_fold.warnings, *tail_doubts(model, x, rows, held.own), *crash.doubts]
        on_variances = rests_on_variances(model.require_valuation("fit").measure, held.own)
        spells = refits.spell_factor if on_variances else refits.drift_factor
        delivery = delivery._replace(held=held, spell_factor=spells, crashes=[crash.effect])
        gap = held.checked(excess) / 2
        by_folds = held.bound(refits.is_dependent, confidence) * (folds.scarcity(confidence) if held.is_perfect else 1)
        upper = max(spells * max(upper, by_folds), crash.least_bound)
    upper += allowance(model, own, rows, confidence, refits.settings) if rests_on(model, rows) else 0.0
    upper, is_settled = max(upper, gap), bool(max(errors.excess.max(), upper) <= rounding)
    more_rows = None if is_settled else _more_rows(float(errors.regret.mean()), smaller_regret, len(rows))
    doubts = perfect + _doubts(model, own, errors, is_settled) + doubts
    return _Judgement(errors, delivery, gap, upper, more_rows, [one.guarantee for one in solves], doubts)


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
    workers: int | None = None,
    scheduler: Any = None,
) -> Fitted:
    """Fit a decision on fixed rows, and say how good it is under the unknown distribution behind them.

    The problem is solved again on resamples of the rows. How much worse those solutions are on all the rows
    imitates how much worse this one is in truth. Ten-fold cross-validation checks that, and takes over where the
    rows can be fitted almost perfectly.

    Parameters
    ----------
    problem : Portfolio, Problem, TwoStageLP or another model
        Gives the objective and the constraints.
    {data}
    {block}
    rival : array_like, dict, Series or 'equal', optional
        A decision to compare with, which was not fitted on the rows. For a portfolio it is by default equal
        weights, if those are feasible.
    resamples : int
        Their number. Half as many again are solved at a quarter of the size.
    confidence : float
        Of the one-sided bound on the gap, and of the two-sided intervals.
    {seed}
    {engine}
    {cluster}

    Returns
    -------
    Fitted
        The decision ``x`` and its ``in_sample_value``; the ``value`` that it will deliver, with an ``interval``; the
        cross-validated ``held_out_value``; its true ``gap``, with the bound ``upper``; the ``stability`` of each
        variable; the ``more_rows`` that would halve the gap; and its ``advantage`` over the rival.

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
    model, seed = model_of(problem).dated_by(data), _checks.integer("seed", seed, 0)
    model.require_one_decision("fit")
    model.require_valuation("fit")
    confidence = _checks.probability("confidence", confidence)
    rows, notes = model.scenarios.admit_rows(data)
    model = model if data is None else model.with_means_of(rows)
    label, other = model.decisions.plain_rival() if rival is None else ("the rival", None)
    if rival is not None:
        other, rival_notes = model.decisions.admit("rival", rival)
        notes += rival_notes
    with cluster_for(workers, scheduler) as cluster:
        refits = Refits.of(
            rows,
            resamples,
            seed,
            Settings.of(backend, dtype, max_memory, progress, cluster=cluster),
            2 * len(model.decisions.names),
        )
        own = refits.on_all_rows(model)
        x, in_sample = own.x[0, ...], float(own.value[0])
        refits, blocks = refits.in_blocks(block, model, own)
        errors, delivery, gap, upper, more_rows, guarantees, doubts = _judge(model, own, refits, confidence)
        lead = None if other is None else _against(model, other, x, errors, delivery, refits)
    if rival is not None and other is not None and lead != (0.0, (0.0, 0.0)):
        theirs, mine = _losses(model, np.array([other, x]), refits)
        if theirs - mine < _LIKE_A_FIT * gap:
            doubts.append(FITTED_RIVAL)
    is_valid = not (np.isinf(errors.solved.certificate).any() or model.solver.promise().is_void)
    upper, is_rough = upper if is_valid else math.inf, lacks_tail(model, rows, [x])
    low, high = sorted(model.sign * end for end in delivery.interval(refits))
    return Fitted(
        x=model.decisions.visible(x),
        names=model.decisions.names_of(x),
        in_sample_value=in_sample,
        value=model.sign * delivery.estimate,
        interval=(low, high),
        held_out_value=None if delivery.held is None else model.sign * float(delivery.held.held.mean()),
        **gap_fields(model, x, seed, gap, upper, is_law_known=False, is_rough=is_rough),
        upper=upper,
        stability=_stability(model, x, errors.solved.x, confidence),
        more_rows=more_rows,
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
        assumptions=blocks.assumption + AS_BEFORE,
        guarantee=weakest(model, guarantees),
        notes=(*notes, *blocks.notes, *delivery.notes(refits), *model.decisions.remarks(own.x)),
        warnings=warn([*doubts, *blocks.doubts, *refits.doubts]),
    )
