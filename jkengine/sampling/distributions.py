"""Distributions of scenarios. Each is a transform of uniforms, so every sampler works with every one."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._types import Array, Floats
from jkengine.sampling import host, transforms
from jkengine.sampling.covariance import covariance_factor
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

_NONE = np.empty(0)
_RADIAL_TERMS = 96
IDENTITY_DRAWS = 8_192
"""Enough that a change to a rare outcome shows."""


class Support(NamedTuple):
    """Finitely many scenarios, of shape (count, dim), and their probabilities."""

    rows: Floats
    weights: Floats


def _usual_sizes(rows: Floats, weights: Floats) -> Floats:
    return weights @ np.abs(rows) / np.maximum(weights @ (rows != 0), np.finfo(float).tiny)


class Distribution:
    """A law of scenarios, each a vector of length ``dim``."""

    dim: int
    _transform: transforms.Transform
    _labels: list[str] | None = None
    """The coordinates' names, if pandas objects brought any."""
    _tails: str = "light"
    """'light', 'lognormal', 'student' or 'logstudent': what decides whether an expectation exists."""

    def sample(self, n: int, *, seed: int = 0, sampler: str = "iid") -> Floats:
        """``n`` scenarios, of shape (n, dim): the ones that ``solve`` uses with this seed."""
        design = Design(_checks.integer("n", n, 1, _limits.MAX_N), 1, sampler)
        return host.draw(self._transform, Stream.of(seed, Purpose.SOLVE), design, replication_ids(0))[0].copy()

    def _support_size(self) -> float:
        return math.inf

    def _support(self) -> Support:
        """Every scenario. Call it only where ``_support_size`` is small enough."""
        raise NotImplementedError

    def _centre(self) -> Floats:
        """A typical scenario."""
        pilot = host.draw(self._transform, Stream.of(0, Purpose.PILOT), Design(256), replication_ids(0))
        return np.median(pilot[0], axis=0)

    def _reordered(self, order: list[int]) -> "Distribution":
        """The same draws with their coordinates in another order. Every law that has labels can do this."""
        raise NotImplementedError

    def _listed_parts(self) -> list[tuple[int, Support]]:
        """The parts whose outcomes the user listed with probabilities, each with its first coordinate."""
        return []

    def _magnitudes(self) -> Floats:
        """The usual size of each coordinate, where it is not zero."""
        pilot = host.draw(self._transform, Stream.of(0, Purpose.PILOT), Design(256), replication_ids(0))[0]
        return _usual_sizes(pilot, np.ones(len(pilot)))

    def _identity(self) -> list[Any]:
        """Strings and arrays that tell this law from any other; see ``Model._identity``."""
        design = Design(int(np.clip(2**20 // self._transform.width, 16, IDENTITY_DRAWS)))
        return [
            type(self).__name__,
            host.draw(self._transform, Stream.of(0, Purpose.PILOT), design, replication_ids(0)),
        ]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"


def in_order_of(names: Sequence[str] | None, distribution: Distribution) -> Distribution:
    """The distribution with its labelled coordinates in the order of ``names``, if those are its labels."""
    order = _labels.permutation(distribution._labels, names)
    if names is None or order is None or order == sorted(order):
        return distribution
    twin = distribution._reordered(order)
    twin._labels = list(names)
    return twin


def require_distribution(name: str, value: Any) -> Distribution:
    if not isinstance(value, Distribution):
        raise InputError(
            f"{name} must be a distribution such as jk.Normal(mean, cov) or jk.Empirical(rows), "
            f"not {type(value).__name__}."
        )
    if value._transform.width > _limits.MAX_UNIFORMS:
        raise InputError(f"{name} takes over the limit of {_limits.MAX_UNIFORMS:,} random numbers a scenario.")
    return value


class _Elliptical(Distribution):
    def __init__(self, mean: Any, cov: Any) -> None:
        self._labels = _labels.first_labels((mean, 0), (cov, 1), (cov, 0))
        columns = _labels.named_labels(cov, 1)
        if columns and _labels.named_labels(mean) and _labels.permutation(columns, self._labels) is None:
            raise InputError(
                f"cov has the labels {columns!r:.80}, but mean has {self._labels!r:.80}. Give both the same ones."
            )
        if columns and _labels.permutation(_labels.axis_labels(cov), columns) is None and len(cov) == len(columns):
            cov = cov.set_axis(columns)  # As read_csv leaves it: the rows follow the columns.
        mean = _labels.aligned("mean", mean, self._labels)
        cov = _labels.aligned("cov", _labels.aligned("cov", cov, self._labels), self._labels, axis=1)
        self.mean = np.atleast_1d(_checks.finite_array("mean", mean, 0, 1))
        self.cov = np.atleast_2d(_checks.finite_array("cov", cov))
        self.dim = len(self.mean)
        if self.cov.shape != (self.dim, self.dim):
            raise InputError(
                f"cov must have shape {(self.dim, self.dim)} to go with mean, not {np.shape(cov)}. "
                "For independent coordinates use numpy.diag(variances)."
            )
        self._affine = transforms.Affine(self.mean, covariance_factor(self.cov), _NONE)
        self._transform = self._affine

    def _reordered(self, order: list[int]) -> Distribution:
        twin = copy.copy(self)
        twin.mean, twin.cov = self.mean[order], self.cov[np.ix_(order, order)]
        twin._affine = self._affine._replace(mean=twin.mean, factor=self._affine.factor[order])
        twin._transform = twin._affine if self._transform is self._affine else transforms.Exponentiated(twin._affine)
        return twin

    def _centre(self) -> Floats:
        return self.mean if self._transform is self._affine else np.exp(self.mean)


class Normal(_Elliptical):
    """Multivariate normal. ``cov`` may be singular."""


class LogNormal(_Elliptical):
    """exp of a normal vector. ``mean`` and ``cov`` are those of the logarithms."""

    _tails = "lognormal"

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        super().__init__(mean, cov)
        self._transform = transforms.Exponentiated(self._affine)


class StudentT(_Elliptical):
    """Multivariate t with ``df`` > 2 degrees of freedom and covariance ``cov``.

    SciPy's shape matrix is ``cov * (df - 2) / df``. With ``log=True`` this is the law of the
    scenario's logarithm.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, df: float, *, log: bool = False) -> None:
        super().__init__(mean, cov)
        self.df = _checks.number("df", df, above=2)
        self._affine = self._affine._replace(radial=_radial_series(self.df))
        self._transform = transforms.Exponentiated(self._affine) if log else self._affine
        self._tails = "logstudent" if log else "student"


def _radial_series(df: float) -> Floats:
    """log √((df − 2)/χ²) against the normal score of χ²: smooth, so a series stands in for the quantile."""
    from scipy import special

    def log_radius(x: Array) -> Array:
        z = x * transforms.RADIAL_RANGE
        tail = special.ndtr(-np.abs(z))
        half_chi2 = np.where(z < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail))
        return 0.5 * np.log((df - 2) / (2 * half_chi2))

    return np.polynomial.chebyshev.chebinterpolate(log_radius, _RADIAL_TERMS - 1)


class Empirical(Distribution):
    """Rows of a table, drawn with replacement, in proportion to ``weights`` if they are given."""

    _names = ("rows", "weights")
    _transform: transforms.Lookup

    def __init__(self, rows: ArrayLike, weights: ArrayLike | None = None) -> None:
        table = _checks.finite_array(self._names[0], rows, 1, 2)
        self.rows = table.reshape(len(table), -1)
        self.dim, self._labels = self.rows.shape[1], _checks.labels_of(rows) if table.ndim == 2 else None
        self._is_weighted = weights is not None
        if weights is None:
            self.weights = np.full(len(table), 1 / len(table))
            self._transform = transforms.Lookup(self.rows, _NONE)
            return
        weights = _labels.aligned(self._names[1], weights, _labels.first_labels((rows, 0), (weights, 0)))
        given = _checks.finite_array(self._names[1], weights, 1)
        if len(given) != len(table):
            raise InputError(f"There are {len(table)} {self._names[0]} but {len(given)} {self._names[1]}.")
        if given.min() < 0 or given.max() == 0:
            raise InputError(f"{self._names[1]} must not be negative or all zero; the least is {given.min():g}.")
        self.weights = given / given.sum()
        possible = self._support()
        self._transform = transforms.Lookup(possible.rows, np.cumsum(possible.weights))

    def _support_size(self) -> float:
        return int(np.count_nonzero(self.weights))

    def _support(self) -> Support:
        return Support(self.rows[self.weights > 0], self.weights[self.weights > 0])

    def _centre(self) -> Floats:
        return self.weights @ self.rows

    def _magnitudes(self) -> Floats:
        return _usual_sizes(self.rows, self.weights)

    def _reordered(self, order: list[int]) -> Distribution:
        twin = copy.copy(self)
        twin.rows = self.rows[:, order]
        twin._transform = self._transform._replace(rows=self._transform.rows[:, order])
        return twin

    def _listed_parts(self) -> list[tuple[int, Support]]:
        return [(0, self._support())] if self._is_weighted else []

    def _identity(self) -> list[Any]:
        return [type(self).__name__, self.rows, self.weights]


class Discrete(Empirical):
    """Finitely many ``values`` (numbers, or one vector a row) with ``probabilities`` that sum to 1."""

    _names = ("values", "probabilities")

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        mass = _checks.finite_array("probabilities", probabilities, 1).sum()
        super().__init__(values, probabilities)
        if abs(mass - 1) > 1e-6:
            raise InputError(f"probabilities sum to {mass:.7g}, not 1. For relative weights use jk.Empirical.")
        if self.dim == 1:  # In order, so that stratified and antithetic uniforms stratify the values.
            rows, weights = self._support()
            order = np.argsort(rows[:, 0], kind="stable")
            self._transform = transforms.Lookup(rows[order], np.cumsum(weights[order]))


class Uniform(Distribution):
    """One coordinate, uniform between two ends."""

    dim = 1

    def __init__(self, lower: float, upper: float) -> None:
        self._transform = transforms.Stretched(np.float64(lower), np.float64(upper - lower))


def cross(first: Support, second: Support, join: Callable[[Floats, Floats], Floats]) -> Support:
    left, right = np.divmod(np.arange(len(first.rows) * len(second.rows)), len(second.rows))
    return Support(join(first.rows[left], second.rows[right]), first.weights[left] * second.weights[right])


class Independent(Distribution):
    """Independent distributions side by side: a scenario is their scenarios, joined end to end."""

    def __init__(self, *parts: Distribution) -> None:
        if not parts:
            raise InputError("Independent needs at least one distribution.")
        self.parts = tuple(require_distribution("Each part of Independent", part) for part in parts)
        self.dim = sum(part.dim for part in parts)
        self._transform = transforms.Stacked(tuple(part._transform for part in parts))
        self._tails = max((part._tails for part in parts), key=["light", "lognormal", "logstudent", "student"].index)

    def _support_size(self) -> float:
        return math.prod(float(part._support_size()) for part in self.parts)

    def _support(self) -> Support:
        supports = (part._support() for part in self.parts)
        return functools.reduce(lambda a, b: cross(a, b, lambda x, y: np.hstack([x, y])), supports)

    def _centre(self) -> Floats:
        return np.concatenate([part._centre() for part in self.parts])

    def _magnitudes(self) -> Floats:
        return np.concatenate([part._magnitudes() for part in self.parts])

    def _listed_parts(self) -> list[tuple[int, Support]]:
        starts = np.cumsum([0, *(part.dim for part in self.parts)]).tolist()
        return [
            (start + offset, support)
            for start, part in zip(starts, self.parts, strict=False)
            for offset, support in part._listed_parts()
        ]

    def _identity(self) -> list[Any]:
        return ["Independent", *(item for part in self.parts for item in part._identity())]


class Compounded(Distribution):
    """The product of independent gross returns over several periods."""

    def __init__(self, period: Distribution, periods: int) -> None:
        self.period, self.periods, self.dim, self._tails = period, periods, period.dim, period._tails
        self._transform = transforms.Product(period._transform, np.zeros(periods, np.int8))

    def _support_size(self) -> float:
        return math.prod([float(self.period._support_size())] * self.periods)

    def _support(self) -> Support:
        return functools.reduce(lambda a, b: cross(a, b, np.multiply), [self.period._support()] * self.periods)

    def _centre(self) -> Floats:
        return self.period._centre() ** self.periods

    def _identity(self) -> list[Any]:
        return ["Compounded", self.periods, *self.period._identity()]


class Mirrored(Distribution):
    """A scenario followed by its antithetic twin."""

    def __init__(self, base: Distribution) -> None:
        self.dim, self._transform = 2 * base.dim, transforms.WithMirror(base._transform)


class FromUniform(Distribution):
    """Any law, as a JAX function from a vector of ``dim`` independent uniforms to one scenario.

    The scenario may have another length, which becomes the distribution's ``dim``.
    """

    def __init__(self, transform: Callable[[Array], Array], dim: int) -> None:
        from jkengine.sampling.user_function import UserFunction

        inputs = _checks.integer("dim", dim, 1, _limits.MAX_UNIFORMS)
        try:
            function = UserFunction(transform, np.full(inputs, 0.5))
        except Exception as error:
            raise InputError(
                f"transform must be a JAX function of one vector of {inputs} uniforms (use jax.numpy and "
                f"jax.scipy, not NumPy or SciPy). It raised {type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error
        self.dim = math.prod(function.shape)
        self._transform = transforms.Applied(function.pytree, np.zeros(inputs, np.int8))
