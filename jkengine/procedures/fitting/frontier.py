"""The efficient frontier that fixed rows promise, and the one that its portfolios will deliver."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _limits
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, warn
from jkengine._progress import progress_bar
from jkengine._results import DETAIL, Result, Rows
from jkengine._types import Decision, Floats
from jkengine._wording import Wording, percent, sure
from jkengine.compute.cluster import cluster_for
from jkengine.engine.assurance import weakest
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import Solutions
from jkengine.estimators.dependence import ROUNDING
from jkengine.problems.model import Model, ProblemFront, model_of
from jkengine.problems.risks import best_terms
from jkengine.problems.roles.tradeoff import Tradeoff
from jkengine.procedures.few_rows import TOO_FEW, has_far_target
from jkengine.procedures.fitting.delivery import Delivery
from jkengine.procedures.fitting.doubts import AS_BEFORE, kurtosis_doubts, perfect_fit_doubts
from jkengine.procedures.fitting.efficiency import Point, is_always_beaten
from jkengine.procedures.fitting.held_out import HeldOut
from jkengine.procedures.fitting.refits import Refits, whole_optimism
from jkengine.procedures.fitting.result import describe_sample

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 5
_FLAT = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class Frontier(Result):
    """Returns are means a period, net of costs. Risks are in their measure's own units."""

    _title = "Efficient frontier"

    table: "pd.DataFrame"
    """A row for each point, from the least risk on: ``promised_return`` and ``promised_risk`` on the rows,
    ``delivered_return`` and ``delivered_risk`` in truth, their intervals from ``return_low`` to ``return_high`` and
    ``risk_low`` to ``risk_high``, about the ``aversion`` at which the point is best, and the cross-validated
    ``held_out_return`` and ``held_out_risk``."""
    weights: "pd.DataFrame"
    """A row for each point, and a column for each asset."""
    assets: "pd.DataFrame"
    """Each one's ``name``, ``return`` and ``risk`` on the rows."""
    risk: str
    is_risk_a_return: bool
    """Whether it is in the units of a return, and not of its square."""
    candidate: dict[str, float] | None
    candidate_return: float | None
    candidate_risk: float | None
    distinguishable: bool | None
    """Whether the candidate is shown not to be efficient: at every aversion, a fitted portfolio truly beats it."""
    confidence: float
    rows: int
    block: int
    resamples: int
    seed: int
    assumptions: str
    guarantee: str
    """What the solves behind it prove."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _wording: Wording = field(metadata=DETAIL)

    def _risk(self, risk: float, error: float) -> str:
        return self._wording._replace(is_return=self.is_risk_a_return).number(risk, error)

    def _point(self, point: int) -> dict[str, str]:
        """Its returns and risks, to the digits that their errors support."""
        one = self.table.iloc[point]
        returns, risks = ((one[f"{kind}_high"] - one[f"{kind}_low"]) / 4 for kind in ("return", "risk"))
        shown = {
            name: self._risk(value, risks) if "risk" in name else self._wording.number(value, returns)
            for name, value in one.items()
        }
        return shown | {"promised_return": percent(one["promised_return"])}  # It has no error, and tells points apart.

    def _answer(self) -> str:
        one, span = self._point(len(self.table) // 2), self._wording.span
        text = (
            f"If the future is like these {self.rows:,} rows, expect a mean return of about {one['delivered_return']}"
            f"{span} halfway along the frontier: from {one['return_low']} to {one['return_high']}, with "
            f"{sure(self.confidence)}. In sample it is {one['promised_return']}."
        )
        verdict = "Your portfolio is not" if self.distinguishable else "The rows cannot tell whether your portfolio is"
        return text if self.candidate is None else f"{text} {verdict} efficient."

    def _rows(self) -> Rows:
        rows = [("risk", self._wording.objective)]
        for point in np.unique(np.linspace(0, len(self.table) - 1, _ROWS_SHOWN).round().astype(int)):
            text = (
                "in sample {promised_return} at risk {promised_risk}; "
                "expect {delivered_return} ({return_low} to {return_high}) at risk {delivered_risk}"
            )
            rows.append((f"point {point}", text.format(**self._point(point))))
        if self.candidate is not None and self.candidate_return is not None and self.candidate_risk is not None:
            place = (
                f"{percent(self.candidate_return)} at risk {self._risk(self.candidate_risk, self.candidate_risk / 20)}"
            )
            rows += [("candidate", self._wording.decision(self.candidate)), ("its return", f"in sample {place}")]
        sample = describe_sample(self.rows, self.block, self.resamples, self.seed)
        return [*rows, ("sample", sample), ("solves", self.guarantee), ("assumes", self.assumptions)]


class _Moves(NamedTuple):
    """The mean loss and the risk, along the last axis, of each resample's portfolio."""

    on_rows: Floats
    on_resample: Floats
    weights: Floats

    @property
    def optimism(self) -> Floats:
        return self.on_rows - self.on_resample


