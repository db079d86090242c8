"""CVaR of the total cost as another two-stage program (Rockafellar and Uryasev 2000), which every path can solve.

The threshold u joins the first stage. The second gains its own cost z = q·y, and the excess v ≥ c·x + z − u.
"""

import dataclasses

import numpy as np
from scipy import sparse

from jkengine.solvers.lp.program import TYPICAL_COST, RandomEntries, TwoStageProgram
from jkengine.solvers.risk_measure import Measure

_FREE, _POSITIVE = [[-np.inf], [np.inf]], [[0.0], [np.inf]]


def threshold_unit(program: TwoStageProgram) -> float:
    """The cost that one unit of the threshold stands for, so that one trust region suits it and x."""
    return float(TYPICAL_COST * 2 ** np.ceil(np.log2(len(program.c))))


def with_tail_risk(program: TwoStageProgram, measure: Measure) -> TwoStageProgram:
    """The threshold leaves out the offset."""
    (height, width), unit, q, w = program.w.shape, threshold_unit(program), program.random["q"], program.random["w"]
    new_rows = sparse.csc_array(np.array([np.r_[program.q, -1.0, 0.0], np.r_[np.zeros(width), -1.0, 1.0]]))
    links = sparse.csc_array(np.array([np.zeros(len(program.c) + 1), np.r_[-program.c, unit]]))
    random_costs = RandomEntries(np.full(len(q.rows), height), q.rows, q.coordinates)
    entries = RandomEntries(*map(np.append, dataclasses.astuple(w), dataclasses.astuple(random_costs)))
    return dataclasses.replace(
        program,
        offset=(measure.mean_weight + measure.aversion) * program.offset,
        c=np.append(measure.mean_weight * program.c, measure.aversion * unit),
        a=_widened(program.a, 1),
        x_bounds=np.hstack([program.x_bounds, _FREE]),
        x_steps=np.append(program.x_steps, 0.0),
        q=np.r_[np.zeros(width), measure.mean_weight, measure.aversion / (1 - measure.parameter)],
        w=sparse.vstack([_widened(program.w, 2), new_rows], format="csc"),
        t=sparse.vstack([_widened(program.t, 1), links], format="csc"),
        h=np.r_[program.h, 0.0, 0.0],
        slack_bounds=np.hstack([program.slack_bounds, np.zeros((2, 1)), _POSITIVE]),
        y_bounds=np.hstack([program.y_bounds, _FREE, _POSITIVE]),
        y_steps=np.r_[program.y_steps, 0.0, 0.0],
        random={**program.random, "q": RandomEntries(*np.empty((3, 0), np.int64)), "w": entries},
    )


def _widened(matrix: sparse.csc_array, columns: int) -> sparse.csc_array:
    return sparse.hstack([matrix, sparse.csc_array((matrix.shape[0], columns))], format="csc")
