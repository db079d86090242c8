"""What it is worth to model the uncertainty, and what it would be worth to know the future.

As losses: RP is the optimal value, WS the mean of each scenario's own optimum, and EEV the mean loss of the plan that
solves the mean scenario. The value of the stochastic solution is EEV − RP, and that of perfect information is RP − WS.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkengine import _checks, _limits
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import Infeasible, InputError, JKError, NoValue, Unbounded, warn
from jkengine._front import inner_of
from jkengine._progress import progress_bar, wanting_progress
from jkengine._types import DecisionVector, Floats, ScenarioBatch, ScenarioRows
from jkengine.engine.assurance import guarantee_of, unconverged_doubt, weakest
from jkengine.engine.failures import Failures, unlikely_scenarios
from jkengine.engine.hidden import Subject
from jkengine.engine.importance import with_more_rare_outcomes
from jkengine.engine.rare import Unseen
from jkengine.engine.sampler_choice import Sampling
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.engine.values import RunningMoments, checked_values
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.information_result import Information, Interval
from jkengine.procedures.margin import Margin
from jkengine.procedures.sequential import growth_factors
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import where_proven

_MOST_DEFAULT_N = 500
"""Each scenario is also solved by itself, so a sample costs more than in ``gap``."""
_LISTED_SAMPLES, _LARGER = 8, 4
_PLAIN, _FOR_A_SOLUTION, _WEIGHTED = range(3)
"""The repetitions of the stream, one for each use."""
_BYTES_AT_ONCE, _NUMBERS_A_SAMPLE = 2**26, 16
_TIE_BREAKERS, _COPIES_OF_THE_MEAN = Design(6), 255
_DIFFERENT, _AS_GOOD = 1e-3, 1e-5
_TIED = (
    "Several plans are best for the mean scenario, and they differ in other scenarios. The VSS is that of the plan "
    "shown. To value another, pass it to jk.gap."
)


def _is_tied(model: Model, plan: DecisionVector, mean: ScenarioRows, settings: Settings) -> bool:
    """Whether one other scenario, among many copies of the mean, picks another plan that is as good for the mean."""
    others = model.scenarios.law.pilot(_TIE_BREAKERS)
    own = checked_values(model, plan, rows := np.concatenate([mean, others]))
    samples = np.array([np.concatenate([mean.repeat(_COPIES_OF_THE_MEAN, axis=0), other[None]]) for other in others])
    for x in solve_whole(model, Samples.given(samples), settings).x:
        change = np.abs(checked_values(model, x, rows) - own)
        if change[1:].max() > _DIFFERENT * np.ptp(own) and change[0] < _AS_GOOD * change[1:].max():
            return True
    return False


class _Work:
    """Solves and valuations, as losses. It keeps what there is to say about them."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.guarantees, self.doubts, self.reasons = list[str](), list[str](), dict[str, str]()
        self.notes = (
            [] if model.scenarios.law.has_known_mean else ["The mean scenario was estimated from a large sample."]
        )

    def solved(self, samples: ScenarioBatch, model: Model | None = None) -> tuple[Floats, Floats, Floats]:
        """The solutions, their losses, and by how much the true optima may be lower."""
        found = solve_whole(model or self.model, Samples.given(samples), self.settings)
        self.guarantees.append(found.guarantee)
        self.doubts += found.warnings
        if inner_of(found):
            raise Unbounded("The problem is unbounded. Add a penalty, or give the domain finite bounds.")
        return found.x, self.model.sign * found.value, where_proven(found.certificate)

    def plan_for_the_mean(self) -> DecisionVector | None:
        # A pilot's start would settle a tie in favour of the stochastic solution.
        mean, blind = self.model.scenarios.law.expectation()[None], self.model.blinded()
        try:
            plan = np.asarray(self.solved(mean[None], blind)[0][0])
        except InputError as error:
            fault = "has no limit on its gain" if isinstance(error, Unbounded) else f"has no plan. {error}"
            fault = "has no feasible plan" if isinstance(error, Infeasible) else fault
            self.reasons["vss"] = f"There is no VSS, because the mean scenario by itself {fault.rstrip('.')}."
            return None
        with contextlib.suppress(JKError):
            if _is_tied(blind, plan, mean, self.settings):
                self.notes.append(_TIED)
        return plan

    def with_foresight(self, rows: ScenarioRows) -> tuple[Floats, Floats]:
        """Each scenario's own least loss, and its certificate."""
        if "evpi" not in self.reasons:
            distinct, places = np.unique(rows, axis=0, return_inverse=True)
            told = len(self.doubts)
            try:
                _, losses, certificates = self.solved(distinct[:, None])
                return losses[places.ravel()], certificates[places.ravel()]
            except Unbounded:
                del self.doubts[told:]
                self.reasons["evpi"] = "The EVPI is infinite: in some scenario, knowing it allows an unlimited gain."
        return np.full(len(rows), -math.inf), np.zeros(len(rows))

    def losses(self, x: DecisionVector | None, rows: ScenarioRows, is_mean_plan: bool = False) -> Floats:
        """Infinite if x has no value in some row."""
        if x is not None and not (is_mean_plan and "vss" in self.reasons):
            try:
                return self.model.sign * checked_values(self.model, x, rows)
            except NoValue as error:
                if is_mean_plan:
                    share = Failures.of(self.model, x).text
                    self.reasons["vss"] = (
                        f"The VSS is infinite, because the plan for the mean can fail. {error} {share}"
                    )
        return np.full(len(rows), math.inf)


