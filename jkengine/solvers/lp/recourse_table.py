"""The integer recourse value of each pair of a decision and a scenario, computed once for all samples and threads."""

import math
import threading
from dataclasses import dataclass, field

import numpy as np

from jkengine._types import Floats
from jkengine.solvers import highs
from jkengine.solvers.lp import extensive
from jkengine.solvers.lp.mixed import Bracket, Clock
from jkengine.solvers.lp.program import TwoStageProgram

_MOST_BYTES = 2**27
_BYTES_A_PAIR = 400


@dataclass
class _Pair:
    lock: threading.Lock = field(default_factory=threading.Lock)
    bounds: tuple[float, float] | None = None


class RecourseTable:
    """When it is full it starts anew: continuous scenarios never come back."""

    def __init__(self, program: TwoStageProgram) -> None:
        self._program = program
        self._pairs: dict[bytes, _Pair] = {}
        self._capacity = _MOST_BYTES // (_BYTES_A_PAIR + 8 * (len(program.c) + len(program.scenario_units)))
        self.solves, self.has_cut_short = 0, False

    def known(self, x: Floats, scenarios: Floats) -> Floats:
        """Rows of a lower and an upper bound, which are NaN where the pair has not been solved."""
        pairs = (self._pairs.get(x.tobytes() + scenario.tobytes()) for scenario in scenarios)
        return np.array([(pair and pair.bounds) or (math.nan, math.nan) for pair in pairs])

    def solve(self, x: Floats, scenario: Floats, clock: Clock) -> tuple[float, float]:
        """Both bounds. They are +∞ where there is no recourse, and −∞ where it is unbounded."""
        if len(self._pairs) > self._capacity:
            self._pairs = {}
        pair = self._pairs.setdefault(x.tobytes() + scenario.tobytes(), _Pair())
        with pair.lock:
            if pair.bounds is None:
                self.solves += 1
                found = extensive.solve_recourse(self._program, x, scenario[None], clock)
                self.has_cut_short |= clock.has_cut_short
                endless = math.inf if found == highs.INFEASIBLE else -math.inf
                pair.bounds = (found.lower, found.upper) if isinstance(found, Bracket) else (endless, endless)
            return pair.bounds