@dataclass(frozen=True)
class _Study:
    tradeoff: Tradeoff[Model]
    refits: Refits
    confidence: float
    doubts: list[str]
    guarantees: list[str]

    def terms(self, losses: Floats) -> Floats:
        """Shape (..., 2, rows): the losses, and the terms whose mean is their risk."""
        return np.stack([losses, best_terms(self.tradeoff.measure, losses)], axis=-2)

    def terms_of(self, x: Floats) -> Floats:
        return self.terms(-self.tradeoff.returns(x, self.refits.rows))

    def _weights(self, model: Model, solved: Solutions) -> Floats:
        self.doubts.extend(solved.warnings)
        self.guarantees.append(solved.guarantee)
        return model.decisions.visible(solved.x)

    def best(self, aversion: float, least_return: float | None = None) -> Floats:
        model = self.tradeoff.on_rows(self.refits.rows, aversion, least_return)
        return self._weights(model, self.refits.on_all_rows(model))[0]

    def promised(self, points: int) -> tuple[Floats, Floats]:
        """Portfolios with evenly spaced returns, and the frontier's slope at each."""
        ends = np.array([self.best(math.inf), self.best(0.0)])
        lowest, highest = -self.terms_of(ends)[:, 0].mean(axis=-1)
        if highest - lowest < len(self.refits.rows) * ROUNDING:
            return np.tile(ends[0], (points, 1)), np.full(points, math.inf)
        targets = np.linspace(lowest, highest, points)
        weights = np.array([ends[0], *(self.best(math.inf, target) for target in targets[1:-1]), ends[1]])
        step, inner = (highest - lowest) * math.sqrt(_FLAT) / points, weights[1:-1]
        beyond = np.reshape([self.best(math.inf, target + step) for target in targets[1:-1]], inner.shape)
        risks, rises = self.terms_of(ends)[:, 1].mean(axis=-1), (self.terms_of(beyond) - self.terms_of(inner))[:, 1]
        # Where the rows allow a higher return at no risk, the slope stays finite, so that refits seek that return too.
        with np.errstate(divide="ignore"):
            slopes = 1 / np.maximum(rises.mean(axis=-1) / step, _FLAT * np.ptp(risks) / (highest - lowest))
        return weights, np.array([math.inf, *slopes, 0.0])

    def moves(self, weights: Floats, refits: Refits) -> _Moves:
        parts = []
        for place, picks in refits.picks():
            losses = -self.tradeoff.returns(weights[place], refits.rows)
            both = losses, np.take_along_axis(losses, picks, axis=1)
            parts.append([self.terms(one).mean(axis=-1) for one in both])
        on_rows, on_resample = np.concatenate(parts, axis=1)
        return _Moves(on_rows, on_resample, weights)

    def _refitted(self, model: Model, terms: Floats, refits: Refits) -> tuple[_Moves, Floats, Floats]:
        """The moves; the noise in the means of the point's own ``terms``; and the mean optimism without that noise."""
        moves = self.moves(self._weights(model, refits.solve(model)), refits)
        means = np.hstack([terms.take(picks, axis=1).mean(axis=-1) for _, picks in refits.picks()])
        noise = means.T - terms.mean(axis=-1)
        return moves, noise, (moves.optimism + noise).mean(axis=0)

    def _held_out(self, model: Model, x: Floats, terms: Floats, resampled: Floats) -> HeldOut:
        folds = self.refits.folds(len(x))
        weights = self._weights(model, folds.solve(model, self.refits.settings))
        pairs = zip(weights, folds.members, strict=True)
        held = self.terms(folds.joined([-self.tradeoff.returns(one, folds.rows[members]) for one, members in pairs]))
        rounding = (len(self.refits.rows) * ROUNDING) ** (1 + self.tradeoff.measure.is_square)
        return HeldOut.of(
            terms, held, rounding, lambda: folds.overshoots(x, weights, resampled), folds.scarcity(self.confidence)
        )

    def point(self, x: Floats, aversion: float) -> Point:
        model, terms = self.tradeoff.on_rows(self.refits.rows, aversion), self.terms_of(x)
        prices = np.array([0.0, 1.0] if math.isinf(aversion) else [1.0, aversion])
        moves, noise, optimism = self._refitted(model, terms, self.refits)
        optimism *= whole_optimism(optimism @ prices, self._refitted(model, terms, self.refits.smaller())[2] @ prices)
        held, promised = self._held_out(model, x, terms, moves.weights), terms.mean(axis=-1)
        measure, step = self.tradeoff.measure, math.sqrt(ROUNDING)
        best = measure.best_auxiliaries(terms[0], np.full(terms.shape[1], 1 / terms.shape[1]), np)
        slopes = (measure.terms(terms[0] - step, best, np) - measure.terms(terms[0], best, np)) / step
        exposures = np.zeros(1), self.refits.spells.exposure(self.refits.rows, x, slopes)
        loss, risk = (Delivery(promised[j], optimism[j], noise[:, j], held.part(j), exposures[j]) for j in (0, 1))
        if has_far_target(measure, terms[0]):
            self.doubts.append(TOO_FEW)
        return Point(loss, risk, moves.optimism, held)

    def row(self, point: Point, aversion: float) -> dict[str, float]:
        losses, risks = (one.interval(self.refits, self.confidence) for one in (point.loss, point.risk))
        return {
            "promised_return": -point.loss.in_sample,
            "promised_risk": point.risk.in_sample,
            "delivered_return": -point.loss.estimate,
            "delivered_risk": point.risk.estimate,
            "return_low": -losses[1],
            "return_high": -losses[0],
            "risk_low": max(risks[0], self.tradeoff.measure.least),
            "risk_high": risks[1],
            "aversion": aversion,
            "held_out_return": -point.held.held[0].mean(),
            "held_out_risk": point.held.held[1].mean(),
        }


