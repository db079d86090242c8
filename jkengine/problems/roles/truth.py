"""The optional role of the truth: the exact optimum."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jkengine._types import DecisionVector


class Optimum(NamedTuple):
    """The true problem's solution."""

    x: DecisionVector
    value: float
    method: str
    """Completes the words 'The gap is exact, from ...'."""
    certificate: float = 0.0
    """It includes ``error``."""
    converged: bool = True
    error: float = 0.0
    """An estimate of what quadrature adds to ``value``."""
    negligible: float = 0.0
    """A smaller error is not worth a warning."""
    error_at: Callable[[DecisionVector], float] | None = None
    """Gives that of another decision's value, if there is any."""


class Truth(Protocol):
    """Both methods raise ``InputError`` where this instance is too large for them."""

    @property
    def is_cheap(self) -> bool:
        """Whether they take so little that procedures may call them unasked."""

    def optimum(self) -> Optimum: ...

    def value(self, x: DecisionVector) -> float: ...
