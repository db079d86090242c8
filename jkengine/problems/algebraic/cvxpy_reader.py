"""One scenario's CVXPY problem as a form. It works on a copy, so the user's problem stays as it was."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine._types import Floats, Ints
from jkengine.compute.cvxpy_data import conic_data, plain_data
from jkengine.problems.algebraic import reading
from jkengine.problems.algebraic.cvxpy_terms import Extension, Rewriter, plain_copy, values_of
from jkengine.problems.algebraic.reading import Parameter, Reading
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.solvers.conic import cones
from jkengine.solvers.conic.form import CONSTANT, OBJECTIVE, Entries, Form
from jkengine.solvers.lp.program import INFINITE

_UNREAD = ("complex", "imag", "hermitian", "diag", "sparsity")
_SYMMETRIC = ("symmetric", "PSD", "NSD")
_CONVEXITY = (
    "is not convex by CVXPY's rules. If a random parameter multiplies a curved term, declare it with nonneg=True. A "
    "product of two variables is never convex."
)


def _entry_names(leaf: Any) -> list[str]:
    indices = (",".join(map(str, index)) for index in np.ndindex(leaf.shape))
    return [f"{leaf.name()}[{index}]" if index else leaf.name() for index in indices]


def _whole_numbers(variable: Any, kind: str) -> Floats:
    mask = np.zeros(variable.shape or 1)
    if variable.attributes[kind]:
        mask[getattr(variable, kind + "_idx")] = 1
    return mask.reshape(variable.shape)


def _limits(model: cp.Problem) -> list[tuple[str, Any]]:
    """The constraints, and those that the variables' attributes stand for, each with a name."""
    named = [(getattr(one, "label", None) or f"{at} ({one!s:.60})", one) for at, one in enumerate(model.constraints)]
    for variable in model.variables():
        if unread := [name for name in _UNREAD if variable.attributes.get(name)]:
            raise InputError(f"The variable {variable.name()} is declared {unread[0]}. Write it with plain variables.")
        own, is_binary = list(variable.domain), _whole_numbers(variable, "boolean")
        if is_binary.any():
            own += [cp.multiply(is_binary, variable) >= 0, cp.multiply(is_binary, variable) <= is_binary]
        named += [(f"the bounds of {variable.name()}", one) for one in own]
    return named


def _unreadable(name: str, part: Any) -> InputError:
    if not part.parameters():
        return InputError(f"{name} holds a term that jkengine cannot read. Write it with plain arithmetic.")
    return InputError(
        f"{name} depends on {', '.join(one.name() for one in part.parameters())} in a way that jkengine cannot read. "
        "A random parameter may be a factor or a term, but not a setting of an atom, such as an exponent or the matrix "
        "of quad_form. For a random covariance F'F, write sum_squares(F @ x)."
    )


def _is_convex(name: str, part: Any, rewriter: Rewriter) -> bool:
    try:
        return bool(plain_copy(part, rewriter).is_dcp())
    except InputError:
        raise
    except (ValueError, TypeError):
        raise _unreadable(name, part) from None


