"""Which of several decisions is best."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _limits
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import Infeasible, InputError, JKError, warn
from jkengine._types import Decision, Floats, ScenarioRows
from jkengine.engine.failures import Failures
from jkengine.engine.sampler_choice import check_sampler, design_in
from jkengine.engine.samples import Samples
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.engine.values import ScenarioFeed
from jkengine.estimators.selection import Selection, select
from jkengine.estimators.shape import error_of_skewness
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.procedures.choosing.evidence import Evidence, Named, by_sampling, exactly, of_each, on_fixed_rows
from jkengine.procedures.choosing.result import Comparison
from jkengine.sampling.stream import Purpose, Stream

_LEAST_N = 16
_FOR_SHARES = 0.1
"""Of the chance to be wrong: what goes to the bounds on shares of failures, if there are any."""
_ROUNDED_WEIGHT = 0.025
_COLUMNS = ("value", "stderr", "gap", "upper", "gap_bp", "upper_bp", "failure_share", "failure_upper")
_IN_HINDSIGHT = (
    "This takes the table's rows as the whole truth, so it says which decision was best in hindsight. To allow for "
    "luck in those rows, pass them as data (--from-data)."
)


def _feasible(model: Model, decisions: Any) -> tuple[list[str], Named, dict[str, str], list[str]]:
    """All the names; the feasible decisions; why the others are not; and notes. A malformed one is an error."""
    if not (isinstance(decisions, Mapping) or hasattr(decisions, "columns")) or len(decisions.keys()) < 2:
        raise InputError("decisions must be a dict of two or more, such as {'today': x, 'new': y}.")
    names, feasible, broken, notes = [str(name) for name in decisions], {}, {}, []
    if len(set(names)) < len(names):
        raise InputError(f"Two decisions are both named {next(one for one in names if names.count(one) > 1)!r}.")
    for name, (_, given) in zip(names, decisions.items(), strict=True):
        x, read_notes = model.decisions.read(f"“{name}”", given)
        try:
            feasible[name], more_notes = model.decisions.feasible(f"“{name}”", x)
            notes += read_notes + more_notes
        except Infeasible as error:
            broken[name] = str(error)
    firsts: dict[object, str] = {}
    twins = [(firsts.setdefault(model.decisions.key(x), name), name) for name, x in feasible.items()]
    notes += [f"“{first}” and “{name}” are the same decision." for first, name in twins if first != name]
    return names, feasible, broken, notes


def _fitted_doubts(model: Model, decisions: Named, rows: ScenarioRows, settings: Settings) -> list[str]:
    """A mix of assets that matches the rows' own optimum did not come about by chance."""
    if model.scenarios.are_returns:
        with contextlib.suppress(JKError):
            fitted = model.decisions.visible(solve_whole(model, Samples.given(rows[None]), settings).x[0])
            return [
                f"“{name}” is almost the best portfolio on these very rows. If it was fitted on them, this comparison "
                "flatters it. Compare on other rows, or use fit with a rival."
                for name, x in decisions.items()
                if not np.array_equal(x, model.decisions.held)  # type: ignore[arg-type]
                and fitted.max() < 1 - 2 * _ROUNDED_WEIGHT
                and np.abs(x - fitted).max() <= _ROUNDED_WEIGHT * fitted.max() ** 0.5
            ][:1]
    return []


def _valued(
    model: Model, feasible: Named, rows: ScenarioRows | None, n: int | None, block: int | str, sampler: str, seed: int,
    settings: Settings,
) -> Evidence:  # fmt: skip
    if rows is not None:
        return on_fixed_rows(model, {name: _padded(model, x) for name, x in feasible.items()}, rows, block, seed)
    failed: dict[str, str] = {}
    complete = of_each(feasible, model.decisions.completed, failed)
    if not complete or (n is None and model.has_cheap_truth):
        found = exactly(model, complete)
    elif model.is_expectation:
        found = by_sampling(model, complete, n, sampler, seed, settings)
    else:
        if design_in(sampler) not in ("auto", "iid"):
            raise InputError(f"A {model.kind} is compared on independent scenarios. Use sampler='iid'.")
        settings.require_room(n := n or model.solver.default_n, model.scenarios.law.bytes_each)
        drawn = ScenarioFeed(model.scenarios.law, Stream.of(seed, Purpose.COMPARE), repetition=1).take_all(n)
        found = on_fixed_rows(model, complete, drawn, 1, seed)
        found = Evidence(found.losses, found.failed, found.slack, n, "iid")
    return found._replace(failed=failed | found.failed)


def _padded(model: Model, x: Floats) -> Floats:
    """With room for a risk's auxiliary variables, which fixed rows will set."""
    measure = model.require_valuation("compare").measure
    return x if measure is None else np.append(x, np.ones(measure.auxiliary_count))


def _selection(evidence: Evidence, alpha: float) -> Selection:
    losses = np.array(list(evidence.losses.values()))
    if evidence.n:
        skewness = 0.0 if evidence.sampler is None else error_of_skewness(losses.shape[1] / 3)
        return select(losses, alpha, evidence.slack, evidence.counts, evidence.swings, evidence.luck, skewness)
    gaps = losses[:, 0] - losses.min()
    is_best = gaps <= evidence.slack + evidence.slack[gaps.argmin()]
    return Selection(is_best, np.where(is_best, 0.0, gaps))


