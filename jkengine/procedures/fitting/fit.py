"""The decision that fixed rows give, judged on those same rows."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import warn
from jkengine._types import Decision, DecisionVector, Floats, ScenarioRows
from jkengine.compute.cluster import cluster_for
from jkengine.engine.assurance import weakest
from jkengine.engine.settings import Settings
from jkengine.estimators.dependence import ROUNDING
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.few_rows import TOO_FEW, lacks_tail
from jkengine.procedures.fitting.assessment import Assessment, fixed_delivery
from jkengine.procedures.fitting.doubts import AS_BEFORE, perfect_fit_doubts, tail_doubts
from jkengine.procedures.fitting.estimated_limits import allowance, rests_on
from jkengine.procedures.fitting.fitters import Method, Optimiser, is_method
from jkengine.procedures.fitting.refits import Refits
from jkengine.procedures.fitting.result import FITTED_RIVAL, Fitted, by_year
from jkengine.procedures.gap_result import gap_fields
from jkengine.solvers.batch import where_proven

_FITTED_METHOD = (
    "The method gives one decision whatever its rows, and that is about optimal on these rows. If it was fitted on "
    "them beforehand, the results flatter it. Do all the fitting inside the method."
)


def _stability(model: Model, x: DecisionVector, resampled: Floats, confidence: float) -> Any:
    import pandas as pd

    visible = model.decisions.visible(resampled).reshape(len(resampled), -1)
    low, high = np.quantile(visible, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    own = model.decisions.named(x)
    is_held = np.abs(visible) > math.sqrt(ROUNDING) * np.abs(visible).max(axis=0)
    columns = {"x": list(own.values()), "stderr": visible.std(axis=0, ddof=1), "low": low, "high": high}
    return pd.DataFrame({"name": list(own), **columns, "held": is_held.mean(axis=0)})


def _gap(model: Model, best: Assessment, own: Assessment, refits: Refits, confidence: float) -> tuple[float, float]:
    """The estimate and the bound.

    A method lags behind the rows' optimum, has its own luck against that, and the true optimum may be better still.
    """
    lag = max(own.delivery.in_sample - best.delivery.in_sample, 0) + float(where_proven(best.solves[0].certificate)[0])
    beyond = 0.0 if own is best else best.errors.noise - own.errors.noise + best.errors.gap
    luck = float(np.quantile(own.errors.excess + beyond, confidence, method="higher"))
    measure = model.require_valuation("fit").measure
    # Spells of single assets mislead a variance, and outlast the blocks. Other objectives hardly feel them.
    spells = refits.spells.own if measure is not None and measure.traits.is_centred and not measure.mean_weight else 1
    upper = lag + math.sqrt(spells) * max(luck, own.by_folds, 0)
    if rests_on(model, refits.rows):
        upper += allowance(model, best.solves[0], refits.rows, confidence, refits.settings)
    gap = own.excess / 2 if own is best else max(lag + own.excess - float(best.errors.gap.mean()), 0.0)
    is_valid = not (np.isinf(best.errors.solved.certificate).any() or model.solver.promise().is_void)
    return gap, max(upper, gap) if is_valid else math.inf


def _doubts(model: Model, best: Assessment, own: Assessment, rows: ScenarioRows) -> list[str]:
    held, solution, regret = own.delivery.held, own.solves[0], own.errors.regret
    doubts = [] if held is None else perfect_fit_doubts(model, held)
    doubts += [doubt for solves in best.solves for doubt in solves.warnings]
    if failures := int(np.isinf(regret).sum()):
        doubts.append(
            f"The solutions of {failures:,} of {len(regret):,} resamples have no recourse, or are ruined, in "
            "a row that they lacked. This decision may fail so in a new scenario. The estimates leave that out."
        )
    if own is best and best.more_rows is None:
        doubts.append(
            "Every resample gives the same decision, so the bound on its gap is 0. That does not allow for losses "
            "rarer than any in your rows."
        )
    if own is not best and not np.ptp(own.errors.solved.x[:, : len(model.decisions.names)], axis=0).any():
        doubts += [_FITTED_METHOD] if best.flatters(own.delivery) else []
    doubts += [
        f"The constraint {label} is met exactly at the rows' mean returns, which are estimates. Out of sample, "
        "the decision may break it."
        for label in model.decisions.estimated(solution.x)
    ]
    if held is None:
        return [*doubts, "The bound's coverage has been measured only for objectives that are expectations or risks."]
    return doubts + tail_doubts(model, solution.x[0, ...], rows, held.own)


@with_shared_arguments
def fit(
    problem: ProblemFront,
    data: ArrayLike | None = None,
    *,
    method: Any = None,
    block: int | str = "auto",
    rival: Decision | Any = None,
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
    method : function or estimator, optional
        Your own way to decide, in place of the solver. A function takes a table, for a portfolio of net returns,
        and gives a decision. An estimator has ``fit(table)`` and then ``weights_``, as skfolio's have. It runs again
        on each resample and fold, and its gap is still measured from the problem's true optimum.
    {block}
    rival : array_like, dict, Series, 'equal', function or estimator, optional
        A decision to compare with, which was not fitted on the rows, or another method. For a portfolio it is by
        default equal weights, if those are feasible.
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
    way = None if method is None else Method("method", method, model, rows, data)
    rivals_way = Method("rival", rival, model, rows, data) if is_method(rival) else None
    label: str | None
    other: DecisionVector | None
    if rivals_way is not None:
        label, other = rivals_way.name, rivals_way.own.x[0, ...]
    elif rival is None:
        label, other = model.decisions.plain_rival()
    else:
        label, (other, rival_notes) = "the rival", model.decisions.admit_as_held("rival", rival)
        notes += rival_notes
    with cluster_for(workers, scheduler) as cluster:
        settings = Settings.of(backend, dtype, max_memory, progress, cluster=cluster)
        refits = Refits.of(rows, resamples, seed, settings, 2 * len(model.decisions.names))
        optimiser = Optimiser(model, refits.on_all_rows(model))
        x = (way or optimiser).own.x[0, ...]
        refits, blocks = refits.in_blocks(block, model, optimiser.own)
        best = Assessment.of(optimiser, refits, confidence)
        own = best if way is None else Assessment.of(way, refits, confidence)
        (gap, upper), delivery, doubts = (
            _gap(model, best, own, refits, confidence),
            own.delivery,
            _doubts(model, best, own, rows),
        )
    advantage, ends = None, None
    visible, theirs = model.decisions.visible(x), None if other is None else model.decisions.visible(other)
    if theirs is not None and np.allclose(theirs, visible, atol=math.sqrt(ROUNDING) * np.abs(visible).max()):
        advantage, ends = 0.0, (0.0, 0.0)
    elif other is not None:
        rivals = (
            Assessment.of(rivals_way, refits, confidence).delivery
            if rivals_way
            else fixed_delivery(model, other, refits)
        )
        lag = delivery.less(rivals)
        low, high = lag.interval(refits, confidence)
        advantage, ends = -lag.estimate, (-high, -low)
        may_be_fitted = (
            rival is not None
            and not rivals_way
            and not (model.decisions.has_weights and np.ptp(model.decisions.visible(other)) == 0)
        )
        if may_be_fitted and best.flatters(rivals):
            doubts.append(FITTED_RIVAL)
    is_rough = lacks_tail(model, rows, [x])
    measure = model.require_valuation("fit").measure
    least = measure.least if measure is not None and model.scenarios.are_returns else -math.inf
    low, high = sorted(model.sign * max(end, least) for end in delivery.interval(refits, confidence))
    return Fitted(
        x=visible,
        names=model.decisions.names_of(x),
        method=None if way is None else way.name,
        in_sample_value=model.sign * delivery.in_sample,
        value=model.sign * delivery.estimate,
        interval=(low, high),
        held_out_value=None if delivery.held is None else model.sign * float(delivery.held.held.mean()),
        **gap_fields(model, x, seed, gap, upper, is_law_known=False, is_rough=is_rough),
        upper=upper,
        stability=_stability(model, x, own.errors.solved.x, confidence),
        more_rows=own.more_rows,
        rival=label,
        rival_x=theirs,
        advantage=advantage,
        advantage_interval=ends,
        limits=tuple(model.decisions.limits()),
        dates=None if model.dates is None else (str(model.dates.min())[:10], str(model.dates.max())[:10]),
        yearly=by_year(model.scenarios.as_given(data), model.dates, visible, theirs),
        certificate=float(optimiser.own.certificate[0]),
        converged=bool(optimiser.own.converged[0]),
        confidence=confidence,
        rows=len(rows),
        block=blocks.length,
        resamples=refits.count,
        seed=seed,
        assumptions=blocks.assumption + AS_BEFORE,
        guarantee=weakest(model, [solves.guarantee for solves in best.solves]),
        notes=(*notes, *blocks.notes, *model.decisions.remarks(x[None])),
        warnings=warn([*doubts, *blocks.doubts, *(refits.doubts or ([TOO_FEW] if is_rough else []))]),
    )