class _Found(NamedTuple):
    x: DecisionVector
    rp: float
    eev: float
    ws: float
    vss_interval: Interval
    evpi_interval: Interval
    stderr: float = 0.0
    is_borne: bool = True


def _exactly(work: _Work, plan: DecisionVector | None) -> _Found:
    model = work.model
    (rows, chances), best = model.scenarios.law.support(), model.require_truth().optimum()
    rows, chances = rows[chances > 0], chances[chances > 0]
    work.guarantees.append(guarantee_of(model, int(not best.converged), 1))
    work.doubts += [] if best.converged else [unconverged_doubt(model, 1, 1, best.certificate)]
    rp, eev = model.sign * best.value, float(chances @ work.losses(plan, rows, is_mean_plan=True))
    ws, ws_error = (float(chances @ part) for part in work.with_foresight(rows))
    vss, evpi = eev - rp, rp - ws
    return _Found(best.x, rp, eev, ws, (vss, vss + best.certificate), (evpi - best.certificate, evpi + ws_error))


def _bound(gains: Floats, confidence: float, side: int) -> float:
    """On their mean: from above, or from below for side −1."""
    if not np.isfinite(gains).all():
        return math.inf if side > 0 or np.isposinf(gains).any() else -math.inf
    return float(gains.mean() + side * Margin.of(gains).at((1 + confidence) / 2, side))


def _interval(below: Floats, above: Floats, confidence: float) -> Interval:
    """From gains whose means lie on either side of the truth. Being from separate samples, the ends can cross."""
    ends = _bound(below, confidence, -1), _bound(above, confidence, 1)
    return min(ends), max(ends)


