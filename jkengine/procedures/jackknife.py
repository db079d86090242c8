"""The jackknife estimators for any statistic of a sample."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _limits
from jkengine._errors import InputError, warn
from jkengine._front import inner_of
from jkengine._types import Array, Floats, Ints, Sense
from jkengine.engine.partitions import check_n, delete_one_partition, nested_partition
from jkengine.engine.statistics import Statistic
from jkengine.estimators.estimate import Estimate, apply_estimator
from jkengine.estimators.formulas import DeleteOne, Estimator
from jkengine.estimators.parse import as_estimator
from jkengine.estimators.shape import student
from jkengine.procedures.bounds import idle_doubts

_CLASSIC = DeleteOne()


def _on_level(statistic: Statistic, rows: Ints, level: Ints) -> Floats:
    """Shape (m, subsamples), from ``rows`` of shape (m, blocks, block size)."""
    count, step = len(rows) * len(level), statistic.batch_size(level.shape[1] * rows.shape[2])
    parts = []
    for start in range(0, count, step):
        sample, member = np.divmod(np.arange(start, min(start + step, count)), len(level))
        parts.append(statistic(rows[sample[:, None], level[member]].reshape(len(sample), -1)))
    values = np.concatenate(parts)
    if values.size != count:
        raise InputError(f"statistic must return one number, not an array of shape {values.shape[1:]}.")
    return values.reshape(len(rows), len(level))


def jackknife(
    statistic: Callable[[Array], ArrayLike],
    data: ArrayLike,
    *,
    estimator: Estimator | str = _CLASSIC,
    m: int = 1,
    k: int = 2,
    rotation: str = "none",
    sense: Sense | None = None,
    confidence: float = 0.95,
) -> Estimate:
    """Remove the bias of a statistic of independent rows.

    Parameters
    ----------
    statistic : callable
        From an array of rows to one number. A JAX function is batched.
    data : array_like
        The rows.
    estimator : estimator or str
        Any; by default the classic n·T − (n − 1)·L̄, with L the leave-one-out values (Quenouille 1956).
    m : int
        Cut the rows into this many replications. With 1, only ``DeleteOne`` has a standard error, which is
        Tukey's.
    k, rotation
        As in ``replicate``.
    sense : {'max', 'min'}, optional
        'max' if the bias is upward and 'min' if it is downward. By default the levels tell.
    confidence : float
        The probability that the one-sided bound holds.

    Returns
    -------
    Estimate
        As from ``estimate``.

    Raises
    ------
    InputError
        If the rows cannot be cut as asked, or the statistic is NaN on some of them.

    Examples
    --------
    The jackknife turns the biased variance into the unbiased one:

    >>> round(jk.jackknife(np.var, [1.0, 2.0, 6.0]).estimate, 9)
    7.0
    """
    table, estimator = _checks.finite_array("data", data, 1, 2, 3), as_estimator(estimator)
    m, confidence = _checks.integer("m", m, 1), _checks.probability("confidence", confidence)
    if len(table) % m:
        raise InputError(f"The {len(table)} rows of data cannot be cut into m = {m} equal replications.")
    if m == 1 and inner_of(estimator).needs_covariance:
        raise InputError(f"The estimator {estimator} needs a covariance between replications: give m >= 2.")
    n, k = len(table) // m, _checks.integer("k", k, 2, _limits.MAX_K)
    if isinstance(estimator, DeleteOne):
        partition, ratio = delete_one_partition(n), n / (n - 1)
    else:
        partition, ratio = nested_partition(k, rotation, inner_of(estimator).depth), k
        check_n(n, k)
    function, rows = Statistic(statistic, table), np.arange(len(table)).reshape(m, partition.blocks, -1)
    values = [_on_level(function, rows, level) for level in partition.levels]
    levels = np.full((m, 3), np.nan)
    levels[:, 3 - len(values) :] = np.stack([level.mean(axis=1) for level in values[::-1]], axis=1)
    inferred: Sense = "max" if values[-1].mean() >= values[0].mean() else "min"
    result = apply_estimator(levels, estimator, ratio, inferred if sense is None else _checks.sense(sense), confidence)
    if m == 1 and isinstance(estimator, DeleteOne):
        stderr = math.sqrt((n - 1) * values[1].var())
        margin = student(confidence, n - 1) * stderr
        side: dict[str, Any] = (
            {"upper": result.estimate + margin} if result.sense == "max" else {"lower": result.estimate - margin}
        )
        result = dataclasses.replace(result, stderr=stderr, **side)
    return dataclasses.replace(result, warnings=warn([*result.warnings, *idle_doubts(estimator, k, rotation)]))
