"""The role of identity: what a sweep stores of a model, and what it may vary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.sampling.laws import IdentityItem


@dataclass(frozen=True)
class Identity:
    items: Callable[[], list[IdentityItem]] = list
    """Gives the strings, numbers and arrays that tell this model from any other of its kind."""
    details: Callable[[], list[Floats]] = list
    """Gives arrays that tell models apart where the items cannot. They may change between versions."""
    parameter_names: tuple[str, ...] = ()
    with_parameters: Callable[[Mapping[str, object]], Any] | None = None
    """Gives the public problem with other values of those parameters."""

    def __post_init__(self) -> None:
        if not callable(self.items):
            raise InputError(
                "An Identity's items must be a function that gives a list, so that only sweeps pay for it."
            )
