"""A simulation with nothing to decide: a user's function of a batch of scenarios."""

import sys
from collections.abc import Callable
from typing import Any

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems.model import Model, Valuer
from jkengine.sampling.distributions import Distribution


def call_user(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call code that may be JAX's, in float64. If JAX is not loaded yet, the code does not use it."""
    if "jax" not in sys.modules:
        return function(*arguments)
    from jkengine.sampling.array_cache import captured_arrays_are_safe
    from jkengine.sampling.device import precision_scope

    captured_arrays_are_safe()
    with precision_scope():
        return function(*arguments)


def one_value_each(name: str, returned: Any, count: int) -> Floats:
    values = _checks.floats(f"The result of {name}", returned)
    if values.shape not in ((count,), (count, 1)):
        raise InputError(f"{name} must return one value for each of its {count} scenarios, not shape {values.shape}.")
    return values.reshape(count)


class Performance(Model):
    sense = "max"
    names = ()

    def __init__(self, function: Callable[[Floats], Any], scenarios: Distribution) -> None:
        self.function, self.scenarios = function, scenarios

    def _values(self, x: Floats, scenarios: Floats) -> Floats:
        return one_value_each("The function", call_user(self.function, scenarios.copy()), len(scenarios))

    def _valuer(self, backend: str, dtype: str) -> Valuer:
        return Valuer(lambda x, scenarios: self._values(x, scenarios.astype(dtype)), "python", dtype)
