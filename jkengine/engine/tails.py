"""Whether an objective's variance is infinite, or rests on scenarios too rare to draw. No standard error holds then.

A sample cannot tell, since it misleads just when it lacks its tail. So the far quantiles are looked at directly.
"""

import functools
import math
import warnings
from collections.abc import Callable

import numpy as np

from jkengine._errors import JKError
from jkengine._memo import LastAnswers
from jkengine._types import Bools, DecisionVector, Floats
from jkengine.problems.model import Model
from jkengine.sampling import host
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design

_CHANCES = np.array([1e-3, 1e-6, 1e-9, 1e-12])
_LEAST_INDEX = 2.05
"""Values with P(|v| > t) ~ t^−index have a variance only if the index is above 2."""
_MOST_UNIFORMS, _COMPANIONS = 48, 2
_ROUNDING, _NOTABLE = 1e-9, 1e-4
"""The second is a share of the values' spread: the least root mean square that the far tail must add."""
_PILOT, _PILOT_BYTES, _FEWEST = 2**14, 2**25, 20
_HILL = ((0.01, 2.3), (0.0025, 3.0))
"""Shares of the largest values, and the index below which they look heavy. Fewer values give a rougher one."""
_STRETCHES = np.array([1.0, 2, 4, 8])
_UNDEFINED = (JKError, ArithmeticError, ValueError, RuntimeError)
HEAVY = (
    "The objective's tail is so heavy that its variance is infinite, or comes from scenarios too rare to be drawn. "
    "Standard errors are then too small, and bounds miss more often than they should. Use a distribution with a "
    "lighter tail, a lower risk aversion, or a cap on the loss."
)

_LATEST = LastAnswers[bool]()
Values = Callable[[Floats], Floats]


def _grows_too_fast(law: Law, values: Values) -> bool:
    """With one uniform at a time far out on either side."""
    width = law.transform.width
    chosen = np.unique(np.linspace(0, width - 1, _MOST_UNIFORMS).round().astype(int))
    ends = np.repeat(np.concatenate([_CHANCES, 1 - _CHANCES]), _COMPANIONS)
    companions = np.random.Generator(np.random.Philox(0)).uniform(0.1, 0.9, (width, _COMPANIONS))
    u = np.tile(companions, (len(chosen), 1, 2 * len(_CHANCES)))
    u[np.arange(len(chosen)), chosen] = ends
    rows = np.swapaxes(law.transform(u, host.plain_xp, np.float64), 1, 2).reshape(-1, law.dim)
    found = np.moveaxis(values(rows).reshape(len(chosen), 2, len(_CHANCES), _COMPANIONS, -1), 2, 0)
    # A kink far out makes one rise much greater than the last. Only a heavy tail does that twice.
    rises, usual = np.abs(np.diff(found, axis=0)), np.abs(found[0])
    is_steep = (rises[1:] > (_CHANCES[0] / _CHANCES[1]) ** (1 / _LEAST_INDEX) * rises[:-1]).all(axis=0)
    is_notable = rises[-1] * _CHANCES[-1] ** 0.5 > _NOTABLE * np.ptp(found[0], axis=(0, 1, 2))
    return bool((is_steep & is_notable & (rises[0] > _ROUNDING * usual) & (rises[-1] > usual)).any())


def _hill_is_heavy(table: Floats, power: float = 1.0) -> Bools:
    """For each column's distance from its median, to this power: by Hill's estimate of the index, at two depths."""
    ordered = np.sort(np.abs(table - np.median(table, axis=0)), axis=0)
    is_heavy = np.ones(table.shape[1], bool)
    for share, index in _HILL:
        largest = ordered[-max(int(share * len(table)), _FEWEST) :]
        is_heavy &= (largest[0] > 0) & (power * np.log(largest / largest[0]).mean(axis=0) > 1 / index)
    return is_heavy


def _growth(values: Values, centre: Floats, row: Floats) -> float:
    """The power at which values grow beyond this row; infinite if they are undefined there, or fall back."""
    try:
        near, middle, far = np.abs(np.diff(values(centre + _STRETCHES[:, None] * (row - centre))))
    except _UNDEFINED:
        return math.inf
    if max(near, middle, far) <= _ROUNDING * abs(values(row[None])[0]):
        return 0.0
    return math.log2(far / middle) if far >= middle > 0 else math.inf


def _looks_heavy(law: Law, values: Values | None, count: int) -> bool:
    """For a law without quantiles, from a pilot. With no values, its scenarios stand for them."""
    rows = law.pilot(Design(count))
    is_numeric = rows.dtype.kind in "iuf"
    if values is None:
        return is_numeric and bool(_hill_is_heavy(rows.reshape(count, -1)[:, :_MOST_UNIFORMS]).any())
    found = values(rows)
    is_heavy = bool(_hill_is_heavy(found[:, None])[0])
    if not (is_heavy and is_numeric and rows.ndim == 2):
        return is_heavy
    # A kink far out also sets a few values apart. It is harmless if the scenarios' own tails outweigh its growth.
    power = _growth(values, np.median(rows, axis=0), rows[np.abs(found - np.median(found)).argmax()])
    return math.isinf(power) or bool(_hill_is_heavy(rows, power).any())


def heavy_tail_doubts(model: Model, x: DecisionVector, rival: DecisionVector | None = None) -> list[str]:
    """For the value of x, or for its difference from a rival's."""
    law = model.scenarios.law
    if law.support_size < np.inf or law.is_weighted or not model.is_expectation:
        return []
    question = (model.decisions.key(x), rival is None or model.decisions.key(rival))
    return [HEAVY] if _LATEST.get(model, question, lambda: _is_heavy(model, x, rival)) else []


def _is_heavy(model: Model, x: DecisionVector, rival: DecisionVector | None) -> bool:
    law = model.scenarios.law
    # An outside solver's functions are not called unasked, so its scenarios stand for its values.
    values = functools.partial(_difference, model, x, rival) if model.solver.allows_pilot else None
    most = min(_PILOT, 16 * model.solver.default_n, _PILOT_BYTES // law.bytes_each + _FEWEST)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _looks_heavy(law, values, most) if law.is_only_iid else _grows_too_fast(law, values or np.asarray)
        except _UNDEFINED:  # The objective is undefined that far out.
            return False


def _difference(model: Model, x: DecisionVector, rival: DecisionVector | None, rows: Floats) -> Floats:
    return model.values(x, rows) - (0 if rival is None else model.values(rival, rows))
