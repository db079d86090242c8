"""A risk measure of a user's objective, in place of its mean."""

import functools

import numpy as np

from jkengine._memo import TravelsLight
from jkengine._types import DecisionVector, Floats, Pytree
from jkengine.compute.user_function import UserFunction
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.smooth.objective import MeanObjective, Setting
from jkengine.sampling.laws import IdentityItem, Support
from jkengine.solvers.risk_measure import Measure
from jkengine.solvers.smooth.risk_loss import RiskLoss, as_pytree
from jkengine.solvers.smooth.sampled import Scaling


class _WithAuxiliaries(Decisions):
    def __init__(self, plain: Decisions, objective: "RiskObjective") -> None:
        super().__init__(plain.names, plain.region, plain.aliases)
        self._objective = objective

    def completed(self, x: Floats) -> DecisionVector:
        return self._objective.completed(x, self._objective.reference)


class RiskObjective(MeanObjective, TravelsLight):
    """The loss is the objective of a minimum, and minus that of a maximum."""

    left_behind = ("reference",)
    measure: Measure

    def __init__(self, function: UserFunction, setting: Setting, measure: Measure) -> None:
        super().__init__(function, setting)
        self.measure, self.decisions = measure, _WithAuxiliaries(setting.decisions, self)
        self.may_have_kinks |= measure.has_kinks

    def loss(self, dtype: str = "float64", scaling: Scaling | None = None) -> Pytree:
        mean = super().loss(dtype)
        return RiskLoss(mean.function, mean.parameters, mean.sign, scaling, as_pytree(self.measure, dtype))

    @functools.cached_property
    def reference(self) -> Support:
        return self.law.reference()

    def reference_for_auxiliaries(self) -> Support | None:
        return self.reference if self.measure.auxiliary_count else None

    def completed(self, x: Floats, support: Support) -> DecisionVector:
        if not self.measure.auxiliary_count:
            return x
        losses = self.plain_losses(x, support.rows)
        with np.errstate(all="ignore"):  # Whoever values the decision names a loss that is not finite.
            return np.concatenate([x, self.measure.best_auxiliaries(losses, support.weights, np)])

    def probe(self, x: Floats, rows: Floats) -> Floats:
        return self.plain_losses(x, rows)

    def identity(self) -> list[IdentityItem]:
        return [*super().identity(), "risk", *self.measure]
