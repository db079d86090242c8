"""One scenario's whole model, by the names of its variables and constraints."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jkengine._errors import InputError
from jkengine._types import Sense

_SUM_TOLERANCE = 1e-5
UNIFORM = "uniform"
"""mpi-sppy's word for equal probabilities."""


class Variable(NamedTuple):
    lower: float
    upper: float
    is_integer: bool


class Row(NamedTuple):
    coefficients: Mapping[str, float]
    lower: float
    upper: float


class ScenarioModel(NamedTuple):
    name: str
    probability: object
    """As it was given: a number, or ``UNIFORM``."""
    sense: Sense
    offset: float
    costs: Mapping[str, float]
    variables: Mapping[str, Variable]
    rows: Mapping[str, Row]
    first_stage: tuple[str, ...]


def require_two_stages(scenario: str, nodes: list[str]) -> None:
    """mpi-sppy lists every node of a scenario but its leaf."""
    if len(nodes) > 1:
        raise InputError(
            f"The scenario {scenario} is multistage: it has the nodes {', '.join(map(repr, nodes))}. Only two stages, "
            "which have ROOT alone, are supported."
        )
    if not nodes:
        raise InputError(f"The scenario {scenario} has no ROOT node, which would list the first stage's variables.")


def probabilities(given: Mapping[str, object]) -> list[float]:
    """From each scenario's own."""
    chances = []
    for name, value in given.items():
        try:
            chances.append(1 / len(given) if value == UNIFORM else float(value))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            chances.append(math.nan)
        if not 0 <= chances[-1] <= 1:
            raise InputError(f"The probability of the scenario {name} must lie between 0 and 1, not {value!r}.")
    if abs(sum(chances) - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"The probabilities of the {len(chances):,} scenarios sum to {sum(chances):.6g}, and not to 1. "
            "Is a scenario missing, or were they made for another number of scenarios?"
        )
    return [chance / sum(chances) for chance in chances]
