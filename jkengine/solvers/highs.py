"""The few things that are asked of HiGHS."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import highspy
import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._types import Bools, Floats
from jkengine.compute.threads import is_worker_thread, stoppable, worker_threads

OPTIMAL, INFEASIBLE, UNBOUNDED, UNKNOWN = "optimal", "infeasible", "unbounded", "unknown"
TOLERANCE = 1e-9
_STATUS = highspy.HighsModelStatus
_OUTCOMES = {_STATUS.kOptimal: OPTIMAL, _STATUS.kInfeasible: INFEASIBLE, _STATUS.kUnbounded: UNBOUNDED}


Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def in_own_thread(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """For everything that runs HiGHS, which must stay off the caller's thread.

    The first run fixes the size of its thread's pool, so the user's own HiGHS would refuse another.
    And Ctrl-C, which reaches the main thread alone, would wait for a solve or be lost in a callback.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        if is_worker_thread():
            return function(*arguments, **keywords)
        with worker_threads(1) as pool:
            return pool.submit(function, *arguments, **keywords).result()

    return call


def load(
    costs: Floats, matrix: sparse.sparray, column_bounds: Floats, row_bounds: Floats, is_integer: Bools | None = None,
    /,    **options: str | float,
) -> highspy.Highs:  # fmt: skip
    highs, matrix = highspy.Highs(), matrix.tocsc() if sparse.issparse(matrix) else sparse.csc_array(matrix)
    settings = {
        "output_flag": False,
        "threads": 1,
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": TOLERANCE,
        "dual_feasibility_tolerance": TOLERANCE,
    }
    for name, value in {**settings, **options}.items():
        highs.setOptionValue(name, value)
    status = highs.passModel(
        len(costs),
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        costs,
        *np.ascontiguousarray(column_bounds),
        *np.ascontiguousarray(row_bounds),
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        np.zeros(len(costs), np.int32) if is_integer is None else is_integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise InputError("HiGHS refuses the linear program: even in the best units it holds a number of 1e15 or more.")
    return highs


def _run(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """HiGHS reads its time limit as it goes, so that stops it. A callback would slow every iteration."""
    stoppable(highs.run, lambda: highs.setOptionValue("time_limit", 0.0))
    return highs.getModelStatus()


def _without_presolve(highs: highspy.Highs) -> highspy.HighsModelStatus:
    highs.clearSolver()
    highs.setOptionValue("presolve", "off")
    return _run(highs)


def run(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Presolve calls some unbounded programs infeasible, so that answer is confirmed without it."""
    status = _run(highs)
    is_doubtful = status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
    return _without_presolve(highs) if is_doubtful and highs.getOptions().presolve != "off" else status


def solve(highs: highspy.Highs) -> str:
    status = run(highs)
    # A warm start may stall, which the plain simplex does not.
    return _OUTCOMES.get(status if status in _OUTCOMES else _without_presolve(highs), UNKNOWN)
