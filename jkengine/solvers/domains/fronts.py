"""The domains that users write. Each checks its arguments, and is the front of a ``Region``."""

from collections.abc import Sequence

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


def front_of(region: Region, kind: type[Domain]) -> Domain:
    domain = object.__new__(kind)
    Domain.__init__(domain, region)
    return domain


def in_order_of(names: Sequence[str], domain: Domain) -> Domain:
    """With labelled bounds in the order of the variables' names. Names that share no label rename them."""
    region = inner_of(domain)
    if region.labels is None or all(place is None for place in _labels.positions(region.labels, names)):
        return domain
    order = _labels.aligned("domain", dict(zip(region.labels, range(region.dim), strict=True)), names)
    return front_of(region.reordered(order, names), type(domain))


def checked_bounds(dim: int | None, lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats, _labels.Labels | None]:
    """Both sides at full length, with their labels."""
    labels = _labels.first_labels((lower, 0), (upper, 0))
    sides = (("lower", lower), ("upper", upper))
    pair = [
        np.atleast_1d(_checks.finite_array(name, _labels.aligned(name, side, labels), 0, 1)) for name, side in sides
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
        At least one has an entry for each variable, unless there is only one variable. They are finite, because
        the certificate needs that. A Series or a dict is matched to the problem's ``names``.

    Raises
    ------
    InputError
        If a bound is infinite, or a lower bound is above its upper one.

    Examples
    --------
    >>> jk.Box(0, [10, 20])
    Box(dim=2)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        sides = (("lower", lower), ("upper", upper))
        if any(np.isinf(_checks.floats(name, _labels.aligned(name, side, None))).any() for name, side in sides):
            raise InputError("A Box needs finite bounds for its certificate. Give ones that surely hold the optimum.")
        super().__init__(BoxRegion(*checked_bounds(None, lower, upper)))


class Simplex(Domain):
    """Weights that sum to 1, each between its bounds.

    Parameters
    ----------
    d : int
        The number of weights.
    lower, upper : float or array_like of shape (d,)
        A negative lower bound allows short sales. A Series or a dict is matched to the problem's ``names``.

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
        super().__init__(SimplexRegion(*checked_bounds(_checks.integer("d", d, 1, _limits.MAX_ASSETS), lower, upper)))
