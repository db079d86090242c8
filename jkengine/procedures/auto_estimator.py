"""The estimator 'auto': the mildest adaptive one, whose correction is checked against a solution.

Where many rivals lie just behind the best decision, the bias falls far faster than a power of n. Every jackknife then
removes too much, and the levels do not show it. But a gap is at least the candidate's loss to any one decision.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jkengine._front import inner_of
from jkengine._types import Floats
from jkengine.engine.study import Replications
from jkengine.estimators.estimate import Estimate
from jkengine.procedures.margin import Margin

_WORTH_CHECKING = 0.05
"""Of the naive margin. A correction that gains less is left out, which saves its check."""


class _Term(NamedTuple):
    """With the bias upward."""

    bound: float
    estimate: float
    stderr: float


def checked(corrected: Estimate, run: Replications, is_gap: bool, check: Callable[[], Floats | None]) -> Estimate:
    """min(naive bound, max(corrected bound, U + D/2)), where U bounds the mean of what ``check`` gives."""
    sign, confidence = 1 if run.sense == "max" else -1, corrected.confidence

    def term(estimate: float, observations: Floats, stderr: float | None = None) -> _Term:
        margin = Margin.of(sign * observations, inner_of(run).hidden)
        margin = margin if stderr is None else margin._replace(stderr=stderr)
        # A mean of independent draws is near normal. A design's error comes from its few extreme points, and is not.
        margin = margin.without_shape() if run.sampler == "iid" else margin
        return _Term(estimate + margin.at(confidence), estimate, margin.stderr)

    whole = run.levels[:, 2]
    chosen = naive = term(sign * corrected.naive_estimate, whole)
    adaptive = term(sign * corrected.estimate, whole, corrected.stderr)
    is_worth_checking = naive.bound - adaptive.bound > _WORTH_CHECKING * (naive.bound - naive.estimate)
    if is_worth_checking and (values := check()) is not None:
        half_step = sign * float((run.levels[:, 1] - whole).mean()) / 2
        floors = [term(sign * float(values.mean()) + half_step, values)]
        if is_gap:  # The candidate itself is such a decision.
            floors.append(_Term(half_step, half_step, corrected.stderr))
        chosen = min(naive, max(adaptive, *floors))
        chosen = chosen._replace(estimate=min(chosen.estimate, naive.estimate))
    side = "upper" if sign > 0 else "lower"
    return replace(
        corrected,
        **{side: sign * chosen.bound, "naive_" + side: sign * naive.bound},  # type: ignore[arg-type]
        estimate=sign * chosen.estimate,
        stderr=chosen.stderr,
        bias=sign * (naive.estimate - chosen.estimate) + 0.0,
        second_order=corrected.second_order if chosen == adaptive else 0.0,
        estimator="auto",
        warnings=(),
    )
