"""The domains that users write. Each checks its arguments, and is the front of a ``Region``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._front import Front, Shown, inner_of
from jkengine._types import Floats
from jkengine.solvers.domains.box import BoxRegion
from jkengine.solvers.domains.region import Region
from jkengine.solvers.domains.simplex import SimplexRegion


class Domain(Front[Region]):
    """A convex set of decisions."""

    lower = Shown[Floats]()
    upper = Shown[Floats]()
    dim = Shown[int]()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"


def in_order_of(names: Sequence[str], domain: Domain) -> Domain:
    """With labelled bounds in the order of the variables' names. Names that share no label rename them."""
    region = inner_of(domain)
    if region.labels is None or all(place is None for place in _labels.positions(region.labels, names)):
        return domain
    order = _labels.aligned("domain", dict(zip(region.labels, range(region.dim), strict=True)), names)
    twin = object.__new__(type(domain))
    Domain.__init__(twin, region.with_bounds(region.lower[order], region.upper[order], names))
    return twin


def _side(name: str, given: object) -> Floats:
    side = _checks.floats(name, given)
    _checks.finite_array(name, np.where(np.isinf(side), 0.0, side), 0, 1)
    return np.atleast_1d(side)


def checked_bounds(dim: int | None, lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats, _labels.Labels | None]:
    """Both sides at full length, with their labels."""
    labels = _labels.first_labels((lower, 0), (upper, 0))
    pair = [
        _side(name, _checks.without_none(_labels.aligned(name, side, labels), infinity))
        for name, side, infinity in (("lower", lower, -np.inf), ("upper", upper, np.inf))
    ]
    dim = dim or max(map(len, pair))
    if any(len(bound) not in (1, dim) for bound in pair):
        raise InputError(f"Bounds must be one number or {dim} numbers each, not {len(pair[0])} and {len(pair[1])}.")
    return np.broadcast_to(pair[0], dim).copy(), np.broadcast_to(pair[1], dim).copy(), labels


class Box(Domain):
    """The decisions with lower ≤ x ≤ upper.

    Parameters
    ----------
    lower, upper : float or array_like
        At least one has an entry for each variable, unless there is only one variable. An end may be infinite, and
        results then say how far their certificates reach. A Series or a dict is matched to the problem's ``names``.

    Raises
    ------
    InputError
        If a lower bound is above its upper one.

    Examples
    --------
    >>> jk.Box(0, [10, 20])
    Box(dim=2)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(BoxRegion(*checked_bounds(None, lower, upper)))


class Polytope(Domain):
    """The decisions within bounds that meet linear constraints. It may be unbounded.

    Parameters
    ----------
    constraints : scipy.optimize.LinearConstraint, or a sequence of them
        Their columns follow the variables.
    lower, upper : float or array_like
        As in ``Box``.

    Raises
    ------
    InputError
        If no point meets the constraints, or their numbers of columns differ.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> jk.Polytope(LinearConstraint([[1, 2, 1]], ub=10))
    Polytope(dim=3)
    """

    def __init__(self, constraints: object, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> None:
        from jkengine.solvers.domains.polytope import Constraints, PolytopeRegion

        rows = Constraints(*_stacked(constraints))
        super().__init__(PolytopeRegion(rows, *checked_bounds(rows.matrix.shape[1], lower, upper)))


def _stacked(constraints: object) -> tuple[Floats, Floats, Floats]:
    """The matrix of SciPy's constraints, and its rows' lower and upper sides."""
    from scipy import optimize, sparse

    parts: list[Any] = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if not parts or not all(isinstance(part, optimize.LinearConstraint) for part in parts):
        raise InputError(
            f"constraints must be a scipy.optimize.LinearConstraint or a list of them, not {constraints!r:.80}. "
            "For bounds alone, use jk.Box."
        )
    dense = [part.A.toarray() if sparse.issparse(part.A) else part.A for part in parts]
    matrices = [_checks.finite_array("constraints", matrix, 2) for matrix in dense]
    if len(widths := {matrix.shape[1] for matrix in matrices}) > 1:
        raise InputError(f"constraints must all have one column for each variable, but have {sorted(widths)} columns.")
    least = _side("The constraints' lb", np.concatenate([part.lb for part in parts]))
    most = _side("The constraints' ub", np.concatenate([part.ub for part in parts]))
    if (is_empty := (least > most) | (least == np.inf) | (most == -np.inf)).any():
        row = int(is_empty.argmax())
        raise InputError(f"The Polytope is empty: constraint {row} must lie in [{least[row]:g}, {most[row]:g}].")
    return np.vstack(matrices), least, most


class Simplex(Domain):
    """Weights that sum to 1, each between its bounds.

    Parameters
    ----------
    d : int
        The number of weights.
    lower, upper : float or array_like of shape (d,)
        A negative lower bound allows short sales, and None is no bound. A Series or a dict is matched to the
        problem's ``names``.

    Raises
    ------
    InputError
        If no weights within the bounds sum to 1.

    Examples
    --------
    >>> jk.Simplex(3, upper=0.5).upper
    array([0.5, 0.5, 0.5])
    """

    def __init__(self, d: int, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        least, most, labels = checked_bounds(_checks.integer("d", d, 1, _limits.MAX_ASSETS), lower, upper)
        super().__init__(SimplexRegion(*_closed_by_budget(least, most), labels))


def _closed_by_budget(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """A weight without a bound is still held by the other weights' bounds, since all sum to 1."""

    def left_by_others(side: Floats) -> Floats:
        return np.array([1 - np.delete(side, j).sum() for j in range(len(side))])

    if np.isinf(upper).any():
        upper = np.where(upper == np.inf, np.maximum(left_by_others(lower), lower), upper)
    if np.isinf(lower).any():
        lower = np.where(lower == -np.inf, np.minimum(left_by_others(upper), upper), lower)
    if not np.isfinite([lower, upper]).all():
        raise InputError("Weights need a finite lower or a finite upper bound, such as -1 to allow short sales.")
    return lower, upper