def _needed_signs(parts: list[tuple[str, Any]], twins: Mapping[int, Any]) -> set[int]:
    """The leaves whose declared signs make the model convex. A normal demand may then be declared nonnegative."""

    def failing(signed: set[int], some: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
        return [(name, part) for name, part in some if not _is_convex(name, part, Rewriter(twins, signed))]

    doubtful = failing(set(), parts)
    leaves = {id(leaf): leaf for _, part in doubtful for leaf in (*part.variables(), *part.parameters())}
    signed = {key for key, leaf in leaves.items() if key in twins and (leaf.is_nonneg() or leaf.is_nonpos())}
    if culprits := failing(signed, doubtful):
        raise InputError(f"{culprits[0][0]} {_CONVEXITY}")
    for key in [key for key in leaves if key in signed and isinstance(leaves[key], cp.Parameter)]:
        signed -= set() if failing(signed - {key}, doubtful) else {key}
    return signed


def _cones(dims: Any) -> cones.Cones:
    if getattr(dims, "pnd", None):
        raise InputError("The model has a power cone of over three entries. Leave approx=True in geo_mean.")
    sizes = [1] * (dims.zero + dims.nonneg) + dims.soc + [side * (side + 1) // 2 for side in dims.psd]
    sizes += [3] * (dims.exp + len(dims.p3d))
    kinds = np.repeat(range(6), [dims.zero, dims.nonneg, len(dims.soc), len(dims.psd), dims.exp, len(dims.p3d)])
    powers = np.r_[np.zeros(len(sizes) - len(dims.p3d)), dims.p3d]
    blocks = np.repeat(np.arange(len(sizes)), np.array(sizes, np.int64))
    return cones.Cones(kinds[blocks], blocks, powers[blocks])


class _Reader:
    def __init__(self, model: cp.Problem, first_stage: Any, random: Any, previous: Sequence[tuple[Any, Any]]) -> None:
        self.model, self.limits = model, _limits(model)
        parts = [("The objective", model.objective), *((f"The constraint {name}", one) for name, one in self.limits)]
        held = {id(leaf) for _, part in parts for leaf in (*part.variables(), *part.parameters())}

        def listed(name: str, given: Any, kind: type, noun: str) -> list[Any]:
            return reading.as_list(name, given, lambda one: isinstance(one, kind) and id(one) in held, noun)

        self.first = listed("first_stage", first_stage, cp.Variable, "whole variables")
        self.random = listed("random", random, cp.Parameter, "whole parameters")
        self.twins = {id(one): cp.Parameter(one.shape, name=one.name()) for one in self.random}
        for one in model.variables():
            is_symmetric = any(one.attributes[name] for name in _SYMMETRIC)
            if is_symmetric and any(one is first for first in self.first):
                raise InputError(f"{one.name()} is symmetric. Tie it to a plain variable, and put that in first_stage.")
            self.twins[id(one)] = cp.Variable(one.shape, name=one.name(), symmetric=is_symmetric)
        self.states = listed("previous", [parameter for parameter, _ in previous], cp.Parameter, "whole parameters")
        for parameter, variable in previous:
            if not isinstance(variable, cp.Variable) or variable.shape != parameter.shape:
                raise InputError(f"previous must pair {parameter.name()} with a variable of its shape, not {variable}.")
            self.twins[id(parameter)] = cp.Variable(parameter.shape, name=variable.name())
        self._require_recourse()
        self.signed = _needed_signs(parts, self.twins)
        self.rewriter = Rewriter(self.twins, self.signed)
        self.copies = [self.rewriter(part) for _, part in parts]
        self.parts = parts
        self._require_readable()

    def _require_recourse(self) -> None:
        first, random = set(map(id, self.first)), set(map(id, self.random))
        for name, constraint in self.limits:
            uncertain = [one for one in constraint.parameters() if id(one) in random]
            if uncertain and first and first.issuperset(map(id, constraint.variables())):
                raise reading.uncertain_first_stage(name, uncertain[0].name())

    def _require_readable(self) -> None:
        random = set(map(id, self.random))
        for (name, part), copy in zip(self.parts, self.copies, strict=True):
            if not copy.is_dpp() or not random.isdisjoint(map(id, copy.parameters())):
                raise _unreadable(name, part)

    def extension(self) -> Extension:
        signs = [(1 if one.is_nonneg() else -1) * (id(one) in self.signed) for one in self.random]
        return Extension([self.twins[id(one)] for one in self.random], signs, self.rewriter.lifted)

    def check_copies(self, known: dict[int, Floats], count: int) -> None:
        """``known`` has our parameters at some fresh points."""
        rng = np.random.default_rng(0)
        for leaf in (*self.model.variables(), *self.states):
            known[id(self.twins[id(leaf)])] = rng.uniform(1, 2, (*leaf.shape, count))
        theirs = {key: known[id(twin)] for key, twin in self.twins.items()}
        with np.errstate(all="ignore"):
            for variable, term in self.rewriter.named_terms:
                known[id(variable)] = values_of(term, known, count)
            for (name, part), copy in zip(self.parts, self.copies, strict=True):
                ours = [values_of(side, known, count) for side in copy.args]
                expected = [values_of(side, theirs, count) for side in part.args]
                reading.require_same(ours, expected, [name[0].lower() + name[1:]] * len(ours))


def read(
    model: Any, first_stage: Any, random: Any, law: Law | None, previous: Sequence[tuple[Any, Any]],
    may_be_quadratic: bool = True,
) -> Reading:  # fmt: skip
    if not isinstance(model, cp.Problem):
        raise InputError(f"model must be a cvxpy.Problem, not {model!r:.60}.")
    reader = _Reader(model, first_stage, random, previous)
    extension = reader.extension()
    features = reading.features_of([Parameter(one.name(), _entry_names(one)) for one in reader.random], law, extension)
    fresh = features(np.empty((1, 0)) if law is None else law.pilot(Design(reading.CHECKED_SCENARIOS)))
    known, parameters = extension.known(fresh), [*extension.random, *(one for one, _ in extension.lifted)]
    reader.check_copies(dict(known), len(fresh))
    problem = cp.Problem(reader.copies[0], [*reader.copies[1:], *reader.rewriter.definitions])

    def in_scenario(index: int) -> cp.Problem:
        for parameter in parameters:
            parameter.value = known[id(parameter)][..., index]
        return problem

    try:
        data = conic_data(in_scenario(0), parameters, may_be_quadratic)
    except cp.error.DPPError:
        raise _unreadable("The model", model) from None
    if data.has_integers:
        raise InputError(
            "The model has a term that CVXPY writes with integers of its own, such as FiniteSet. Write it with "
            "boolean variables."
        )

    def columns_of(leaf: Any) -> Ints:
        start = data.first_columns[reader.twins[id(leaf)].id]
        return np.asarray(start + np.arange(leaf.size).reshape(leaf.shape, order="F").ravel())

    names, is_integer = np.full(data.width, "", object), np.zeros(data.width, bool)
    own = [np.empty(0, np.int64)]
    for leaf in (*sorted(model.variables(), key=lambda one: one.id), *reader.states):  # As they were declared.
        if reader.twins[id(leaf)].id in data.first_columns and not reader.twins[id(leaf)].attributes["symmetric"]:
            own.append(columns_of(leaf))
            names[columns_of(leaf)] = _entry_names(reader.twins[id(leaf)])
            is_integer[columns_of(leaf)] = (_whole_numbers(leaf, "integer") + _whole_numbers(leaf, "boolean")).ravel()
    shared = np.concatenate([np.empty(0, np.int64), *map(columns_of, (*reader.first, *reader.states))])
    order = np.array(list(dict.fromkeys(np.r_[shared, np.concatenate(own), : data.width].tolist())))
    places = np.append(np.argsort(order), CONSTANT)
    linear = Entries(*data.constraints).joined(Entries(data.objective[0] + OBJECTIVE, *data.objective[1:]))
    # An infinite limit is none.
    is_idle = np.isin(
        linear.rows, linear.rows[(linear.columns == data.width) & (linear.weights @ fresh[0] >= INFINITE)]
    )
    linear, (rows, columns, weights) = linear.chosen(~is_idle), data.quadratic
    form = Form(
        linear._replace(columns=places[linear.columns]),
        Entries(places[rows], places[columns], weights),
        _cones(data.dims),
        np.arange(data.width) < len(shared),
    )
    _check_form(form, plain_data(in_scenario(-1), may_be_quadratic), fresh[-1:], order)
    owners = {copy.id: name for (name, _), copy in zip(reader.limits, reader.copies[1:], strict=True)}
    row_names = tuple(owners.get(owner, "") for owner in data.owners)
    sense = "min" if isinstance(model.objective, cp.Minimize) else "max"
    return Reading(form, features, sense, tuple(names[order]), row_names, is_integer[order])  # type: ignore[arg-type]


def _check_form(form: Form, data: dict[str, Any], features: Floats, order: Ints) -> None:
    """Against the data that CVXPY itself would give Clarabel."""
    z = np.random.default_rng(0).uniform(1, 2, len(order))
    ours, at_zero = (form.at(features, point[None, order])[0] for point in (z, 0 * z))
    quadratic = data.get("P", sparse.csc_array((len(z), len(z))))
    rows = np.where(data["b"] >= INFINITE, 0, data["b"] - data["A"] @ z)
    expected = [rows, z @ quadratic @ z / 2 + data["c"] @ z + at_zero[-1:]]
    reading.require_same([ours[:-1], ours[-1:]], expected, ["", "the objective"])
