"""The interface of a model: what the engine and the procedures ask of any problem."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from jkengine import _checks
from jkengine._errors import InputError, warn
from jkengine._front import Front, inner_of, replace_inner
from jkengine._types import DecisionVector, Floats, ScenarioRows, ScenarioValues, Sense
from jkengine._wording import Wording, period_name
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Solver
from jkengine.problems.roles.tradeoff import Tradeoff
from jkengine.problems.roles.truth import Optimum, Truth
from jkengine.problems.roles.valuation import Valuation

_DEFAULT_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class Model:
    """One object for each role. No layer asks which kind of problem it holds."""

    kind: str
    """A word for messages and for a sweep's fingerprint."""
    sense: Sense
    decisions: Decisions
    scenarios: Scenarios
    solver: Solver
    valuation: Valuation | None
    """None if there is no decision to value, as for an option's price."""
    truth: Truth | None = None
    identity: Identity = field(default_factory=Identity)
    tradeoff: "Tradeoff[Model] | None" = None
    with_means: "Callable[[Floats, float], Model] | None" = None
    """If a constraint rests on the scenarios' means: gives the model with other means, and that constraint eased."""
    input_doubts: tuple[str, ...] = ()
    """Where the user's arguments or files may have been meant in another way."""
    own_wording: Wording | None = None
    dates: Any = None
    """Of the rows of the table of returns that it was last given."""
    decides_once: bool = True
    """False with many stages. A candidate's value is still a mean over rows, but a sample's problem is not."""

    def __post_init__(self) -> None:
        _checks.sense(self.sense)

    @property
    def sign(self) -> float:
        """Objective values times this are losses."""
        return sign_of(self.sense)

    @property
    def wording(self) -> Wording:
        if self.own_wording is not None:
            return self.own_wording._replace(basis=self.scenarios.law.basis)
        noun, measure = ("value", None) if self.valuation is None else (self.valuation.noun, self.valuation.measure)
        name = f"expected {noun}" if self.is_expectation else noun
        if measure is not None:
            risk = "shortfall" if measure.traits.has_target else measure.name
            name = risk if self.sense == "min" and not measure.mean_weight else f"{noun} adjusted for {risk}"
        return Wording(name, has_weights=self.decisions.has_weights, basis=self.scenarios.law.basis)

    @property
    def doubts(self) -> tuple[str, ...]:
        """Warnings that every result on this model carries."""
        of_values = () if self.valuation is None else self.valuation.doubts
        return self.input_doubts + self.solver.promise().doubts + self.scenarios.law.doubts + of_values

    @property
    def is_expectation(self) -> bool:
        return self.valuation is not None and self.valuation.is_mean()

    @property
    def has_cheap_truth(self) -> bool:
        return self.truth is not None and self.truth.is_cheap

    def cheap_optimum(self) -> Optimum | None:
        """None where it is dear, or where quadrature fails, as for normal returns that can ruin a portfolio.

        A table that is no larger than a few samples is solved whole, which costs less than choosing a sampler.
        """
        law, samples = self.scenarios.law, 1 if self.solver.branches else 2 * _DEFAULT_SAMPLES
        is_small = self.truth is not None and law.is_listed and law.support_size <= samples * self.solver.default_n
        try:
            return self.require_truth().optimum() if self.has_cheap_truth or is_small else None
        except InputError:
            if self.scenarios.law.support_size < math.inf:
                raise
            return None

    def require_expectation(self, procedure: str) -> Valuation:
        if self.valuation is None or not self.valuation.is_mean():
            raise InputError(
                f"{procedure} needs an objective that is an expectation, and that of this {self.kind} is not."
            )
        return self.valuation

    def require_one_decision(self, procedure: str) -> None:
        if not self.decides_once:
            raise InputError(f"{procedure} takes no problem with more than two stages. Use solve, gap or certify.")

    @property
    def usual_draws(self) -> int:
        """To value a decision on."""
        return (self.valuation and self.valuation.default_n) or _DEFAULT_SAMPLES * self.solver.default_n

    def require_valuation(self, procedure: str) -> Valuation:
        if self.valuation is None:
            raise InputError(f"{procedure} needs a decision to value, and a {self.kind} has none.")
        return self.valuation

    def require_truth(self) -> Truth:
        if self.truth is None:
            raise InputError(
                f"The true optimum of this {self.kind} cannot be computed. Estimate it with jk.optimal_value."
            )
        return self.truth

    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues:
        return self.require_expectation("Valuing a decision").values(x, rows)

    def blinded(self) -> "Model":
        """The same problem, with solves that know nothing of its distribution but its scale."""
        if not self.solver.starts_from_pilot:
            return self
        solver = copy.copy(self.solver)
        solver.starts_from_pilot = False
        return replace(self, solver=solver)

    def dated_by(self, table: Any) -> "Model":
        """The same problem, whose results name the period of this table's dates, if it has any."""
        if self.own_wording is None or table is None:
            return self
        if (period := period_name(table)) is None:
            return replace(self, dates=None)
        dates = table.index.to_timestamp() if hasattr(table.index, "to_timestamp") else table.index
        return replace(self, own_wording=self.own_wording._replace(period=period), dates=dates)

    def with_means_of(self, rows: ScenarioRows) -> "Model":
        """If a constraint rests on the means of a table, the same problem on these rows, with their means."""
        if self.with_means is None or not self.scenarios.law.basis:
            return self
        other = self.with_means(rows.mean(axis=0), 0.0)
        return replace(self.on_rows(rows), decisions=other.decisions, solver=other.solver)

    def on_rows(self, rows: ScenarioRows) -> "Model":
        """The same problem, with scenarios drawn from these rows."""
        return replace(self, scenarios=self.scenarios.on_rows(rows), truth=None)


def sign_of(sense: Sense) -> float:
    return 1.0 if sense == "min" else -1.0


class ProblemFront(Front[Model]):
    """What users hold of a model, and pass to procedures. Every public problem is one."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.names, self.sense = model.decisions.names, model.sense

    def __repr__(self) -> str:
        return f"{self._inner.kind}({len(self.names)} decision variables)"


def add_doubts(problem: ProblemFront, doubts: Iterable[str]) -> None:
    """Warn now, and again in every result."""
    model = inner_of(problem)
    replace_inner(problem, replace(model, input_doubts=model.input_doubts + warn(doubts)))


def model_of(problem: object) -> Model:
    """The model behind a procedure's argument."""
    if not isinstance(problem, ProblemFront):
        if hasattr(problem, "columns"):
            raise InputError("problem must be a model, not a table. For returns, use jk.Portfolio.from_returns(table).")
        hint = " Call it first." if callable(problem) else ""
        raise InputError(f"problem must be a jk.Portfolio, a jk.Problem or another model, not {problem!r}.{hint}")
    return inner_of(problem)