@with_shared_arguments
def frontier(
    problem: ProblemFront,
    data: ArrayLike | None = None,
    *,
    points: int = 20,
    candidate: Decision = None,
    block: int | str = "auto",
    resamples: int = 500,
    confidence: float = 0.95,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> Frontier:
    """The frontier of mean return against risk on fixed rows, and what its portfolios can be expected to deliver.

    Each point is solved again on the same resamples of the rows, at the aversion that suits it. How much those
    solutions overrate themselves imitates how much the point does. Ten-fold cross-validation checks that.

    Parameters
    ----------
    problem : Portfolio
        Gives the risk, the constraints and the costs. With a utility, the risk is the standard deviation.
    {data}
    points : int
        Their returns are evenly spaced, from that of the least risk to the greatest.
    candidate : array_like, dict, Series or 'equal', optional
        Your own portfolio, which was not fitted on the rows. By default the problem's ``previous``, if it has one.
    {block}
    resamples : int
        Their number. Half as many again are solved at a quarter of the size.
    confidence : float
        Of each point's two-sided intervals, and of the verdict on the candidate.
    {seed}
    {engine}
    {cluster}

    Returns
    -------
    Frontier
        The ``table`` of points and their ``weights``; and whether the candidate is ``distinguishable`` from an
        efficient portfolio. ``plots.frontier`` draws it.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> rows = jk.Normal([0.01, 0.008, 0.002], np.diag([0.004, 0.002, 0.0002])).sample(240)
    >>> table = jk.frontier(jk.Portfolio.from_returns(rows, risk=jk.CVaR(0.9)), points=5).table
    >>> bool(table["delivered_return"].iloc[-1] < table["promised_return"].iloc[-1])
    True
    """
    import pandas as pd

    model, seed = model_of(problem).dated_by(data), _checks.integer("seed", seed, 0)
    if (tradeoff := model.tradeoff) is None:
        raise InputError(f"frontier needs a jk.Portfolio, not a {model.kind}.")
    points, names = _checks.integer("points", points, 2, _limits.MAX_POINTS), list(model.decisions.names)
    rows, notes = model.scenarios.admit_rows(data)
    own, own_notes = (
        (model.decisions.held, []) if candidate is None else model.decisions.admit_as_held("candidate", candidate)
    )
    own = None if own is None else model.decisions.visible(own)
    with cluster_for(workers, scheduler) as cluster:
        refits = Refits.of(
            rows,
            resamples,
            seed,
            Settings.of(backend, dtype, max_memory, progress=False, cluster=cluster),
            2 * (len(names) + points),
        )
        study = _Study(tradeoff, refits, _checks.probability("confidence", confidence), [], [])
        weights, aversions = study.promised(points)
        middle = tradeoff.on_rows(rows, aversions[points // 2])
        refits, blocks = refits.in_blocks(
            block, middle, refits.on_all_rows(middle), study.terms_of(weights[[0, -1]]).reshape(4, -1)
        )
        study, found = replace(study, refits=refits), []
        rival = None if own is None else study.moves(np.tile(own, (refits.count, 1)), refits)
        with progress_bar(progress, "Points", points) as advance:
            for x, aversion in zip(weights, aversions, strict=True):
                found.append(study.point(x, aversion))
                advance(1)
    is_beaten = None
    if own is not None and rival is not None:
        is_beaten = is_always_beaten(found, study.terms_of(own), rival.optimism, study.confidence)
    doubts = [doubt for point in found for doubt in perfect_fit_doubts(middle, point.held)]
    doubts += kurtosis_doubts(-tradeoff.returns(weights[0], rows), tradeoff.measure)
    alone = study.terms(1 - rows.T).mean(axis=-1)
    return Frontier(
        table=pd.DataFrame(map(study.row, found, aversions)),
        weights=pd.DataFrame(weights, columns=names),
        assets=pd.DataFrame({"name": names, "return": -alone[:, 0], "risk": alone[:, 1]}),
        risk=tradeoff.risk_name,
        is_risk_a_return=not tradeoff.measure.is_square,
        candidate=None if own is None else model.decisions.named(own),
        candidate_return=None if rival is None else float(-rival.on_rows[0, 0]),
        candidate_risk=None if rival is None else float(rival.on_rows[0, 1]),
        distinguishable=is_beaten,
        confidence=study.confidence,
        rows=len(rows),
        block=blocks.length,
        resamples=refits.count,
        seed=seed,
        assumptions=blocks.assumption + AS_BEFORE,
        guarantee=weakest(middle, study.guarantees),
        notes=(*notes, *own_notes, *tradeoff.notes, *blocks.notes),
        warnings=warn([*model.input_doubts, *doubts, *study.doubts, *blocks.doubts, *refits.doubts]),
        _wording=Wording(tradeoff.risk_name, is_return=True, has_weights=True, period=model.wording.period),
    )
