"""From one scenario's model to the problem that suits it."""

import importlib.util

from jkengine._errors import InputError
from jkengine.problems.algebraic.convex import ConvexProgram
from jkengine.problems.algebraic.linear import two_stage_program
from jkengine.problems.algebraic.reading import Reading
from jkengine.problems.risks import Risk
from jkengine.problems.roles.names import check_names
from jkengine.problems.two_stage.front import TwoStageLP, from_program
from jkengine.sampling.distributions import AnyDistribution


def problem_of(reading: Reading, scenarios: AnyDistribution, risk: Risk | None) -> TwoStageLP | ConvexProgram:
    if not (count := int(reading.form.is_shared.sum())):
        raise InputError("first_stage is empty. List the variables that are decided before the scenario is known.")
    names = check_names(reading.names[:count], count)
    if not reading.form.is_linear:
        return ConvexProgram(reading, scenarios, risk)
    program = two_stage_program(reading, reading.form.with_certain_columns_shared(reading.is_integer).is_shared)
    return from_program(program, reading.sense, scenarios, names, risk)


def require_extra(function: str, package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise InputError(f"{function} needs {package}. Install it with: pip install 'jkengine[{package}]'")
