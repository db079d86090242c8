"""Draws and evaluations, counted against their budget."""

import math
from collections.abc import Callable

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Floats, ScenarioRows, ScenarioValues
from jkengine.compute.plain_function import call_user
from jkengine.engine.values import Performance, ScenarioFeed, Simulation
from jkengine.procedures.sequential import Budget
from jkengine.procedures.stratification.design import Screen
from jkengine.procedures.stratification.strata import Tally, stratum_of
from jkengine.sampling.stream import Stream


class Draws:
    def __init__(self, simulation: Simulation, features: Performance | None, stream: Stream, budget: Budget) -> None:
        self._simulation, self._features, self.budget = simulation, features, budget
        self._feed, self._coins = ScenarioFeed(simulation.law, stream), stream.generator(0, 0)
        self.accepted_others = self.accepted_tail = 0
        """Scenarios that the filter accepted, outside its tail and inside."""

    @property
    def blind_left(self) -> int:
        """How many more scenarios can be both drawn and evaluated."""
        return int(self.budget.affordable(evaluations_each=1))

    def _evaluate(self, rows: ScenarioRows, drawn: int) -> ScenarioValues:
        self.budget.spend(drawn, len(rows))
        return self._simulation(rows) if len(rows) else np.empty(0)

    def keep(self, count: int) -> tuple[ScenarioRows, ScenarioValues]:
        rows = self._feed.take_all(count)
        return rows, self._evaluate(rows, count)

    def features(self, rows: ScenarioRows) -> Floats:
        table = _checks.finite_array(
            "features", rows if self._features is None else call_user(self._features, rows.copy())
        )
        if table.shape[:1] != (len(rows),):
            raise InputError(
                f"features must return one row for each of its {len(rows)} scenarios, not shape {table.shape}."
            )
        return table.reshape(len(rows), -1)

    def search_blindly(self, tally: Tally, count: float) -> None:
        stop = tally.draws + min(math.ceil(count), self.blind_left)
        while tally.draws < stop:
            rows = self._feed.take(stop - tally.draws)
            tally.add(self._evaluate(rows, len(rows)), np.ones(len(rows)), len(rows))

    def search_filtered(self, tally: Tally, count: float, scores: Callable[[Floats], Floats], screen: Screen) -> None:
        """Evaluate what the filter accepts, and audit a share of the rest, which then stands for all of it."""
        stop = tally.draws + math.ceil(count)
        while tally.draws < stop and self.blind_left > 0:
            rows = self._feed.take(min(stop - tally.draws, self.blind_left))
            accepted = scores(self.features(rows)) >= screen.threshold
            chosen = accepted | (self._coins.random(len(rows)) < screen.audit)
            values = self._evaluate(rows[chosen], len(rows))
            tally.add(values, np.where(accepted[chosen], 1.0, 1 / screen.audit), len(rows))
            in_tail = screen.filtered[stratum_of(tally.boundaries, values)][accepted[chosen]]
            self.accepted_tail += int(in_tail.sum())
            self.accepted_others += int((~in_tail).sum())
