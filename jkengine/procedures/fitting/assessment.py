"""How much a fitted decision overrates itself, from its refits on resamples and on folds."""

import math
from typing import NamedTuple

import numpy as np

from jkengine._errors import Infeasible, JKError, NoValue, Unbounded
from jkengine._types import DecisionVector, Floats
from jkengine.engine.solutions import Solutions
from jkengine.estimators.dependence import ROUNDING
from jkengine.problems.model import Model
from jkengine.problems.risks import best_terms
from jkengine.procedures.fitting.delivery import Delivery
from jkengine.procedures.fitting.fitters import Method, Optimiser, losses_on
from jkengine.procedures.fitting.held_out import HeldOut, held_out_losses
from jkengine.procedures.fitting.refits import GAP_ORDERS, SHRINK, Refits, whole_optimism
from jkengine.solvers.batch import where_proven


class Errors(NamedTuple):
    """For each resample, as losses."""

    solved: Solutions
    regret: Floats
    """Of its decision on all the rows."""
    gap: Floats
    """Of the rows' decision on it."""
    noise: Floats
    """In that decision's objective."""

    @classmethod
    def of(cls, fitter: Optimiser | Method, refits: Refits) -> "Errors":
        model, own, solved = fitter.model, fitter.own, fitter.on_resamples(refits)
        in_sample, losses = model.sign * float(own.value[0]), _resampled(model, own.x[0, ...], refits)
        regret = losses_on(model, solved.x, refits.rows) - in_sample
        gap = losses - model.sign * solved.value + where_proven(solved.certificate)
        least = 0.0 if isinstance(fitter, Optimiser) else -math.inf
        return cls(solved, np.maximum(regret, least), np.maximum(gap, least), losses - in_sample)

    @property
    def excess(self) -> Floats:
        """The optimism of its decision, without the noise that every decision shares."""
        return self.regret + self.gap


def _resampled(model: Model, x: DecisionVector, refits: Refits) -> Floats:
    """The loss of x on each resample."""
    valuation = model.require_valuation("fit")
    return model.sign * valuation.on_resamples(x, refits.rows, (picks for _, picks in refits.picks()))


def _exposure(model: Model, x: DecisionVector, refits: Refits) -> Floats | None:
    if not (model.scenarios.are_returns and model.is_expectation):
        return None
    weights, rows, step = model.decisions.visible(x), refits.rows, math.sqrt(ROUNDING)
    raised = rows + step * weights / (weights @ weights or 1)  # The portfolio's return rises by the step.
    return refits.spells.exposure(rows, weights, model.sign * (model.values(x, raised) - model.values(x, rows)) / step)


def fixed_delivery(model: Model, x: DecisionVector, refits: Refits) -> Delivery:
    """Of a decision that owes nothing to the rows. They still flatter a risk, whose threshold is fitted."""
    valuation, excess = model.require_valuation("fit"), np.zeros(refits.count)
    x = valuation.retuned(x, refits.rows)
    if math.isinf(loss := losses_on(model, x[None], refits.rows)[0]):
        raise NoValue("The rival has no recourse, or is ruined, in one of the rows.")
    held = HeldOut(terms := model.sign * model.values(x, refits.rows), terms) if model.is_expectation else None
    if valuation.has_threshold and valuation.measure is not None:
        terms = best_terms(valuation.measure, losses := valuation.losses(x, refits.rows))
        for place, picks in refits.picks():
            excess[place] = (terms[picks] - best_terms(valuation.measure, losses[picks])).mean(axis=1)
    return Delivery(
        loss, float(excess.mean()), _resampled(model, x, refits) - excess, held, _exposure(model, x, refits)
    )


class Assessment(NamedTuple):
    errors: Errors
    delivery: Delivery
    excess: float
    """The mean of the resamples', unless the folds show more."""
    by_folds: float
    """Their bound on the optimism."""
    more_rows: int | None
    """That would halve the gap. None if there is none, or if more rows need not close it."""
    solves: list[Solutions]

    @classmethod
    def of(cls, fitter: Optimiser | Method, refits: Refits, confidence: float) -> "Assessment":
        model, errors, x = fitter.model, Errors.of(fitter, refits), fitter.own.x[0, ...]
        in_sample, is_finite = model.sign * float(fitter.own.value[0]), np.isfinite(errors.regret)
        rounding = ROUNDING * abs(in_sample) + 2 * float(where_proven(errors.solved.certificate).max())
        excess = float(errors.excess[is_finite].mean()) if is_finite.any() else math.inf
        smaller_regret, smaller_excess = _on_smaller(fitter, refits)
        # The noise has mean zero, unless the objective is nonlinear in the rows.
        optimism = excess * whole_optimism(excess, smaller_excess) - (
            0 if model.is_expectation else errors.noise.mean()
        )
        solves, held, by_folds = [fitter.own, errors.solved], None, 0.0
        if model.is_expectation:
            folds = refits.folds(model.decisions.visible(x).size)
            solves.append(by_fold := fitter.on_folds(folds, refits))
            own, decisions = model.sign * model.values(x, refits.rows), (x, by_fold.x, errors.solved.x)
            held = HeldOut.of(
                own, held_out_losses(model, folds, by_fold), rounding,
                lambda: folds.overshoots(*map(model.decisions.visible, decisions)), folds.scarcity(confidence),
            )  # fmt: skip
            by_folds = held.bound(refits.is_dependent, confidence)
        value_errors = errors.noise - np.where(is_finite, errors.excess, 0)
        delivery = Delivery(in_sample, float(optimism), value_errors, held, _exposure(model, x, refits))
        has_gap = isinstance(fitter, Optimiser) and max(errors.excess.max(), by_folds) > rounding
        more_rows = _more_rows(float(errors.regret.mean()), smaller_regret, len(refits.rows)) if has_gap else None
        return cls(errors, delivery, held.checked(excess) if held else excess, by_folds, more_rows, solves)

    def flatters(self, other: Delivery) -> bool:
        """Even the true optimum lags by half an excess on the rows, so a decision with half that lag has seen them."""
        return other.in_sample - self.delivery.in_sample < self.excess / 4


def _on_smaller(fitter: Optimiser | Method, refits: Refits) -> tuple[float, float]:
    """The mean regret and excess; NaN where so few rows give no solution."""
    try:
        errors = Errors.of(fitter, refits.smaller())
    except (NoValue, Infeasible, Unbounded) if isinstance(fitter, Optimiser) else JKError:  # noqa: B030
        return math.nan, math.nan
    return float(errors.regret.mean()), float(errors.excess.mean())


def _more_rows(regret: float, smaller_regret: float, rows: int) -> int:
    """To one digit. The gap falls as a power of the rows, which is 1 at a smooth optimum."""
    order = math.log(smaller_regret / regret, SHRINK) if regret > 0 and 0 < smaller_regret < math.inf else 1.0
    return int(float(f"{rows * (2 ** (1 / np.clip(order, *GAP_ORDERS)) - 1):.1g}"))
