"""How CVXPY's conic data depend on a problem's parameters. It has no public interface for that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from jkengine._types import Ints

Triples = tuple[Ints, Ints, sparse.csr_array]
"""Each entry's row, its column, and its weights on 1 and on the parameters' numbers, which run row by row."""


class ConicData(NamedTuple):
    """min ½ z·P z + c·z + offset, with A z + b in the cones."""

    constraints: Triples
    objective: Triples
    """Of [A b], and of [c offset] as one row."""
    quadratic: Triples
    width: int
    dims: Any
    first_columns: dict[int, int]
    """By the id of a variable, whose entries run column by column."""
    owners: list[int]
    """The id of each row's constraint."""
    has_integers: bool


def plain_data(problem: cp.Problem, may_be_quadratic: bool) -> dict[str, Any]:
    """It raises DPPError where CVXPY would otherwise put the parameters' values in their place."""
    options = {"use_quad_obj": may_be_quadratic}
    return dict(problem.get_problem_data(cp.CLARABEL, enforce_dpp=True, canon_backend="COO", solver_opts=options)[0])


def conic_data(problem: cp.Problem, parameters: Sequence[Any], may_be_quadratic: bool) -> ConicData:
    """Any other parameter keeps its value."""
    data = plain_data(problem, may_be_quadratic)
    program, (height, width) = data[cp.settings.PARAM_PROB], data["A"].shape
    starts = np.cumsum([1, *(parameter.size for parameter in parameters)])
    first_features = {parameter.id: start for parameter, start in zip(parameters, starts, strict=False)}
    features, factors = np.zeros(program.total_param_size + 1, np.int64), np.ones(program.total_param_size + 1)
    for parameter in program.parameters:
        own = program.param_id_to_col[parameter.id] + np.arange(parameter.size)
        if parameter.id in first_features:
            features[own] = first_features[parameter.id] + np.arange(parameter.size).reshape(parameter.shape).ravel("F")
        else:
            factors[own] = np.ravel(parameter.value, "F")

    def triples(tensor: Any, rows: int) -> Triples:
        tensor = sparse.coo_array((1, 1) if tensor is None else tensor)
        is_kept = tensor.data != 0
        places, entries = np.unique(tensor.row[is_kept].astype(np.int64), return_inverse=True)
        values, columns = (tensor.data * factors[tensor.col])[is_kept], features[tensor.col][is_kept]
        weights = sparse.csr_array((values, (entries, columns)), shape=(len(places), starts[-1]))
        return places % max(rows, 1), places // max(rows, 1), weights

    owners = [constraint.id for constraint in program.constraints for _ in range(constraint.size)]
    parts = triples(program.A, height), triples(program.q, 1), triples(program.P, width)
    return ConicData(*parts, width, data["dims"], program.var_id_to_col, owners, program.is_mixed_integer())
