"""Scenarios in which a decision has no value, as where it has no recourse or is ruined, and how common they are."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import special

from jkengine._errors import InputError, NoRecourse, NoValue
from jkengine._types import Bools, Decision, Floats, ScenarioRows
from jkengine._wording import percent
from jkengine.engine.rare import each_or_infinite
from jkengine.problems.model import Model
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design

_MOST_LISTED, _DRAWS = 5_000, 1_000
_SURELY_DRAWN = 20


def unlikely_scenarios(law: Law, draws: int) -> ScenarioRows:
    """Those of a short list that so many draws may lack. A decision must have a value in them too."""
    if law.support_size > _MOST_LISTED:
        return np.empty((0, 0))
    rows, chances = law.support()
    return np.asarray(rows[(chances > 0) & (chances * draws < _SURELY_DRAWN)])


class Failures(NamedTuple):
    share: float
    draws: int = 0
    """The independent scenarios that it was counted on; 0 if it is exact."""

    @classmethod
    def of(cls, model: Model, x: Floats, rows: ScenarioRows | None = None) -> "Failures":
        """On these rows, or else on scenarios that no seed changes, so that every procedure tells the same share.

        ``x`` is feasible, and needs no auxiliary variables.
        """
        law, valuation = model.scenarios.law, model.require_valuation("Valuing a decision")
        function = valuation.values if valuation.measure is None else valuation.losses

        def fails(scenarios: ScenarioRows) -> Bools:
            return np.isinf(each_or_infinite(lambda some: function(x, some), scenarios, NoValue))

        if rows is None and law.support_size <= _MOST_LISTED:
            listed, chances = law.support()
            return cls(float(chances @ fails(listed)))
        rows = law.pilot(Design(_DRAWS)) if rows is None else rows
        return cls(float(fails(rows).mean()), len(rows))

    def upper(self, confidence: float) -> float:
        """Clopper and Pearson's bound."""
        count = round(self.share * self.draws)
        if count == self.draws:
            return self.share
        return float(special.betaincinv(count + 1, self.draws - count, confidence))

    @property
    def text(self) -> str:
        if not self.draws:
            return f"That happens in {percent(self.share)} of scenarios, by probability."
        if not self.share:
            return f"That is rare: it happened in none of {self.draws:,} other scenarios."
        return f"That happened in {percent(self.share)} of {self.draws:,} scenarios."


@contextmanager
def telling_the_share(model: Model, candidate: Decision) -> Iterator[None]:
    """If the candidate has no recourse in some scenario, the error also says in how many."""
    try:
        yield
    except NoRecourse as error:
        x = model.decisions.feasible("candidate", model.decisions.read("candidate", candidate)[0])[0]
        raise InputError(f"{error} {Failures.of(model, x).text}") from None
