"""A user's objective in JAX, with its checked setting and what a pilot solve shows of it."""

import functools
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError, NoValue
from jkengine._front import inner_of
from jkengine._types import Array, DecisionVector, Floats, Pytree, ScenarioRows, ScenarioValues, Sense
from jkengine.compute.user_function import UserFunction
from jkengine.problems.model import sign_of
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.names import ONE_VARIABLE, check_names
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.sampling.distributions import AnyDistribution, DistributionLike, as_distribution
from jkengine.sampling.laws import IdentityItem, Support
from jkengine.sampling.quadrature import Rules, rules_for
from jkengine.sampling.samplers import Design
from jkengine.solvers.domains.fronts import Domain, in_order_of
from jkengine.solvers.risk_measure import Measure
from jkengine.solvers.smooth.calibration import Calibration, calibrate
from jkengine.solvers.smooth.mean_loss import MeanLoss
from jkengine.solvers.smooth.nested import losses_on_device
from jkengine.solvers.smooth.sampled import Scaling

_PILOT = Design(256)
_ABOUT_SHAPES = re.compile("shape|dimension|unpack|out of bounds|too many indices", re.IGNORECASE)
_ROWS_A_CALL = 2**16


def traced(
    name: str, call: str, function: Callable[..., Array], *examples: Pytree, shape_hint: str = ""
) -> UserFunction:
    """A user's function, or an error that says why JAX cannot run it."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {function!r}.")
    try:
        return UserFunction(function, *examples)
    except InputError:
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [""])[0].rstrip(".")
        advice = (
            "Write it with jax.numpy, with jnp.where for branches; for code that cannot be, use jk.ExternalProblem."
        )
        if _ABOUT_SHAPES.search(reason) and not isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            advice = "Check the lengths of the decision and of the scenario." + shape_hint
        raise InputError(
            f"{name} failed when JAX traced it as {call}. {type(error).__name__}: {reason}. {advice}"
        ) from error


def _in_order(leaf: Any, *orders: _labels.Labels | None) -> Any:
    """A pandas parameter, with each axis that is labelled like the variables or the scenario in their order."""
    for axis in range(len(getattr(leaf, "axes", ()))):
        places = (_labels.permutation(_labels.named_labels(leaf, axis), wanted) for wanted in orders)
        if order := next(filter(None, places), None):
            leaf = leaf.take(order, axis=axis)
    return leaf


class Setting(NamedTuple):
    """Everything but the function, checked and matched by label."""

    scenarios: AnyDistribution
    domain: Domain
    sense: Sense
    parameters: Pytree
    decisions: Decisions

    @classmethod
    def of(
        cls, scenarios: DistributionLike, domain: Domain, sense: Sense, parameters: Pytree, names: Iterable[str] | None
    ) -> "Setting":
        if not isinstance(domain, Domain):
            raise InputError(f"domain must be jk.Simplex(d), jk.Box(lower, upper) or jk.Polytope(...), not {domain!r}.")
        scenarios = as_distribution("scenarios", scenarios)
        sense, law, checked = _checks.sense(sense), inner_of(scenarios), check_names(names, domain.dim)
        aliases = tuple(map(str, inner_of(domain).labels or ())) if names is None else ()
        domain = domain if names is None else in_order_of(checked, domain)
        parameters = jax.tree.map(
            lambda leaf: _checks.finite_array("parameters", _in_order(leaf, aliases or checked, law.labels)), parameters
        )
        return cls(scenarios, domain, sense, parameters, Decisions(checked, inner_of(domain), aliases))

    def arguments(self, dtype: str) -> tuple[Pytree, ...]:
        """What the function takes after a decision and a scenario."""
        return () if self.parameters is None else (jax.tree.map(lambda leaf: leaf.astype(dtype), self.parameters),)

    def trace(self, name: str, function: Callable[..., Array], dim: int) -> UserFunction:
        call = f"{name}(x of length {self.domain.dim}, one scenario of length {dim})"
        return traced(
            name,
            call,
            function,
            np.zeros(self.domain.dim),
            np.zeros(dim),
            *self.arguments("float64"),
            shape_hint=ONE_VARIABLE if self.domain.dim == 1 else "",
        )


def one_number_a_scenario(objective: Callable[..., Array], setting: Setting) -> UserFunction:
    function = setting.trace("objective", objective, setting.scenarios.dim)
    if math.prod(function.shape) != 1:
        raise InputError(f"objective must return one number for one scenario, not an array of shape {function.shape}.")
    return function


class MeanObjective:
    """E function(x, ξ)."""

    measure: Measure | None = None

    def __init__(self, function: UserFunction, setting: Setting) -> None:
        self.function, self.setting, self.sign = function, setting, sign_of(setting.sense)
        self.law, self.region = inner_of(setting.scenarios), inner_of(setting.domain)
        self.decisions, self.may_have_kinks = setting.decisions, not function.is_plainly_smooth

    def loss(self, dtype: str = "float64", scaling: Scaling | None = None) -> Pytree:
        """A ``MeanLoss``, or a pytree with the same methods."""
        return MeanLoss(self.function.pytree, self.setting.arguments(dtype), np.dtype(dtype).type(self.sign), scaling)

    def completed(self, x: Floats, support: Support) -> DecisionVector:
        """With the auxiliary variables that are best on these scenarios."""
        return x

    def reference_for_auxiliaries(self) -> Support | None:
        return None

    def pilot(self, is_light: bool = False) -> ScenarioRows:
        rows = self.law.light_pilot(_PILOT.n) if is_light else self.law.pilot(_PILOT)
        Scenarios(self.law).inspect(rows)
        return rows

    @functools.cached_property
    def calibration(self) -> Calibration:
        calibration = calibrate(self.loss(), self.region, self.pilot(is_light=True))
        if calibration is None:
            raise NoValue(
                "The objective or its gradient is NaN or infinite for some scenario at every point tried. Check "
                "logs, roots and divisions, and that the domain keeps their arguments valid."
            )
        return calibration

    def values(self, x: DecisionVector, rows: ScenarioRows, dtype: str = "float64") -> ScenarioValues:
        return self.sign * losses_on_device(self.loss(dtype), x, rows, dtype)

    def plain_losses(self, x: Floats, rows: ScenarioRows) -> ScenarioValues:
        """Before any risk measure."""
        parts = np.array_split(rows, -(-len(rows) // _ROWS_A_CALL))
        return np.concatenate([losses_on_device(MeanObjective.loss(self), x, part, "float64") for part in parts])

    def rules(self) -> list[Rules]:
        """The true law as a finite sum."""
        return rules_for(self.law, self.calibration.has_kinks)

    def widened(self, support: Support) -> Support:
        """A rule's nodes as this objective's scenarios."""
        return support

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, ScenarioValues]:
        terms = self.values(self.completed(self.decisions.visible(x), support), support.rows)
        return float(terms @ support.weights), terms

    def probe(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        return self.values(x, rows)

    def identity(self) -> list[IdentityItem]:
        """Code cannot be compared, so the objective's values at fixed points stand for it."""
        bounded = self.region.within(np.maximum(np.abs(self.region.origin()), 1))
        pilot, centre = self.pilot(), bounded.centre()
        corners = bounded.vertex(np.cos(np.outer([1.0, 2.0, 3.0], np.arange(1, self.region.dim + 1))))
        points = centre + np.array([[0.05], [0.4], [0.9]]) * (corners - centre)
        parameters = jax.tree.leaves(self.setting.parameters)
        return [*self.law.identity(), *self.region.identity(), *parameters, *(self.probe(x, pilot) for x in points)]

    def details(self) -> list[Floats]:
        """A constant may matter only in a rare scenario, or far from the points that ``identity`` tries."""
        return self.function.constants