def _samples(work: _Work, law: Law, stream: Stream, n: int, m: int, repetition: int) -> Iterator[ScenarioBatch]:
    step = max(1, _BYTES_AT_ONCE // (n * law.bytes_each))
    with progress_bar(work.settings.progress and step < m, "Replications", m) as advance:
        for start in range(0, m, step):
            ids = replication_ids(np.arange(start, min(start + step, m)), repetition)
            yield law.draw(stream, Design(n), ids)
            advance(len(ids))


class _Gains(NamedTuple):
    """Means of each sample, which bound the VSS from below and the EVPI from above."""

    over_the_plan: Floats
    """Of the sampled solution."""
    of_foresight: Floats
    """Over the sampled solution."""
    regrets: RunningMoments
    """The second of those, scenario by scenario."""


def _with_rare_outcomes(
    work: _Work, plain: _Gains, plan: DecisionVector | None, x: DecisionVector, stream: Stream, n: int
) -> _Gains:
    """The same means, from scenarios that hold more rare outcomes and are weighted for it.

    Foresight gains most in just those, so a plain mean is usually too low. It is kept where a gain is not finite.
    """
    law, trial = with_more_rare_outcomes(work.model.scenarios.law), _Work(work.model, work.settings)
    if law is None or not np.isfinite(plain.of_foresight).all():
        return plain
    # Only distances from the plain means are weighted, or the weights' own noise would widen the bounds.
    centres, parts, regrets = np.array([[one.mean()] for one in plain[:2]]), [], RunningMoments()
    for samples in _samples(work, law, stream, n, len(plain.of_foresight), _WEIGHTED):
        rows, weights = np.hsplit(samples.reshape(-1, law.dim), [-1])
        try:
            own, (ws, certificates) = trial.losses(x, rows), trial.with_foresight(rows)
        except (NoValue, Infeasible, Unbounded):
            return plain
        with np.errstate(invalid="ignore"):
            gains = centres + weights.T * ([trial.losses(plan, rows) - own, own - ws + certificates] - centres)
        if trial.doubts or not np.isfinite(gains[1]).all():
            return plain
        regrets.add(gains[1])
        parts.append(gains.reshape(2, -1, n).mean(axis=-1))
    work.guarantees += trial.guarantees
    over_the_plan, of_foresight = np.concatenate(parts, axis=1)
    return _Gains(over_the_plan if np.isfinite(over_the_plan).all() else plain.over_the_plan, of_foresight, regrets)


def _sampled(work: _Work, plan: DecisionVector | None, n: int, m: int, confidence: float, stream: Stream) -> _Found:
    """RP lies between the mean of sampled optima, which is too good, and the value of any one decision."""
    model, law = work.model, work.model.scenarios.law
    work.settings.require_room(_LARGER * n, law.bytes_each)
    x = np.asarray(work.solved(law.draw(stream, Design(_LARGER * n), replication_ids(0, _FOR_A_SOLUTION)))[0][0])
    parts, regrets = [], RunningMoments()
    for samples in _samples(work, law, stream, n, m, _PLAIN):
        rows = samples.reshape(-1, *samples.shape[2:])
        by_row = work.losses(plan, rows, is_mean_plan=True), work.losses(x, rows), *work.with_foresight(rows)
        if np.isfinite(regret := by_row[1] - by_row[2]).all():
            regrets.add(regret)
        parts.append([*work.solved(samples)[1:], *(one.reshape(-1, n).mean(axis=1) for one in by_row)])
    optima, certificates, eev, own, ws, ws_certificates = np.concatenate(parts, axis=1)
    least = optima - certificates
    if len(unlikely := unlikely_scenarios(law, n * m)):
        work.losses(plan, unlikely, is_mean_plan=True)
        own = own if np.isfinite(work.losses(x, unlikely)).all() else np.full(m, math.inf)
    with np.errstate(invalid="ignore"):
        plain = _Gains(eev - own, own - ws + ws_certificates, regrets)
        gains = _with_rare_outcomes(work, plain, plan, x, stream, n)
        vss = _interval(gains.over_the_plan, eev - least, confidence)
        evpi = _interval(least - ws, gains.of_foresight, confidence)
    if is_fragile := not np.isfinite(own).all():
        work.doubts.append(
            "The solution of one sample has no value in some scenarios of another, as where it lacks recourse. So the "
            "EVPI has no upper bound, and the estimates are rough. Allow a shortfall at a high price."
        )
    if gains is not plain:  # What the plain samples lack in regret, every plan's loss lacks too.
        lacking = gains.of_foresight.mean() - plain.of_foresight.mean()
        optima, own, eev = optima + lacking, own + lacking, eev + lacking
    # With a bias of 1/n, the two ends are off in the ratio of their samples' sizes.
    rp = optima.mean() if is_fragile else (optima.mean() + _LARGER * own.mean()) / (1 + _LARGER)
    mean_loss = math.inf if "vss" in work.reasons else float(eev.mean())
    subject = Subject(model, Sampling("iid", model), n * m, x)
    hidden = subject.hidden_in_gap(work.settings)
    if gains is plain:
        evpi = evpi[0], evpi[1] + hidden.unseen.effect
    else:  # The weighted samples hold the listed outcomes.
        hidden = hidden._replace(unseen=Unseen())
    margins = [Margin.of(gains.regrets, hidden)] if gains.regrets.count else []
    if plan is not None and math.isfinite(mean_loss):
        hidden = replace(subject, x=plan, checks_tail=False).hidden_in_gap(work.settings)
        vss = vss[0], vss[1] + hidden.unseen.effect
        margins.append(Margin.of(eev - least, hidden._replace(may_vary=False)).without_shape())
    work.doubts += [doubt for margin in margins for doubt in margin.doubts(confidence)]
    stderr, is_borne = float(optima.std() / math.sqrt(m)), all(margin.is_borne for margin in margins)
    return _Found(x, float(rp), mean_loss, float(ws.mean()), vss, evpi, stderr, is_borne)


def _until_borne(
    work: _Work, plan: DecisionVector | None, sizes: list[int], m: int, confidence: float, seed: int
) -> tuple[_Found, int]:
    """With the first n that can bear the claim, or else the last."""
    stream, told = Stream.of(seed, Purpose.INFORMATION), len(work.doubts)
    for look, n in enumerate(sizes):
        del work.doubts[told:]
        found = _sampled(work, plan, n, m, confidence, stream.child(look, 0) if look else stream)
        if found.is_borne:
            break
    return found, n


def _gain(estimate: float, interval: Interval) -> tuple[float, Interval]:
    if math.isinf(estimate):
        return math.inf, (math.inf, math.inf)
    low, high = (max(0.0, end) for end in interval)
    return float(np.clip(estimate, low, high)), (low, high)


@with_shared_arguments
def value_of_information(
    problem: ProblemFront,
    *,
    n: int | None = None,
    m: int = 30,
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Information:
    """Find the value of the stochastic solution (VSS), and the expected value of perfect information (EVPI).

    The VSS is what you gain by solving the stochastic problem, over planning for the mean scenario. The EVPI is what
    you would gain on top of that by knowing the scenario before you decide. If several plans are best for the mean
    scenario, the VSS is that of the one which the solver finds.

    Parameters
    ----------
    problem : TwoStageLP, Problem or another model
        Its objective must be an expectation, with no risk measure.
    n : int, optional
        Scenarios in each sample. By default the answer is exact if the scenarios are listed and few enough, and
        otherwise n starts at no more than 500, and grows while rare scenarios drive the answer.
    m : int
        The number of samples.
    {two_sided}
    {seed}
    {engine}

    Returns
    -------
    Information
        ``vss`` and ``evpi``, with ``vss_interval`` and ``evpi_interval``; whether they are ``exact``; and the plan for
        the mean, ``mean_value_x``. The intervals allow for the bias of a sampled optimum. If a value is infinite,
        ``reasons`` says why.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> result = jk.value_of_information(jk.examples.farmer())
    >>> round(result.vss), round(result.evpi, 1)
    (1150, 7015.6)
    """
    model, confidence = model_of(problem), _checks.probability("confidence", confidence)
    model.require_one_decision("value_of_information")
    if model.require_expectation("value_of_information").measure is not None:
        raise InputError(
            "The VSS and the EVPI are defined for an expected value, and this problem has a risk measure, which a "
            "single scenario does not have. Leave out the risk, or compare decisions under it with jk.compare."
        )
    m, seed = _checks.integer("m", m, 2, _limits.MAX_M), _checks.integer("seed", seed, 0)
    work, law = _Work(model, Settings.of(backend, dtype, max_memory, progress)), model.scenarios.law
    work.settings.require_room_for_result("m", m, _NUMBERS_A_SAMPLE)
    is_small = model.has_cheap_truth or law.support_size <= _LISTED_SAMPLES * model.solver.default_n
    is_exact = n is None and model.truth is not None and law.support_size < math.inf and is_small
    first = min(model.solver.default_n, _MOST_DEFAULT_N) if n is None else _checks.integer("n", n, 2, _limits.MAX_N)
    room = work.settings.host_memory / (_LARGER * first * law.bytes_each)
    sizes = [first * factor for factor in growth_factors(model, n is not None or model.solver.branches, room)]
    plan = work.plan_for_the_mean()
    if is_exact:
        with wanting_progress(progress):
            found, n = _exactly(work, plan), int(law.support_size)
    else:
        found, n = _until_borne(work, plan, sizes, m, confidence, seed)
    vss, vss_interval = (None, None) if plan is None else _gain(found.eev - found.rp, found.vss_interval)
    evpi, evpi_interval = _gain(found.rp - found.ws, found.evpi_interval)
    return Information(
        vss=vss,
        vss_interval=vss_interval,
        evpi=evpi,
        evpi_interval=evpi_interval,
        reasons=tuple(work.reasons.values()),
        rp=model.sign * found.rp,
        eev=None if plan is None else model.sign * found.eev,
        ws=model.sign * found.ws,
        mean_value_x=plan,
        x=found.x,
        names=model.decisions.names_of(found.x),
        exact=is_exact,
        confidence=confidence,
        n=n,
        m=1 if is_exact else m,
        seed=seed,
        guarantee=weakest(model, work.guarantees),
        notes=tuple(work.notes),
        warnings=warn([*work.doubts, *model.doubts]),
        _wording=model.wording,
        _stderr=found.stderr,
    )
