"""The optional role of the truth: the exact optimum."""

from typing import NamedTuple, Protocol

from jkengine._types import DecisionVector


class Optimum(NamedTuple):
    """The true problem's solution."""

    x: DecisionVector
    value: float
    method: str
    """Completes the words 'The gap is exact, from ...'."""
    certificate: float = 0.0
    converged: bool = True


class Truth(Protocol):
    """Both methods raise ``InputError`` where this instance is too large for them."""

    @property
    def is_cheap(self) -> bool:
        """Whether they take so little that procedures may call them unasked."""

    def optimum(self) -> Optimum: ...

    def value(self, x: DecisionVector) -> float: ...
