"""What the decisions of a comparison are valued on: the true distribution, common scenarios, or fixed rows.

Scenarios are summed into a few hundred batches at most, so memory and the work on pairs do not grow with n.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jkengine._errors import NoValue
from jkengine._progress import progress_bar
from jkengine._types import DecisionVector, Floats, Ints, ScenarioRows
from jkengine.engine.failures import unlikely_scenarios
from jkengine.engine.hidden import Subject
from jkengine.engine.resampling import Resampler
from jkengine.engine.sampler_choice import Sampling, sampling_for
from jkengine.engine.settings import Settings
from jkengine.engine.values import RunningMoments, checked_values, require_finite
from jkengine.problems.model import Model
from jkengine.procedures.blocks import RIVALS, Blocks, series_of_model
from jkengine.procedures.few_rows import TOO_FEW, lacks_tail, luck_of
from jkengine.procedures.fitting.doubts import AS_BEFORE
from jkengine.procedures.margin import Margin
from jkengine.procedures.sequential import growth_factors
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_DESIGNS, _PAGE_BYTES, _MOST_IN_A_PAGE = 64, 2**25, 2**16
_FAR_BEHIND = 20
"""In standard errors. No larger sample would bring such a decision back."""
_MOST_BATCHES, _FEWEST_BATCHES, _RESAMPLES = 256, 8, 1_000
_BLOCKS_A_BATCH = 2
"""Batches of one block each would cut through half of the dependence that a block keeps."""
_ROWS_A_SWING_SQUARED = 5
_LEAST_ROWS, _ENOUGH_ROWS = 16, 100
_USUAL_CONFIDENCE = 0.975
_OF_A_VALUE, _OF_A_SPREAD, _FOR_A_SPREAD = 1e-14, 1e-10, Design(16)

Named = dict[str, DecisionVector]

_FIXED_LEAD = (
    "One decision beats another by the same amount in every row. If the dearer one holds a reserve that no row calls "
    "on, the rows are too few for their tail. So the bounds have no stated confidence. Use more rows, or a model."
)


class Evidence(NamedTuple):
    losses: dict[str, Floats]
    """Of each decision that has a value: independent observations, or the one exact number."""
    failed: dict[str, str]
    """Why each of the others has none."""
    slack: Floats
    """For each in ``losses``: a margin for errors that no standard error shows."""
    n: int = 0
    sampler: str | None = None
    block: int | None = None
    counts: Floats | None = None
    """How often each resample takes each observation."""
    swings: int = 0
    """How many of the observations' slowest waves must also fit within a margin."""
    assumptions: str = "the scenarios follow the model, and no event that is too rare to be drawn matters"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    luck: Floats | float = 0.0
    """Where fixed rows are too few for their tail: by how much they may flatter each decision."""
    is_rough: bool = False
    """Whether the bounds have no stated confidence."""
    is_borne: bool = True
    """False if a larger sample is needed."""


def of_each(decisions: Named, function: Callable[[DecisionVector], Floats], failed: dict[str, str]) -> Named:
    """A decision that has no value is added to ``failed``, and left out from then on."""
    found = {}
    for name, x in decisions.items():
        try:
            if name not in failed:
                found[name] = function(x)
        except NoValue as error:
            failed[name] = str(error)
    return found


def _rounding(model: Model, decisions: Named, losses: dict[str, Floats]) -> Floats:
    """A constant in the objective counts only for its own last digits, and not as a scale for solvers' errors."""
    slack = np.array([_OF_A_VALUE * np.abs(one).mean() for one in losses.values()])
    if model.is_expectation:
        rows = model.scenarios.law.pilot(_FOR_A_SPREAD)
        for index, name in enumerate(losses):
            with contextlib.suppress(NoValue), np.errstate(all="ignore"):
                slack[index] += _OF_A_SPREAD * np.nan_to_num(np.ptp(model.values(decisions[name], rows)), posinf=0)
    return slack


def _extremes(decisions: Named) -> list[DecisionVector]:
    """A few that differ, whatever order they came in."""
    ordered = sorted(decisions.values(), key=lambda x: x.ravel().tolist())
    return [ordered[j] for j in np.unique(np.linspace(0, len(ordered) - 1, RIVALS).round().astype(int))]


