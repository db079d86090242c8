"""Stratified filtered sampling as users call it."""

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine.engine.hidden import Subject
from jkengine.engine.sampler_choice import Sampling
from jkengine.engine.settings import Settings
from jkengine.engine.values import Performance, Simulation
from jkengine.problems.model import ProblemFront
from jkengine.procedures.margin import Margin
from jkengine.procedures.sequential import Budget, grow
from jkengine.procedures.stratification.draws import Draws
from jkengine.procedures.stratification.filters import require_classifier
from jkengine.procedures.stratification.phases import Fill, Pilot, best_filtering
from jkengine.procedures.stratification.result import Stratified, papers_estimate, plain_variance, plan_table
from jkengine.sampling.stream import Purpose, Stream

_LEAST_BUDGET = 100


@with_shared_arguments
def stratified(
    performance: Performance | ProblemFront,
    scenarios: object,
    *,
    stderr: float,
    strata: ArrayLike | None = None,
    search: str = "filtered",
    features: Performance | None = None,
    classifier: object = None,
    pilot: int = 5_000,
    max_evaluations: int = 10_000_000,
    max_scenarios: int = 200_000_000,
    confidence: float = 0.95,
    plain: bool = False,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Stratified:
    """Estimate a mean that rare outcomes drive, evaluating few of the ordinary scenarios.

    A pilot cuts the performance into strata. A filter learns which scenarios fall in the tail, and later draws
    are evaluated only if it accepts them, or for an audit that keeps the estimate unbiased.

    Once the target is met, the sample doubles while fewer than 200 values carry its variance, until a budget ends or
    the evaluations have grown 16-fold. So the standard error can end well below the target.

    Parameters
    ----------
    performance : callable or model
        A function from a batch of scenarios to one value each; or a problem.
    scenarios : distribution or decision
        Their distribution; or, with a problem, a decision.
    stderr : float
        The standard error to reach.
    strata : array_like, optional
        Increasing boundaries on the performance. By default the pilot chooses them.
    search : {'filtered', 'naive'}
        'naive' evaluates every scenario.
    features : callable, optional
        From a batch of scenarios to the filter's inputs. By default the scenarios.
    classifier : object, optional
        Anything with scikit-learn's ``fit`` and ``decision_function``, ``predict_proba`` or ``predict``. It is
        copied. By default a logistic regression.
    pilot : int
        The pilot's size, which the precision check may raise.
    max_evaluations, max_scenarios : int
        Budgets of scenarios evaluated and generated. When one ends, the result has the standard error that
        was reached.
    {two_sided}
    plain : bool
        Stop at the target, and give the symmetric interval. By default the interval is longer on the side that the
        estimate is skewed to.
    {seed}
    {engine}

    Returns
    -------
    Stratified
        ``estimate``, ``stderr`` and ``interval``, the ``evaluations`` that they took, and the ``plan`` by stratum.

    Raises
    ------
    InputError
        If an argument is not valid, or a value is NaN or infinite.

    References
    ----------
    Rush, Mulvey, Mitchell and Willemain (2000), Stratified Filtered Sampling in Stochastic Optimization.

    Examples
    --------
    >>> result = jk.stratified(lambda z: np.exp(2 * z[:, 0]), jk.Normal(0, 1), stderr=0.1)
    >>> result.evaluations < result.plain_evaluations
    True
    """
    settings = Settings.of(backend, dtype, max_memory, progress)
    simulation = Simulation.of(performance, scenarios, settings)
    target = _checks.number("stderr", stderr, above=0)
    confidence = _checks.probability("confidence", confidence)
    _checks.choice("search", search, ["filtered", "naive"])
    boundaries = None if strata is None else _checks.finite_array("strata", strata, 1)
    if boundaries is not None and (np.diff(boundaries) <= 0).any():
        raise InputError(f"strata must be increasing boundaries, not {boundaries.tolist()}.")
    if not (features is None or callable(features)):
        raise InputError(f"features must be a function of a batch of scenarios, not {features!r}.")
    require_classifier(classifier)
    most_evaluations = _checks.integer("max_evaluations", max_evaluations, _LEAST_BUDGET)
    most_scenarios = _checks.integer("max_scenarios", max_scenarios, _LEAST_BUDGET)
    pilot = min(_checks.integer("pilot", pilot, _LEAST_BUDGET), most_evaluations, most_scenarios)
    settings.require_room(pilot, simulation.law.bytes_each)

    budget = Budget(most_scenarios, evaluations=most_evaluations)
    draws = Draws(simulation, features, Stream.of(seed, Purpose.STRATIFIED), budget)
    first = Pilot(draws, pilot, boundaries)
    grow(first, budget, progress)
    pilot_sums, doubts = first.tally.sums[0].copy(), first.doubts()
    planned = target if plain else first.likely_error(target)
    filtering = best_filtering(draws, first, classifier, planned) if search == "filtered" else None
    fill = Fill(draws, first.tally, filtering, target, plain)
    is_within_budget = grow(fill, budget, progress)
    (estimate, error), blind, screened = fill.finish(), fill.blind, fill.screened

    (model, x), level, notes = simulation.as_model(), (1 + confidence) / 2, simulation.notes
    # Only blind draws count: a screened draw of an outcome that the filter never met may not be evaluated.
    # Evaluations are dear here, and a heavy tail shows in the shape, so it is not probed.
    hidden = Subject(model, Sampling("iid", model), blind.draws, x, checks_tail=False).hidden_in_mean(estimate)
    margin = Margin(error, fill.shape, hidden=hidden)
    below, above = ((margin.plain() if plain else margin).at(level, side) for side in (-1, 1))
    doubts += margin.doubts(level, "Ask for a smaller stderr." if is_within_budget else "Raise the budget.")
    if error > target:
        doubts.append(f"A budget ended at a standard error of {error:.3g}, short of the target {target:g}.")
    if error == 0:
        doubts.append(
            "The performance was the same in every scenario. If it differs only in very rare ones, raise pilot."
        )
    given = {"features": features is not None, "classifier": classifier is not None} if search == "naive" else {}
    doubts += _checks.idle_doubts("with search='naive', which filters nothing", **given)
    doubts += settings.unmet(simulation.backend, simulation.dtype)
    if search == "filtered" and not filtering and blind.draws > len(first.values):
        notes += ("No filter would have saved evaluations, so every scenario was evaluated.",)

    filtered = filtering.screen.filtered if filtering else np.zeros(len(blind.counts), bool)
    plan = plan_table(pilot_sums, blind, screened, filtered, target)
    screened_in_tail = screened.sums[1, 0, filtered].sum()
    paper_estimate, paper_stderr = papers_estimate(plan)
    screened_outside = max(screened.draws - screened_in_tail, 1)
    return Stratified(
        estimate=estimate,
        stderr=error,
        interval=(estimate - below, estimate + above),
        confidence=confidence,
        converged=error <= target,
        evaluations=budget.evaluations,
        scenarios=budget.scenarios,
        pilot=len(first.values),
        screened=screened.draws,
        screened_evaluations=int(screened.counts.sum()),
        miss_rate=float(1 - draws.accepted_tail / screened_in_tail) if screened_in_tail else None,
        false_alarm_rate=float(draws.accepted_others / screened_outside) if screened.draws else None,
        plain_evaluations=plain_variance(blind, screened, filtered, estimate) / error**2 if error else 1.0,
        paper_estimate=paper_estimate,
        paper_stderr=paper_stderr,
        plan=plan,
        seed=int(seed),
        backend=simulation.backend,
        dtype=simulation.dtype,
        notes=notes,
        warnings=warn(doubts),
    )
