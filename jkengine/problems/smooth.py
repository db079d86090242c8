"""A user's own smooth objective."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats, Sense
from jkengine.problems.model import Model, Optimum, Valuer
from jkengine.problems.names import check_names
from jkengine.sampling import device
from jkengine.sampling.distributions import Distribution, Support, require_distribution
from jkengine.sampling.quadrature import finite_rule
from jkengine.sampling.samplers import Design
from jkengine.sampling.user_function import UserFunction
from jkengine.solvers.batch import Job, Kernel, Units
from jkengine.solvers.calibration import Calibration, calibrate, solve_weighted
from jkengine.solvers.domains import Domain, Simplex
from jkengine.solvers.mean_loss import MeanLoss, Scaling
from jkengine.solvers.nested import losses_on_device, nested_kernel

PILOT_SIZE = 256
_EXACT_ROUNDS = 10
_CHEAP_NUMBERS = 1e5


def traced(name: str, call: str, function: Any, *examples: Any) -> UserFunction:
    """A user's function, or an error that says why JAX cannot run it."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {function!r}.")
    try:
        return UserFunction(function, *examples)
    except InputError:
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [""])[0]
        raise InputError(
            f"{name} failed when JAX traced it as {call}. {type(error).__name__}: {reason} Write it with jax.numpy, "
            "with jnp.where for branches; for code that cannot be, use jk.ExternalProblem."
        ) from error


def _in_order(leaf: Any, *orders: Any) -> Any:
    """A pandas parameter, with each axis that is labelled like the variables or the scenario in their order."""
    for axis in range(len(getattr(leaf, "axes", ()))):
        places = (_labels.permutation(_labels.named_labels(leaf, axis), wanted) for wanted in orders)
        if order := next(filter(None, places), None):
            leaf = leaf.take(order, axis=axis)
    return leaf