def exactly(model: Model, decisions: Named) -> Evidence:
    def loss(x: DecisionVector) -> Floats:
        if not math.isfinite(value := model.require_truth().value(x)):
            raise NoValue("The objective is NaN or infinite in some scenario.")
        return np.array([model.sign * value])

    failed: dict[str, str] = {}
    losses = of_each(decisions, loss, failed)
    return Evidence(losses, failed, _rounding(model, decisions, losses))


def _pages(model: Model, stream: Stream, design: Design, count: int, look: int) -> Iterator[ScenarioRows]:
    step = max(1, _page(model) // design.n)
    for start in range(0, count, step):
        rows = model.scenarios.law.draw(
            stream, design, replication_ids(np.arange(start, min(start + step, count)), look)
        )
        yield rows.reshape(-1, *rows.shape[2:])


def _page(model: Model) -> int:
    return int(np.clip(_PAGE_BYTES // model.scenarios.law.bytes_each, 1, _MOST_IN_A_PAGE))


def by_sampling(model: Model, decisions: Named, n: int | None, sampler: str, seed: int, settings: Settings) -> Evidence:
    first, *others = _extremes(decisions)
    sampling = sampling_for(model, sampler, first, of_gap=False, rival=others[-1] if others else None)
    for factor in growth_factors(model, n is not None):
        size = n or factor * model.usual_draws
        # Larger designs are no nearer to normal, so there are more of them too.
        design = Design(int(np.clip(size // (_DESIGNS * math.isqrt(factor)), 1, _page(model))), 1, sampling.design)
        pages = _pages(sampling.model, Stream.of(seed, Purpose.COMPARE), design, size // design.n, factor - 1)
        found = _on_pages(model, sampling, decisions, pages, design, size // design.n, settings)
        if found.is_borne:
            break
    return found


def _on_pages(
    model: Model, sampling: Sampling, decisions: Named, pages: Iterator[ScenarioRows], design: Design, count: int,
    settings: Settings,
) -> Evidence:  # fmt: skip
    n, failed = count * design.n, dict[str, str]()
    settings.require_room(min(n, _page(model)), model.scenarios.law.bytes_each)
    settings.require_room_for_result("decisions", len(decisions), 6 * count)

    def means(rows: ScenarioRows, x: DecisionVector) -> Floats:
        losses = model.sign * checked_values(sampling.model, x, rows)
        advance(len(rows))
        return losses.reshape(-1, design.n).mean(axis=1)

    if len(unlikely := unlikely_scenarios(model.scenarios.law, n)):
        of_each(decisions, lambda x: checked_values(model, x, unlikely), failed)
    with progress_bar(settings.progress, "Valuing", n * len(decisions)) as advance:
        valued = [of_each(decisions, functools.partial(means, rows), failed) for rows in pages]
    losses = {name: np.concatenate([page[name] for page in valued]) for name in valued[-1]}
    if not losses:
        return Evidence(losses, failed, np.empty(0), n, sampling.name)
    leader, slack = min(losses, key=lambda name: losses[name].mean()), _rounding(model, decisions, losses)
    best, doubts, is_borne = decisions[leader], list[str](), True
    probed = next((x for x in _extremes({name: decisions[name] for name in losses}) if x is not best), None)
    for index, (name, own) in enumerate(losses.items()):
        if np.array_equal(x := decisions[name], best):
            continue
        lag = RunningMoments.of(own - losses[leader], scale=float(np.abs(own).max()))
        subject = Subject(model, sampling, n, x, best, lag.has_spread, checks_tail=x is probed)
        margin = Margin.of(lag, subject.hidden_in_mean(model.sign * lag.mean))
        margin = margin._replace(gap=lag.mean, are_designs=design.sampler != "iid")
        slack[index] += margin.hidden.rounding + margin.hidden.unseen.effect
        if lag.has_spread and lag.mean > _FAR_BEHIND * margin.stderr + slack[index]:
            margin = margin.without_shape()
        is_borne &= margin.is_borne
        doubts = [*(doubts or margin.doubts(_USUAL_CONFIDENCE)), *margin.hidden.tail_doubts]
    return Evidence(losses, failed, slack, n, sampling.name, doubts=tuple(doubts), is_borne=is_borne)


def _batch_losses(model: Model, rows: ScenarioRows, starts: Ints, x: DecisionVector) -> Floats:
    """Their mean is the loss on all the rows, and their standard error is its own."""
    valuation, n, count = model.require_valuation("compare"), len(rows), len(starts)
    if model.is_expectation:
        losses = model.sign * checked_values(model, valuation.retuned(x, rows), rows)
        return np.asarray(losses.mean() + np.add.reduceat(losses - losses.mean(), starts) * count / n)
    # For a nonlinear function of a mean, the jackknife's pseudo-values stand in for batch means.
    ends = np.append(starts, n)
    kept = (np.r_[: ends[j], ends[j + 1] : n][None] for j in range(count))
    whole, *without = model.sign * valuation.on_resamples(x, rows, [np.arange(n)[None], *kept])
    return require_finite(whole + (count - 1) * (np.mean(without) - np.array(without)), rows[ends[:-1]])


def _has_a_fixed_lead(losses: Named, slack: Floats) -> bool:
    """Whether the leader beats another by the same amount in every row.

    That is what a spare reserve looks like when no row calls on it, and the rows cannot say what it would save.
    """
    table = np.array(list(losses.values()))
    leader = table.mean(axis=1).argmin()
    leads, noise = table - table[leader], slack + slack[leader]
    is_fixed = (np.ptp(leads, axis=1) <= noise) & (leads.mean(axis=1) > noise)
    return bool(is_fixed.any())


def on_fixed_rows(model: Model, decisions: Named, rows: ScenarioRows, block: int | str, seed: int) -> Evidence:
    valuation, n, failed = model.require_valuation("compare"), len(rows), dict[str, str]()
    resampler = Resampler.of(seed, Purpose.COMPARE, n, _LEAST_ROWS)

    def tuned(x: DecisionVector) -> DecisionVector:
        x = valuation.retuned(x, rows)
        if model.is_expectation:
            checked_values(model, x, rows)
        return x

    if not (valued := of_each(decisions, tuned, failed)):
        return Evidence({}, failed, np.empty(0), n)
    first, *others = _extremes(valued)
    blocks = Blocks.of(block, series_of_model(model, rows, first, others))
    length = 1 if blocks.length == 1 else _BLOCKS_A_BATCH * blocks.length
    count = int(np.clip(n // length, min(_FEWEST_BATCHES, n // blocks.length), _MOST_BATCHES))
    ordered = rows[resampler.shuffled()] if block == 1 else rows  # Independent rows may have been sorted.
    losses = of_each(valued, functools.partial(_batch_losses, model, ordered, np.arange(count) * n // count), failed)
    doubts = list(blocks.doubts)
    if n < _ENOUGH_ROWS:
        doubts.append(f"{n} rows are few. They may lack the rare losses that decide between the decisions.")
    slack = _rounding(model.on_rows(rows), valued, losses)
    luck: Floats | float = 0.0
    if is_rough := bool(losses) and lacks_tail(model, rows, [valued[name] for name in losses]):
        doubts.append(TOO_FEW)
        luck = np.array([luck_of(model, rows, valued[name]) for name in losses])
    elif losses and _has_a_fixed_lead(losses, slack):
        doubts.append(_FIXED_LEAD)
        is_rough = True
    return Evidence(
        losses,
        failed,
        slack,
        n,
        block=blocks.length,
        counts=Resampler(resampler.stream, count).counts(1, 1 + _RESAMPLES).astype(float),
        swings=min(max(round(math.sqrt(n / _ROWS_A_SWING_SQUARED)), _FEWEST_BATCHES), count) - 1
        if block == "auto"
        else 0,
        assumptions=blocks.assumption + AS_BEFORE + "; and no decision was fitted on these rows",
        notes=blocks.notes,
        doubts=tuple(doubts),
        luck=luck,
        is_rough=is_rough,
    )
