"""One scenario's whole model, by the names of its variables and constraints."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Floats, Sense
from jkengine.problems.roles.names import listed
from jkengine.sampling.distributions import Discrete

_SUM_TOLERANCE, _HOLDS = 1e-5, 1e-7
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
    prefix: str = ""
    """What a bundle puts before the names of its first stage."""


def require_two_stages(scenario: str, nodes: list[str]) -> None:
    """mpi-sppy lists every node of a scenario but its leaf."""
    if len(nodes) > 1:
        raise InputError(
            f"The scenario {scenario} is multistage: it has the nodes {', '.join(map(repr, nodes))}. Only two stages, "
            "which have ROOT alone, are supported."
        )
    if not nodes:
        raise InputError(f"The scenario {scenario} has no ROOT node, which would list the first stage's variables.")


def named_scenarios(rows: Floats, chances: Sequence[float], names: Sequence[str]) -> Discrete:
    """Errors can then name a scenario."""
    scenarios = Discrete(rows, chances)
    if names:
        law = inner_of(scenarios)
        law.named_outcomes, law.basis = (rows, tuple(names)), f"on the {len(names):,} listed scenarios"
    return scenarios


def integer_notes(count: int, relax: bool) -> list[str]:
    return [f"{'Relaxed' if relax else 'Kept'} {count:,} integer variables."] if count else []


def impossible_doubts(names: list[str]) -> list[str]:
    text = (
        f"The scenario(s) {listed(names)} have probability 0, so they are left out with their constraints. In "
        "mpi-sppy those constraints still bind the decision. To keep them, give each a tiny probability."
    )
    return [text] if names else []


def without_constant_rows(model: ScenarioModel) -> ScenarioModel:
    """A row whose variables are all fixed either holds, but for rounding, or makes the model infeasible."""
    fixed, rows = {name: one.lower for name, one in model.variables.items() if one.lower == one.upper}, {}
    for name, row in model.rows.items():
        if all(column in fixed or not value for column, value in row.coefficients.items()):
            terms = [value * fixed[column] for column, value in row.coefficients.items() if value]
            miss = max(row.lower - math.fsum(terms), math.fsum(terms) - row.upper)
            if miss > _HOLDS * max(1, sum(map(abs, terms))):
                raise InputError(
                    f"The problem is infeasible: in the scenario {model.name}, the constraint {name} has only fixed "
                    f"variables, and misses by {miss:.3g}."
                )
            if miss > 0:
                continue
        rows[name] = row
    return model._replace(rows=rows)


def probabilities(given: Mapping[str, object], doubts: list[str]) -> list[float]:
    """From each scenario's own."""
    chances = []
    for name, value in given.items():
        try:
            chances.append(1 / len(given) if value == UNIFORM else float(value))  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            chances.append(math.nan)
        if not 0 <= chances[-1] <= 1:
            raise InputError(f"The probability of the scenario {name} must lie between 0 and 1, not {value!r:.40}.")
    total = f"The probabilities of the {len(chances):,} scenarios sum to {sum(chances):.6g}, and not to 1."
    if not 0 < sum(chances) <= 1 + _SUM_TOLERANCE:
        raise InputError(f"{total} Were they made for another number of scenarios?")
    if sum(chances) < 1 - _SUM_TOLERANCE:
        doubts.append(f"{total} They were rescaled, as in mpi-sppy. That is right for a subset; is a scenario missing?")
    doubts += impossible_doubts([name for name, chance in zip(given, chances, strict=True) if not chance])
    return [chance / sum(chances) for chance in chances]