class Problem(Model):
    """Minimise or maximise E objective(x, ξ) over a simplex or a box.

    The certificate is a proof only if the objective is convex in x (concave for a maximum), and the
    solver reaches it only if the objective is differentiable.

    Args:
        objective: A JAX function of a decision vector and one scenario vector, with a scalar result.
        scenarios: The distribution of ξ.
        domain: A ``Simplex`` or a ``Box``.
        sense: 'min' or 'max'.
        parameters: Numbers or arrays, in any pytree, passed to the objective as floats in a third argument.
            They are data, so problems that differ only in them share one compilation.
        names: One for each decision variable.
    """

    _guarantee_if_convex = "certified if the problem is convex"
    _advice = (
        "Gradients cannot prove an optimum at a kink (abs, max, a recourse cost): write such an objective as a "
        "jk.TwoStageLP, or bring a solver with jk.ExternalProblem."
    )

    def __init__(
        self,
        objective: Callable[..., Any],
        scenarios: Distribution,
        domain: Domain,
        sense: Sense = "min",
        *,
        parameters: Any = None,
        names: Iterable[str] | None = None,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError(f"domain must be jk.Simplex(d) or jk.Box(lower, upper), not {domain!r}.")
        self.objective, self.domain, self.sense = objective, domain, _checks.sense(sense)
        self.scenarios = require_distribution("scenarios", scenarios)
        self.names = check_names(names, domain.dim)
        if names is not None:
            self.domain = domain._in_order_of(self.names)
        elif domain._labels is not None:
            self._aliases = tuple(map(str, domain._labels))
        orders = (self._aliases or self.names, scenarios._labels)
        self.parameters = jax.tree.map(
            lambda leaf: _checks.finite_array("parameters", _in_order(leaf, *orders)), parameters
        )
        self._exact_is_cheap = scenarios._support_size() * max(scenarios.dim, domain.dim) <= _CHEAP_NUMBERS
        self._default_n = int(np.clip(100_000 / max(scenarios.dim, domain.dim), 1_000, 20_000))
        self._check_functions()

    def _check_functions(self) -> None:
        call = f"objective(x of length {self.domain.dim}, one scenario of length {self.scenarios.dim})"
        examples = (self.domain.lower, np.zeros(self.scenarios.dim), *self._arguments("float64"))
        self._function = traced("objective", call, self.objective, *examples)
        shape = self._function.shape
        if math.prod(shape) != 1:
            raise InputError(f"objective must return one number for one scenario, not an array of shape {shape}.")

    def _arguments(self, dtype: str) -> tuple[Any, ...]:
        return () if self.parameters is None else (jax.tree.map(lambda leaf: leaf.astype(dtype), self.parameters),)

    def _loss(self, dtype: str = "float64", scaling: Scaling | None = None) -> MeanLoss:
        return MeanLoss(self._function.pytree, self._arguments(dtype), np.dtype(dtype).type(self._sign), scaling)

    def _pilot(self) -> Floats:
        pilot: Floats = self._draw_pilot(Design(PILOT_SIZE))
        self._inspect(pilot)
        return pilot

    @functools.cached_property
    def _calibration(self) -> Calibration:
        calibration = calibrate(self._loss(), self.domain, self._pilot())
        if calibration is None:
            raise InputError(
                "The objective or its gradient is NaN or infinite for some scenario at every point tried. Check "
                "logs, roots and divisions, and that the domain keeps their arguments valid."
            )
        return calibration

    @property
    def _guarantee(self) -> str:  # type: ignore[override]
        return (
            self._guarantee_if_convex if self._calibration.convex or "local" in self._guarantee_if_convex else "local"
        )

    @property
    def _doubts(self) -> tuple[str, ...]:
        shape = "convex" if self.sense == "min" else "concave"
        text = f"The objective is not {shape}, so its solves are local: certificates and bounds prove nothing."
        return () if self._calibration.convex else (text,)

    def _other_starts(self) -> Floats | None:
        return None

    def _sample_loss(self, job: Job) -> Any:
        loss, others = self._loss(job.dtype, self._calibration.scaling(job.dtype)), self._other_starts()
        return loss if others is None else loss._replace(other_starts=others.astype(job.dtype))

    def _kernel(self, job: Job) -> Kernel:
        self._require_backend(job, "jax", ("float64", "float32"))
        loss, start = self._sample_loss(job), self._calibration.start
        return nested_kernel(
            job, self.scenarios._transform, self.scenarios.dim, loss, self.domain, start, Units(0.0, self._sign)
        )

    def _values(self, x: Floats, scenarios: Floats, dtype: str = "float64") -> Floats:
        return self._sign * losses_on_device(self._loss(dtype), x, scenarios, dtype)

    def _valuer(self, backend: str, dtype: str) -> Valuer:
        return Valuer(functools.partial(self._values, dtype=dtype), "jax", dtype)

    def _remarks(self, solutions: Floats) -> list[str]:
        return self.domain._remarks(solutions, self._aliases or self.names)

    def _rule(self) -> tuple[Support, str]:
        return finite_rule(self.scenarios)

    def _exact(self) -> Optimum:
        (rows, weights), method = self._rule()
        loss, start = self._loss(scaling=self._calibration.scaling("float64")), self._calibration.start
        with device.scope():
            best = jax.device_get(solve_weighted(loss, self.domain._set(), start, rows.T, weights, _EXACT_ROUNDS)[0])
        if not np.isfinite(best.value):
            raise InputError(f"The objective is NaN or infinite somewhere in {method}, so there is no true optimum.")
        return Optimum(
            np.array(best.x), self._sign * float(best.value), method, float(best.certificate), bool(best.converged)
        )

    def _exact_value(self, x: Floats) -> float:
        rows, weights = self._rule()[0]
        value = float(self._values(x, rows) @ weights)
        if not math.isfinite(value):
            raise InputError("The candidate's objective is NaN or infinite in some scenario.")
        return value

    def _identity(self) -> list[Any]:
        """Code cannot be compared, so the objective's values at fixed points stand for it."""
        pilot, domain = self._pilot(), self.domain
        corners = domain._vertex(np.cos(np.outer([1.0, 2.0, 3.0], np.arange(1, domain.dim + 1))))
        points = domain._centre() + np.array([[0.05], [0.4], [0.9]]) * (corners - domain._centre())
        values = [self._probe_values(x, pilot) for x in points]
        return [
            *self.scenarios._identity(),
            type(domain).__name__,
            domain.lower,
            domain.upper,
            *jax.tree.leaves(self.parameters),
            *values,
        ]

    def _details(self) -> list[Any]:
        """A constant may matter only in a rare scenario, or far from the points that ``_identity`` tries."""
        return self._function.constants

    def _probe_values(self, x: Floats, pilot: Floats) -> Any:
        return self._values(x, pilot)

    def _parameter_names(self) -> tuple[str, ...]:
        return tuple(self.parameters) if isinstance(self.parameters, dict) else ()

    def _with_parameters(self, changes: dict[str, Any]) -> "Problem":
        parameters, names = {**self.parameters, **changes}, None if self._aliases else self.names
        return Problem(self.objective, self.scenarios, self.domain, self.sense, parameters=parameters, names=names)

    def _equal_weights(self) -> Floats:
        return (
            np.full(self.domain.dim, 1 / self.domain.dim)
            if isinstance(self.domain, Simplex)
            else super()._equal_weights()
        )

    def _admit_values(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        return self.domain._admit(name, x, self.names)
