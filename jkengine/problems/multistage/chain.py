"""The stages joined and scaled: what a policy needs of its problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from jkengine import _labels
from jkengine._errors import InputError, NoValue
from jkengine._types import Floats, Ints, ScenarioRows, Sense
from jkengine.problems.model import sign_of
from jkengine.problems.multistage.stage import StageData
from jkengine.problems.two_stage.scaled import entry_sizes
from jkengine.sampling.laws import Joined, Law
from jkengine.solvers.lp.program import TwoStageProgram, named_numbers
from jkengine.solvers.lp.scaling import choose_bits, rescaled
from jkengine.solvers.multistage.stage import Conflict, StageProgram


def _places_before(t: int, stage: StageData, names: tuple[str, ...]) -> Ints:
    """Of the variables that a stage reads, among those of the stage before."""
    shown, width = np.flatnonzero(names), len(stage.program.c)
    if stage.previous is not None:
        places = _labels.positions(names, stage.previous)
        if None not in places:
            return np.array(places, np.int64)
        if stage.sense is not None or any(place is not None for place in places):
            raise _labels.unknown(f"Stage {t}", stage.previous[places.index(None)], list(filter(None, names)))
    if width not in (0, len(shown)):
        raise InputError(f"T of stage {t} has {width} columns, but stage {t - 1} has {len(shown)} variables.")
    return shown[:width]


def _linked(stage: StageData, places: Ints, bounds: Floats, sense: Sense) -> tuple[TwoStageProgram, Ints]:
    """As a minimum whose x is only what matters of the stage before, and the places of that there."""
    program, random = stage.program, stage.program.random
    used = np.union1d(np.flatnonzero(abs(program.t).sum(axis=0)), random["t"].columns).astype(np.int64)
    sign, units = 1.0 if stage.sense else sign_of(sense), program.scenario_units.copy()
    units[random["q"].coordinates] *= sign
    none, entries = np.zeros(len(used)), replace(random["t"], columns=np.searchsorted(used, random["t"].columns))
    return replace(
        program, c=none, x_steps=none, a=sparse.csc_array((0, len(used))), x_bounds=bounds[:, places[used]],
        t=program.t[:, used], random=random | {"t": entries},
        q=sign * program.q, offset=sign * program.offset, scenario_units=units,
    ), places[used]  # fmt: skip


class Chain:
    """``given`` has each stage as a minimum in the user's units, and ``links`` the variables that the next reads.

    ``sizes`` are the usual sizes of each stage's random numbers. A path is a row of all stages' outcomes.
    """

    def __init__(
        self, given: Sequence[TwoStageProgram], links: Sequence[Ints], names: Sequence[tuple[str, ...]],
        sizes: Sequence[Floats], laws: Sequence[Law | None], discount: float, sense: Sense,
    ) -> None:  # fmt: skip
        self.given, self.links, self.names, self.sizes, self.laws = given, links, names, sizes, laws
        self.discount, self.sense, self.sign = discount, sense, sign_of(sense)
        self.shown = [np.flatnonzero(own) for own in names]
        self.dims = [len(one.parameter_names or one.scenario_units) for one in given]
        heights, widths = (np.cumsum([0, *(one.w.shape[axis] for one in given)]) for axis in (0, 1))
        entries, costs, sides = [], [], []
        for t, (program, size) in enumerate(zip(given, sizes, strict=True)):
            block, columns = program.linked(size), np.r_[widths[t - 1] + links[t - 1], widths[t] : widths[t + 1]]
            entries.append((block.data, heights[t] + block.row, columns[block.col]))
            costs.append(program.vectors("q", size[None])[0])
            sides.append(program.vectors("h", size[None])[0])
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.coo_array((values, tuple(places)), shape=(heights[-1], widths[-1]))
        bounds = np.hstack([one.y_bounds for one in given])
        row_bits, column_bits, cost_bits = choose_bits(
            matrix, np.concatenate(costs), np.concatenate(sides), bounds, True
        )
        self.units, self.cost = np.split(2.0**column_bits, widths[1:-1]), 2.0**-cost_bits
        self.row_units = np.split(2.0**-row_bits, heights[1:-1])
        prices = np.abs(np.concatenate(costs) * 2.0 ** (column_bits + cost_bits))
        bits = np.log2(prices[prices > 0]) if prices.any() else np.zeros(1)
        self.future_unit = 2.0 ** round((np.median(bits) + bits.max()) / 2)
        self.stages: list[StageProgram] = []
        for t, program in enumerate(given):
            columns = np.append(self.units[t - 1][links[t - 1]], self.units[t])
            scaled = rescaled(program, 1 / self.row_units[t], columns, 1 / self.cost)[0]
            self.stages.append(
                StageProgram(scaled, links[t], discount, sizes[t] / scaled.scenario_units, self.future_unit)
            )

    @classmethod
    def of(cls, stages: Sequence[StageData], discount: float, sense: Sense) -> "Chain":
        if len(stages[0].program.c) or stages[0].law is not None:
            raise InputError(
                "The first stage has no stage before it and is not random. Put its starting values into its right "
                "sides. If its outcome is unknown, put a stage before it that only holds those values."
            )
        given, links, names, bounds = [], [], tuple[str, ...](), np.empty((2, 0))
        for t, stage in enumerate(stages):
            if stage.sense not in (None, sense):
                raise InputError(f"The model of stage {t} has the sense {stage.sense!r}, and the program {sense!r}.")
            program, places = _linked(stage, _places_before(t, stage, names), bounds, sense)
            given.append(program)
            links.append(places)
            names, bounds = stage.names, program.y_bounds
        laws = [stage.law for stage in stages]
        sizes = [np.empty(0) if law is None else entry_sizes(one, law) for one, law in zip(given, laws, strict=True)]
        return cls(given, [*links[1:], links[0]], [stage.names for stage in stages], sizes, laws, discount, sense)

    def __len__(self) -> int:
        return len(self.given)

    @property
    def law(self) -> Law:
        """Of a path."""
        return Joined([law for law in self.laws if law is not None])

    def by_stage(self, paths: ScenarioRows) -> list[Floats]:
        return np.split(paths, np.cumsum(self.dims)[:-1], axis=1)

    def outcome_names(self, t: int) -> tuple[str, ...]:
        labels = self.given[t].parameter_names or getattr(self.laws[t], "labels", None)
        return tuple(map(str, labels or (f"outcome[{j}]" for j in range(self.dims[t]))))

    def scaled(self, t: int, outcomes: Floats) -> Floats:
        if not np.isfinite(outcomes).all():
            raise NoValue(f"An outcome of stage {t} holds NaN or infinity.")
        program = self.stages[t].program
        is_mapped = program.with_entries is not None and self.dims[t]
        return (program.with_entries(outcomes) if is_mapped else outcomes) / program.scenario_units  # type: ignore[misc]

    def situation(self, t: int, state: Floats, outcome: Floats) -> str:
        """Both are scaled."""
        before, words = self.links[t - 1], []
        if len(before):
            values = state * self.units[t - 1][before]
            words.append("the state " + named_numbers([self.names[t - 1][j] for j in before], values))
        if self.dims[t]:
            words.append(
                "the outcome " + named_numbers(self.outcome_names(t), outcome * self.stages[t].program.scenario_units)
            )
        return f"stage {t}" + (f", with {' and '.join(words)}" if words else "")

    def constraint(self, t: int, row: int) -> str:
        return f"constraint {self.given[t].row_names[row] or 'behind one of its terms'}"

    def explain(self, t: int, conflict: Conflict) -> str:
        where = self.situation(t, conflict.state, conflict.outcome)
        if conflict.reason:
            return f"In {where}, every decision leads to trouble later. For example: {conflict.reason}"
        return f"In {where}, no decision meets {self.constraint(t, conflict.row)}."