def _numbers(model: Model, feasible: Named, evidence: Evidence, alpha: float, seed: int) -> dict[str, dict[str, Any]]:
    """The table's entries for the decisions that have a value."""
    if not evidence.losses:
        return {}
    found, least = {}, min(losses.mean() for losses in evidence.losses.values())
    for (name, losses), contends, upper in zip(evidence.losses.items(), *_selection(evidence, alpha), strict=True):
        gap = losses.mean() - least if evidence.n else upper
        stderr = losses.std(ddof=1) / math.sqrt(len(losses)) if evidence.n else 0.0
        row = {"value": model.sign * losses.mean(), "stderr": stderr, "gap": gap, "upper": upper}
        if (points := model.require_valuation("compare").basis_points(feasible[name], seed)) is not None:
            points = points if evidence.block is None else points.for_unknown_law()
            row |= {
                "gap_bp": points.estimate(gap),
                "upper_bp": (points.bound if evidence.n else points.estimate)(upper),
            }
        found[name] = row | {"contender": bool(contends)}
    return found


@with_shared_arguments
def compare(
    problem: ProblemFront,
    decisions: Mapping[str, Decision],
    *,
    n: int | None = None,
    data: ArrayLike | None = None,
    block: int | str = "auto",
    confidence: float = 0.95,
    sampler: str = "auto",
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> Comparison:
    """Find which of several decisions may be the best, and how far each may be from it.

    All are valued on the same scenarios. One is ruled out if another beats it by more than chance explains, allowing
    for the number of decisions (Gupta 1965; Hsu 1984).

    Parameters
    ----------
    {problem}
    decisions : dict or DataFrame
        Names, each with an array, dict, Series, Solution or 'equal'. A DataFrame has a column for each.
    n : int, optional
        The scenarios to draw. By default the values are exact where that is cheap, and otherwise n suits the problem,
        and grows while rare scenarios could change the answer.
    data : array_like or DataFrame, optional
        Observed scenarios, one a row, in time order; for a portfolio, net or gross returns. The decisions are then
        compared under the unknown distribution behind them, and must not have been fitted on them.
    block : int or 'auto'
        How many consecutive rows of data are kept together, to allow for a time series' dependence. 1 takes them as
        independent. Without data, a number takes the problem's own rows as data.
    confidence : float
        The probability that the true best is a contender and all the bounds hold, together.
    {sampler}
    {seed}
    {engine}

    Returns
    -------
    Comparison
        ``best``, ``contenders``, and a ``table`` with a row for each decision. One that breaks a constraint, or has no
        recourse in some scenarios, is listed there with the reason.

    Raises
    ------
    InputError
        If an argument is not valid, or a decision has the wrong length or unknown names.

    Examples
    --------
    >>> plans = {"textbook": [170, 80, 250], "mean yield": [120, 80, 300], "too large": [300, 300, 300]}
    >>> result = jk.compare(jk.examples.farmer(), plans)
    >>> result.best, result.table["gap"].round().tolist()
    ('textbook', [0.0, 1150.0, nan])
    """
    import pandas as pd

    model, settings = model_of(problem).dated_by(data), Settings.of(backend, dtype, max_memory, progress)
    valuation, alpha = model.require_valuation("compare"), 1 - _checks.probability("confidence", confidence)
    seed, n = _checks.integer("seed", seed, 0), n if n is None else _checks.integer("n", n, _LEAST_N, _limits.MAX_N)
    check_sampler(sampler)
    names, feasible, broken, notes = _feasible(model, decisions)
    rows, doubts = None, settings.unmet(valuation.on("auto", "float64").backend, "float64")
    if data is not None or block != "auto":
        rows, row_notes = model.scenarios.admit_rows(data)
        notes += row_notes
        doubts += _checks.idle_doubts("on fixed rows", n=n is not None, sampler=sampler != "auto")
        doubts += _fitted_doubts(model, feasible, rows, Settings())
    elif model.scenarios.are_past_returns:
        notes.append(_IN_HINDSIGHT)
    evidence = _valued(model, feasible, rows, n, block, sampler, seed, settings)

    entries: dict[str, dict[str, Any]] = {name: {"reason": reason} for name, reason in broken.items()}
    shares = {name: Failures.of(model, feasible[name], rows) for name in evidence.failed}
    estimated = sum(bool(share.draws) for share in shares.values())
    for name, share in shares.items():
        bound = share.upper(1 - _FOR_SHARES * alpha / max(estimated, 1))
        reason = f"{evidence.failed[name]} {share.text}"
        entries[name] = {"reason": reason, "failure_share": share.share, "failure_upper": bound}
    entries |= _numbers(model, feasible, evidence, alpha * (1 - _FOR_SHARES * bool(estimated)), seed)
    blank = {**dict.fromkeys(_COLUMNS, math.nan), "contender": False, "reason": ""}
    table = pd.DataFrame([{"name": name, **blank, **entries[name]} for name in names], index=names)
    ranked = table.dropna(subset="gap").sort_values("gap", kind="stable")
    return Comparison(
        table=table,
        best=next(iter(ranked["name"]), None),
        contenders=tuple(ranked["name"][ranked["contender"]]),
        exact=not evidence.n,
        confidence=confidence,
        n=evidence.n,
        sampler=evidence.sampler,
        block=evidence.block,
        seed=seed,
        assumptions=evidence.assumptions,
        notes=tuple(dict.fromkeys([*notes, *evidence.notes])),
        warnings=warn([*model.input_doubts, *model.scenarios.law.doubts, *valuation.doubts, *evidence.doubts, *doubts]),
        _wording=model.wording if rows is None else model.wording._replace(basis="", is_rough=evidence.is_rough),
    )
