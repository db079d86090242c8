"""A CVXPY model written again with leaves of our own, so that its conic data are linear in its parameters.

A product or a function of random parameters becomes one more parameter. Where one multiplies a term that holds
another, as in price·(yield·x), a new variable stands for that term.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from scipy import sparse

from jkengine._errors import InputError, NoValue
from jkengine._types import Floats
from jkengine.problems.algebraic.reading import without_value

_PRODUCTS = (MulExpression, cp.kron, cp.convolve)
_ENTRY_BY_ENTRY = (Elementwise, AddExpression, DivExpression, cp.multiply)


def values_of(expression: Any, known: dict[int, Floats], count: int) -> Floats:
    """With a last axis for so many points. ``known`` has the leaves' values by ``id()``, and gains the others."""
    if id(expression) not in known:
        parts = [values_of(argument, known, count) for argument in expression.args]
        if not expression.args:
            value = expression.value
            found = np.asarray(value.toarray() if sparse.issparse(value) else value, float)[..., None]
        elif isinstance(expression, _ENTRY_BY_ENTRY):
            found = expression.numeric(parts)
        else:
            each = [expression.numeric([part[..., point] for part in parts]) for point in range(count)]
            found = np.moveaxis(np.reshape(each, (count, *expression.shape)), 0, -1)
        known[id(expression)] = np.broadcast_to(found, (*expression.shape, count))
    return known[id(expression)]


@dataclass(frozen=True)
class Extension:
    """Appends the new parameters' numbers to those of the random ones."""

    random: list[Any]
    signs: list[int]
    """1 or −1 for a parameter whose sign makes the model convex, and otherwise 0."""
    lifted: list[tuple[Any, Any]]
    """Each new parameter, with its expression."""

    def known(self, features: Floats) -> dict[int, Floats]:
        known, parts = {}, np.split(features[:, 1:], np.cumsum([one.size for one in self.random]), axis=1)
        for parameter, sign, part in zip(self.random, self.signs, parts, strict=False):
            if (sign * part < 0).any():
                raise NoValue(
                    f"The model is convex only while {parameter.name()} keeps its sign, but a scenario gives it "
                    f"{part[sign * part < 0][0]:.3g}. Use a distribution that keeps that sign, such as jk.LogNormal."
                )
            known[id(parameter)] = part.T.reshape(*parameter.shape, len(part))
        for parameter, expression in self.lifted:
            known[id(parameter)] = values_of(expression, known, len(features))
        return known

    def __call__(self, features: Floats) -> Floats:
        known = self.known(features)
        return np.hstack([features, *(known[id(one)].reshape(-1, len(features)).T for one, _ in self.lifted)])


class Rewriter:
    """``twins`` has our own leaf for each of the user's, by ``id()``. Those in ``signed`` keep their declared sign."""

    def __init__(self, twins: Mapping[int, Any], signed: Collection[int]) -> None:
        self._twins, self._signed, self._done = twins, signed, dict[int, Any]()
        self.lifted: list[tuple[Any, Any]] = []
        self.named_terms: list[tuple[Any, Any]] = []
        """Each new variable, with its expression."""

    def __call__(self, part: Any) -> Any:
        """An expression, a constraint or an objective."""
        if id(part) not in self._done:
            self._done[id(part)] = self._node(part, list(map(self, part.args))) if part.args else self._leaf(part)
        return self._done[id(part)]

    def _leaf(self, leaf: Any) -> Any:
        if id(leaf) in self._twins:
            twin = self._twins[id(leaf)]
            return _with_sign_of(leaf, twin) if id(leaf) in self._signed else twin
        if leaf.value is None:
            raise without_value(leaf.name())
        return cp.Constant(leaf.value) if isinstance(leaf, cp.Parameter) else leaf

    def _node(self, part: Any, arguments: Sequence[Any]) -> Any:
        if isinstance(part, cp.transforms.indicator):
            raise InputError("The model holds an indicator. Put its constraints among the problem's.")
        if not isinstance(part, cp.Expression):
            return part.copy(list(arguments))
        is_random, is_variable = (
            [bool(getattr(one, kind)()) for one in arguments] for kind in ("parameters", "variables")
        )
        is_quotient = isinstance(part, DivExpression) and is_random[1] and not is_variable[1]
        is_product = isinstance(part, _PRODUCTS) and all(is_random)
        if not any(is_variable):
            node = part.copy(list(arguments))
            return (
                self._lift(node)
                if is_quotient or is_product or (any(is_random) and not node.is_atom_affine())
                else node
            )
        if is_quotient:
            factors = [arguments[0], self._lift(1 / arguments[1])]
            return self._node(cp.multiply(*factors), factors)
        if isinstance(part, cp.QuadForm) and is_random[0] and is_variable[0]:
            arguments = [self._name(arguments[0]), *arguments[1:]]
        if is_product:
            arguments = [self._name(one) if varies else one for one, varies in zip(arguments, is_variable, strict=True)]
        return part.copy(list(arguments))

    def _lift(self, expression: Any) -> Any:
        self.lifted.append((cp.Parameter(expression.shape), expression))
        return _with_sign_of(expression, self.lifted[-1][0])

    def _name(self, expression: Any) -> Any:
        """A curved term is only bounded by its variable. The copy's convexity is checked with the term in place."""
        self.named_terms.append((cp.Variable(expression.shape), expression))
        return _with_sign_of(expression, self.named_terms[-1][0])

    @property
    def definitions(self) -> list[Any]:
        return [
            name == term if term.is_affine() else name >= term if term.is_convex() else name <= term
            for name, term in self.named_terms
        ]


def plain_copy(part: Any, rewriter: Rewriter) -> Any:
    """With the rewriter's leaves and no other change, for CVXPY to judge its convexity."""
    return part.copy([plain_copy(one, rewriter) for one in part.args]) if part.args else rewriter(part)


def _with_sign_of(model: Any, leaf: Any) -> Any:
    return nonneg_wrap(leaf) if model.is_nonneg() else nonpos_wrap(leaf) if model.is_nonpos() else leaf
