"""Bases for extensive forms, put together from those of smaller ones."""

import highspy

from jkengine._types import Floats
from jkengine.solvers.lp.program import TwoStageProgram

_MOST_BORROWED_ROWS = 10_000
"""A larger form is solved sooner with presolve than from the basis of other scenarios."""

Statuses = tuple[list[highspy.HighsBasisStatus], list[highspy.HighsBasisStatus]]
"""Of some columns, and of some rows."""


class Bases:
    """What the latest solves left: the first stage's statuses, and those of each scenario that they held."""

    def __init__(self, program: TwoStageProgram) -> None:
        self._first_shape, self._shape = program.a.shape[::-1], program.w.shape[::-1]
        self._first: Statuses = ([], [])
        self._own: dict[bytes, Statuses] = {}
        self.are_wanted = True
        """False for the last solve."""

    def start(self, scenarios: Floats) -> highspy.HighsBasis | None:
        """A scenario that is new borrows another's statuses. HiGHS makes a basis of whatever it is given."""
        own, others = [self._own.get(scenario.tobytes()) for scenario in scenarios], list(self._own.values())
        if not others or (None in own and len(scenarios) * self._shape[1] > _MOST_BORROWED_ROWS):
            return None
        columns, rows = list(self._first[0]), list(self._first[1])
        for place, statuses in enumerate(own):
            more_columns, more_rows = statuses or others[place % len(others)]
            columns += more_columns
            rows += more_rows
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status, basis.valid, basis.alien = columns, rows, True, True
        return basis

    def keep(self, scenarios: Floats, basis: highspy.HighsBasis) -> None:
        columns, rows = basis.col_status, basis.row_status
        (first_width, first_height), (width, height) = self._first_shape, self._shape
        self._first = columns[:first_width], rows[:first_height]
        for place, scenario in enumerate(scenarios):
            column, row = first_width + place * width, first_height + place * height
            self._own[scenario.tobytes()] = columns[column : column + width], rows[row : row + height]
