"""The pilot, and the search that follows it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jkengine import _checks
from jkengine._errors import InputError, warn
from jkengine._progress import progress_bar
from jkengine._types import Floats
from jkengine.engine.rare import RareOutcomes
from jkengine.engine.settings import Settings
from jkengine.engine.values import ScenarioFeed, Valuation, as_performance
from jkengine.problems.model import Model
from jkengine.problems.performance import call_user
from jkengine.procedures.stratification import design
from jkengine.procedures.stratification import strata as formulas
from jkengine.procedures.stratification.design import Screen, Stages, Variances
from jkengine.procedures.stratification.filters import Filter, require_classifier
from jkengine.procedures.stratification.result import Stratified, plan_table
from jkengine.procedures.stratification.strata import Tally
from jkengine.sampling.stream import Purpose, Stream

_MARGIN = 0.92
_PILOT_GROWTH = 32
_TRAINING_MEMBERS = 100
_ROUNDS = 30


class _Simulation:
    """Draws and evaluations, counted against their budgets."""

    def __init__(
        self,
        problem: Model,
        values: Valuation,
        features: Any,
        seed: int,
        max_evaluations: int,
        max_scenarios: int,
        advance: Callable[[int], None],
    ) -> None:
        stream = Stream.of(seed, Purpose.STRATIFIED)
        self._values, self._features, self._advance = values, features, advance
        self.feed, self._coins = ScenarioFeed(problem, stream), stream.generator(0, 0)
        self.evaluations_left, self.max_scenarios = max_evaluations, max_scenarios
        self.accepted_others = self.accepted_tail = 0

    @property
    def blind_left(self) -> int:
        return min(self.evaluations_left, self.max_scenarios - self.feed.taken)

    def evaluate(self, scenarios: Any) -> Floats:
        self.evaluations_left -= len(scenarios)
        self._advance(len(scenarios))
        return self._values(scenarios) if len(scenarios) else np.empty(0)

    def features(self, scenarios: Any) -> Floats:
        table = _checks.finite_array(
            "features", scenarios if self._features is None else call_user(self._features, scenarios.copy())
        )
        if table.shape[:1] != (len(scenarios),):
            raise InputError(
                f"features must return one row for each of its {len(scenarios)} scenarios, not shape {table.shape}."
            )
        return table.reshape(len(scenarios), -1)

    def search_blindly(self, tally: Tally, count: float) -> None:
        stop = tally.draws + min(math.ceil(count), self.blind_left)
        while tally.draws < stop:
            values = self.evaluate(self.feed.take(stop - tally.draws))
            tally.add(values, np.ones(len(values)), len(values))

    def search_filtered(self, tally: Tally, count: float, scores: Callable[[Floats], Floats], screen: Screen) -> None:
        stop = tally.draws + math.ceil(count)
        while tally.draws < stop and self.blind_left > 0:
            scenarios = self.feed.take(min(stop - tally.draws, self.blind_left))
            accepted = scores(self.features(scenarios)) >= screen.threshold
            chosen = accepted | (self._coins.random(len(scenarios)) < screen.audit)
            values = self.evaluate(scenarios[chosen])
            tally.add(values, np.where(accepted[chosen], 1.0, 1 / screen.audit), len(scenarios))
            in_tail = screen.filtered[formulas.stratum_of(tally.boundaries, values)][accepted[chosen]]
            self.accepted_tail += int(in_tail.sum())
            self.accepted_others += int((~in_tail).sum())


def _run_pilot(simulation: _Simulation, size: int, boundaries: Floats | None) -> tuple[Any, Floats, Tally, list[str]]:
    """Steps A.1 to A.3: draw, stratify, and draw on until every stratum's probability is precise enough."""
    limit = min(_PILOT_GROWTH * size, max(size, simulation.blind_left // 2), simulation.blind_left)
    scenarios = simulation.feed.take_all(min(size, limit))
    values = simulation.evaluate(scenarios)
    tally = Tally(formulas.choose_boundaries(values) if boundaries is None else boundaries, float(np.median(values)))
    tally.add(values, np.ones(len(values)), len(values))
    while (worst := formulas.variation(tally.counts).max()) > formulas.PRECISION and tally.draws < limit:
        more = simulation.feed.take_all(
            min(math.ceil(tally.draws * min((worst / formulas.PRECISION) ** 2 - 0.9, 2)), limit - tally.draws)
        )
        scenarios = np.concatenate([scenarios, more])
        values = np.concatenate([values, simulation.evaluate(more)])
        tally.add(values[-len(more) :], np.ones(len(more)), len(more))
    thin = int(tally.counts.argmin())
    doubt = (
        f"The precision check was not met: stratum {thin + 1} has {tally.counts[thin]:.0f} of {tally.draws:,} draws."
    )
    return scenarios, values, tally, [doubt] if worst > formulas.PRECISION else []


def _best_screen(
    simulation: _Simulation, scenarios: Any, values: Floats, pilot: Tally, classifier: Any, target: float
) -> tuple[Filter, Screen, Variances] | None:
    """The tail that is cheapest to filter, or None where no filter beats blind search."""
    tails, strata = design.tails_of(pilot), formulas.stratum_of(pilot.boundaries, values)
    plain = values.var() / target**2
    if not tails or plain <= len(values):
        return None
    # The narrowest tail may have its own cause; a wider one has more members to learn from.
    wider = next((index for index, tail in enumerate(tails) if pilot.counts[tail].sum() >= _TRAINING_MEMBERS), 0)
    features = simulation.features(scenarios)
    filters = [Filter(classifier, features, tails[index][strata]) for index in sorted({0, wider}, reverse=True)]
    options = [
        (one, *design.screen_for(tail, values, tail[strata], one.held_out, target)) for tail in tails for one in filters
    ]
    # A pilot understates a heavy tail's variance, so of the plans that look about as cheap, take the narrowest.
    fitted, screen, variances, evaluations = next(
        option for option in options if option[3] <= 1.2 * min(other[3] for other in options)
    )
    return (fitted, screen, variances) if evaluations < 0.9 * plain else None


def _fill(
    simulation: _Simulation, blind: Tally, screened: Tally, best: tuple[Filter, Screen, Variances] | None, target: float
) -> tuple[float, float]:
    """Phase B. Returns the estimate and its standard error."""
    tail = best[1].filtered if best else (design.tails_of(blind) or [np.zeros(len(blind.counts), bool)])[-1]
    cost, stages = best[1].cost if best else 1.0, Stages()
    variances = best[2] if best else design.pooled_variances(blind, screened, tail)

    def tail_sums() -> Floats:
        return (blind.sums + screened.sums)[1, :2][:, tail].sum(axis=1)

    for _ in range(_ROUNDS):
        met = not stages.unspent and variances.stderr(blind.draws, stages.effective_draws) <= target
        if met or simulation.blind_left <= 0 or not any(variances):
            break
        blind_goal, goal = variances.draws_for(_MARGIN * target, cost, blind.draws)
        seen, before = blind.draws + screened.draws, tail_sums()
        blind_share = min(max(blind_goal - blind.draws, 0) / (goal * stages.unspent or goal), 1) if best else 1.0
        affordable = min(
            simulation.evaluations_left / (blind_share + cost * (1 - blind_share)), simulation.max_scenarios - seen
        )
        is_planned = bool(stages.unspent)
        size, weight = stages.plan(max(goal, 1 if is_planned else stages.effective_draws + 1), seen, affordable)
        if is_planned and affordable <= size < weight * seen:
            weight = 0.0  # The budget's last few draws cannot carry their weight, so all draws are pooled below.
        is_last = weight == stages.unspent and size < affordable
        simulation.search_blindly(blind, max(blind_share * size, (blind_goal - blind.draws) * is_last * bool(best)))
        if best:
            simulation.search_filtered(screened, size - (blind.draws + screened.draws - seen), best[0].scores, best[1])
        stages.add(weight, tail_sums() - before, blind.draws + screened.draws - seen)
        variances = design.pooled_variances(blind, screened, tail)
    if stages.unspent:  # There was no more to draw, so all draws so far must do.
        stages = Stages()
        stages.add(1.0, tail_sums(), blind.draws + screened.draws)
    return stages.estimate(blind, tail), variances.stderr(blind.draws, stages.effective_draws)


def stratified(
    performance: Any,
    scenarios: Any,
    *,
    stderr: float,
    strata: Any = None,
    search: str = "filtered",
    features: Callable[[Any], Any] | None = None,
    classifier: Any = None,
    pilot: int = 5_000,
    max_evaluations: int = 10_000_000,
    max_scenarios: int = 200_000_000,
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Stratified:
    """Estimate a mean that rare outcomes drive, evaluating few of the ordinary scenarios.

    Args:
        performance: A function from a batch of scenarios to one value each; or a problem.
        scenarios: Their distribution; or, with a problem, a decision.
        stderr: The standard error to reach.
        strata: Increasing boundaries on the performance. By default the pilot chooses them.
        search: 'filtered', or 'naive', which evaluates every scenario.
        features: A function from a batch of scenarios to the filter's inputs. By default the scenarios.
        classifier: Anything with scikit-learn's ``fit`` and ``decision_function``, ``predict_proba``
            or ``predict``. It is copied. By default a logistic regression.
        pilot: The pilot's size, which the precision check may raise.
        max_evaluations: A budget. When one ends, the result has the standard error that was reached.
        max_scenarios: A budget of scenarios generated.
        confidence: Of the two-sided interval.
        seed: See ``evaluate``, also for the remaining keywords.
    """
    problem, x, notes = as_performance(performance, scenarios)
    target = _checks.number("stderr", stderr, above=0)
    confidence = _checks.probability("confidence", confidence)
    _checks.choice("search", search, ["filtered", "naive"])
    boundaries = None if strata is None else _checks.finite_array("strata", strata, 1)
    if boundaries is not None and (np.diff(boundaries) <= 0).any():
        raise InputError(f"strata must be increasing boundaries, not {boundaries.tolist()}.")
    if not (features is None or callable(features)):
        raise InputError(f"features must be a function of a batch of scenarios, not {features!r}.")
    require_classifier(classifier)
    budgets = (
        _checks.integer("max_evaluations", max_evaluations, 100),
        _checks.integer("max_scenarios", max_scenarios, 100),
    )
    pilot = min(_checks.integer("pilot", pilot, 100), *budgets)
    settings = Settings.of(backend, dtype, max_memory, progress)
    settings.require_room(pilot, problem._scenario_bytes)
    valuation = Valuation(problem, x, settings)

    with progress_bar(progress, "Budget of evaluations", budgets[0]) as advance:
        simulation = _Simulation(problem, valuation, features, seed, *budgets, advance)
        drawn, values, blind, doubts = _run_pilot(simulation, pilot, boundaries)
        pilot_sums, screened = blind.sums[0].copy(), Tally(blind.boundaries, blind.origin)
        best = _best_screen(simulation, drawn, values, blind, classifier, target) if search == "filtered" else None
        estimate, error = _fill(simulation, blind, screened, best, target)
    filtered = best[1].filtered if best else np.zeros(len(blind.counts), bool)
    if error > target:
        doubts.append(f"A budget ended at a standard error of {error:.3g}, short of the target {target:g}.")
    if error == 0:
        doubts.append(
            "The performance was the same in every scenario. If it differs only in very rare ones, raise pilot."
        )
    if search == "filtered" and not best and blind.draws > len(values):
        notes.append("No filter would have saved evaluations, so every scenario was evaluated.")
    plan = plan_table(pilot_sums, blind, screened, filtered, target)
    margin = float(special.ndtri((1 + confidence) / 2)) * error
    # A screened draw of an outcome that the filter never met is not sure to be evaluated.
    doubts += valuation.doubts + RareOutcomes(problem, blind.draws).on_mean(valuation, estimate).doubts(margin)
    probabilities, members = plan["probability"].to_numpy(), screened.sums[1, 0, filtered].sum()
    tail = (blind.sums + screened.sums)[1][:, filtered].sum(axis=1) / (blind.draws + screened.draws)
    second_moment = tail[2] + blind.sums[0, 2, ~filtered].sum() / blind.draws
    return Stratified(
        estimate=estimate,
        stderr=error,
        interval=(estimate - margin, estimate + margin),
        confidence=confidence,
        converged=error <= target,
        evaluations=budgets[0] - simulation.evaluations_left,
        scenarios=simulation.feed.taken,
        pilot=len(values),
        screened=screened.draws,
        screened_evaluations=int(screened.counts.sum()),
        miss_rate=float(1 - simulation.accepted_tail / members) if members else None,
        false_alarm_rate=float(simulation.accepted_others / max(screened.draws - members, 1))
        if screened.draws
        else None,
        plain_evaluations=float((second_moment - (estimate - blind.origin) ** 2) / error**2) if error else 1.0,
        paper_estimate=float(probabilities @ plan["found_mean"].fillna(0)),
        paper_stderr=formulas.within_strata_stderr(
            probabilities, plan["found_deviation"].to_numpy(), plan["found"].to_numpy()
        ),
        plan=plan,
        seed=int(seed),
        backend=valuation.backend,
        dtype=valuation.dtype,
        notes=tuple(notes),
        warnings=warn(doubts),
    )
