"""Laws of scenarios: what the layers see of a distribution. Each is a transform of uniforms, so every sampler
works with every one."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Array, Floats, ReplicationIds, ScenarioBatch, ScenarioRows
from jkengine.sampling import host, transforms
from jkengine.sampling.covariance import covariance_factor
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids, uniforms

IDENTITY_DRAWS = 8_192
"""Enough that a change to a rare outcome shows."""
_IDENTITY_NUMBERS, _LEAST_IDENTITY_DRAWS = 2**20, 16
_PILOT = Design(256)
_EXPECTATION_NUMBERS, _EXPECTATION_DRAWS = 2**21, 2**16
_LISTED_NUMBERS, _REFERENCE = 1e6, (2**22, 2**10, 2**18)
_RADIAL_TERMS = 96
_TAILS = ("light", "lognormal", "logstudent", "student")
_NONE = np.empty(0)

IdentityItem = str | float | Floats
"""Sweeps store a summary of these, so a change to what an ``identity`` lists needs a new format version."""
_WIDE_PILOT = (2**20, 64, 8192)


class Support(NamedTuple):
    """Finitely many scenarios and their probabilities."""

    rows: ScenarioRows
    weights: Floats

    @classmethod
    def of_rows(cls, rows: ScenarioRows) -> "Support":
        return cls(rows, np.full(len(rows), 1 / len(rows)))


def cross(first: Support, second: Support, join: Callable[[Floats, Floats], Floats]) -> Support:
    """Every pair of independent outcomes."""
    left, right = np.divmod(np.arange(len(first.rows) * len(second.rows)), len(second.rows))
    return Support(join(first.rows[left], second.rows[right]), first.weights[left] * second.weights[right])


def side_by_side(supports: Sequence[Support]) -> Support:
    return functools.reduce(lambda a, b: cross(a, b, lambda x, y: np.hstack([x, y])), supports)


class Law:
    """The law of a vector of length ``dim``. This base knows it only by its draws; subclasses know more."""

    labels: Sequence[Hashable] | None = None
    """The coordinates' names, if pandas objects brought any."""
    tails: str = "light"
    """One of ``_TAILS``: what decides whether an expectation exists."""
    support_size: float = math.inf
    normal: "tuple[Floats, Floats] | None" = None
    """The mean and covariance, if the law is normal."""
    table: ScenarioRows | None = None
    """The rows, if the law draws those of a table with equal chances."""
    df: float | None = None
    """The degrees of freedom, if the law is Student's t or its exponential."""
    is_on_host: bool = False
    """Whether only NumPy can run its transform, so that kernels must be given their scenarios."""
    is_only_iid: bool = False
    """Whether some part of it ignores how the uniforms are spread."""
    is_weighted: bool = False
    """Whether a scenario's last coordinate is its weight in a sample's mean."""
    is_listed: bool = False
    """Whether every scenario is in memory already."""
    has_known_mean: bool = False
    """Whether ``expectation`` is exact."""
    named_outcomes: "tuple[ScenarioRows, tuple[str, ...]] | None" = None
    """Scenarios with the names that a model's files give them."""
    basis: str = ""
    """If it stands for observations, the words that say so after "the best possible"."""
    periods: int = 1
    """How many periods' returns a scenario compounds."""

    def __init__(self, name: str, dim: int, transform: transforms.Transform) -> None:
        self.name, self.dim, self.transform = name, dim, transform

    def draw(self, stream: Stream, design: Design, ids: ReplicationIds) -> ScenarioBatch:
        self.require_sampler(design.sampler)
        return host.draw(self.transform, stream, design, ids)

    def require_sampler(self, sampler: str) -> None:
        if self.is_only_iid and sampler != "iid":
            raise InputError(
                f"{sampler!r} draws need a quantile function, which a jk.Simulator and most multivariate SciPy laws "
                "lack. Use 'iid', or write the law with jk.FromUniform."
            )

    def pilot(self, design: Design) -> ScenarioRows:
        """A sample that no seed changes."""
        return self.draw(Stream.of(0, Purpose.PILOT), design, replication_ids(0))[0]

    def light_pilot(self, n: int) -> ScenarioRows:
        """The independent pilot to rounding, without the second that loading Numba takes."""
        u = uniforms(Stream.of(0, Purpose.PILOT), replication_ids(0), self.transform.width, n, 0, np)
        with np.errstate(over="ignore"):
            return np.asarray(self.transform(u, host.plain_xp, np.float64))[0].T

    def wide_pilot(self) -> ScenarioRows:
        """Large enough to show most changes to a function of the scenarios."""
        return self.pilot(Design(self.pilot_size(*_WIDE_PILOT)))

    def pilot_size(self, numbers: int, least: int, most: int, of_uniforms: bool = False) -> int:
        """As many scenarios as hold, or are made from, about this many numbers."""
        return int(np.clip(numbers // max(self.transform.width, 0 if of_uniforms else self.dim), least, most))

    def reference(self) -> Support:
        """The whole law where it is small, and otherwise a large sample that no procedure draws."""
        if self.table is not None or self.support_size * self.dim <= _LISTED_NUMBERS:
            return self.support()
        return Support.of_rows(self.pilot(Design(self.pilot_size(*_REFERENCE))))

    @property
    def bytes_each(self) -> int:
        """Host memory that drawing and valuing one scenario takes."""
        return 8 * (2 * self.dim + 3 * self.transform.width + 4)

    @property
    def has_steps(self) -> bool:
        """Whether some part of it takes only certain values."""
        return self.support_size < math.inf or bool(self.listed_parts())

    @property
    def doubts(self) -> tuple[str, ...]:
        """Warnings about the draws so far."""
        return ()

    def support(self) -> Support:
        """Every scenario. Call it only where ``support_size`` is small enough."""
        raise NotImplementedError

    def centre(self) -> Floats:
        """A typical scenario."""
        return np.median(self.pilot(_PILOT), axis=0)

    def expectation(self) -> Floats:
        """Exact for all but a law that is known only by its draws."""
        size = self.pilot_size(_EXPECTATION_NUMBERS, _PILOT.n, _EXPECTATION_DRAWS, of_uniforms=True)
        return self.pilot(Design(size, sampler="iid" if self.is_only_iid else "lhs")).mean(axis=0)

    def magnitudes(self) -> Floats:
        """The usual size of each coordinate, where it is not zero."""
        return usual_sizes(self.pilot(_PILOT), np.ones(_PILOT.n))

    def listed_parts(self) -> list[tuple[int, Support]]:
        """The parts whose outcomes the user listed with probabilities, each with its first coordinate."""
        return []

    def drawn_parts(self) -> list[tuple[int, Support, Floats]]:
        """The same, and the chance that a draw gives each outcome."""
        return [(start, support, support.weights) for start, support in self.listed_parts()]

    def gaussian(self) -> tuple[transforms.Affine, bool] | None:
        """The normal vector that a scenario is, or is the exponential of, and whether it is the latter."""
        return None

    def reordered(self, order: list[int]) -> "Law":
        """The same draws with their coordinates in another order. Every law that has labels can do this."""
        raise NotImplementedError

    def identity(self) -> list[IdentityItem]:
        draws = self.pilot_size(_IDENTITY_NUMBERS, _LEAST_IDENTITY_DRAWS, IDENTITY_DRAWS, of_uniforms=True)
        return [self.name, self.pilot(Design(draws))]

    def __repr__(self) -> str:
        return f"{self.name}(dim={self.dim})"


def usual_sizes(rows: ScenarioRows, weights: Floats) -> Floats:
    return weights @ np.abs(rows) / np.maximum(weights @ (rows != 0), np.finfo(float).tiny)


class Elliptical(Law):
    """Normal, or Student's t with ``df`` degrees of freedom; with ``is_log``, the exponential of that."""

    def __init__(
        self,
        name: str,
        mean: Floats,
        cov: Floats,
        df: float | None = None,
        is_log: bool = False,
        factor: Floats | None = None,
    ) -> None:
        self.mean, self.cov, self.df, self.is_log = mean, cov, df, is_log
        self.tails = ("lognormal" if is_log else "light") if df is None else "logstudent" if is_log else "student"
        self.has_known_mean = not (is_log and df is not None)
        self.normal = (mean, cov) if self.tails == "light" else None
        radial = _NONE if df is None else _radial_series(df)
        self.affine = transforms.Affine(mean, covariance_factor(cov) if factor is None else factor, radial)
        super().__init__(name, len(mean), transforms.Exponentiated(self.affine) if is_log else self.affine)

    def centre(self) -> Floats:
        return np.exp(self.mean) if self.is_log else self.mean

    def expectation(self) -> Floats:
        if not self.is_log:
            return self.mean
        return np.exp(self.mean + np.diag(self.cov) / 2) if self.df is None else np.full(self.dim, np.inf)

    def gaussian(self) -> tuple[transforms.Affine, bool] | None:
        return (self.affine, self.is_log) if self.df is None else None

    def reordered(self, order: list[int]) -> Law:
        cov = self.cov[np.ix_(order, order)]
        return Elliptical(self.name, self.mean[order], cov, self.df, self.is_log, self.affine.factor[order])


def _radial_series(df: float) -> Floats:
    """log √((df − 2)/χ²) against the normal score of χ²: smooth, so a series stands in for the quantile."""
    from scipy import special

    def log_radius(x: Array) -> Array:
        z = x * transforms.RADIAL_RANGE
        tail = special.ndtr(-np.abs(z))
        half_chi2 = np.where(z < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail))
        return 0.5 * np.log((df - 2) / (2 * half_chi2))

    return np.polynomial.chebyshev.chebinterpolate(log_radius, _RADIAL_TERMS - 1)


class Table(Law):
    """Rows drawn with replacement, in proportion to ``weights`` if there are any."""

    transform: transforms.Lookup
    has_known_mean = is_listed = True

    def __init__(self, name: str, rows: ScenarioRows, weights: Floats | None = None, in_order: bool = False) -> None:
        self.rows, self._is_weighted = rows, weights is not None
        self.weights = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
        self.support_size = int(np.count_nonzero(self.weights))
        self.table = rows if np.ptp(self.weights) <= 1e-12 else None
        lookup = transforms.Lookup(rows, _NONE)
        if weights is not None:
            possible, chances = self.support()
            order = np.argsort(possible[:, 0], kind="stable") if in_order else slice(None)
            lookup = transforms.Lookup(possible[order], np.cumsum(chances[order]))
        super().__init__(name, rows.shape[1], lookup)
        if name == "Empirical":
            self.basis = f"in hindsight on the table's {len(rows):,} rows"

    def support(self) -> Support:
        return Support(self.rows[self.weights > 0], self.weights[self.weights > 0])

    def centre(self) -> Floats:
        return self.weights @ self.rows

    def expectation(self) -> Floats:
        return self.centre()

    def magnitudes(self) -> Floats:
        return usual_sizes(self.rows, self.weights)

    def listed_parts(self) -> list[tuple[int, Support]]:
        return [(0, self.support())] if self._is_weighted else []

    def reordered(self, order: list[int]) -> Law:
        twin = copy.copy(self)
        twin.rows = np.ascontiguousarray(self.rows[:, order])
        twin.table = None if self.table is None else twin.rows
        twin.transform = self.transform._replace(rows=self.transform.rows[:, order])
        return twin

    def identity(self) -> list[IdentityItem]:
        return [self.name, self.rows, self.weights]


class Joined(Law):
    """Independent laws side by side."""

    def __init__(self, parts: Sequence[Law]) -> None:
        stacked = transforms.Stacked(tuple(part.transform for part in parts))
        super().__init__("Independent", sum(part.dim for part in parts), stacked)
        self.parts, self.tails = parts, max((part.tails for part in parts), key=_TAILS.index)
        self.support_size = math.prod(float(part.support_size) for part in parts)
        self.is_on_host = any(part.is_on_host for part in parts)
        self.is_only_iid = any(part.is_only_iid for part in parts)
        self.has_known_mean = all(part.has_known_mean for part in parts)
        self.basis = " and ".join(dict.fromkeys(part.basis for part in parts if part.basis))

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(doubt for part in self.parts for doubt in part.doubts)

    def support(self) -> Support:
        return side_by_side([part.support() for part in self.parts])

    def centre(self) -> Floats:
        return np.concatenate([part.centre() for part in self.parts])

    def expectation(self) -> Floats:
        return np.concatenate([part.expectation() for part in self.parts])

    def magnitudes(self) -> Floats:
        return np.concatenate([part.magnitudes() for part in self.parts])

    def listed_parts(self) -> list[tuple[int, Support]]:
        starts = np.cumsum([0, *(part.dim for part in self.parts)]).tolist()
        return [
            (start + offset, support)
            for start, part in zip(starts, self.parts, strict=False)
            for offset, support in part.listed_parts()
        ]

    def identity(self) -> list[IdentityItem]:
        return [self.name, *(item for part in self.parts for item in part.identity())]


class Compounded(Law):
    """The product of independent gross returns over several periods."""

    def __init__(self, period: Law, periods: int) -> None:
        super().__init__("Compounded", period.dim, transforms.Product(period.transform, np.zeros(periods, np.int8)))
        self.period, self.periods, self.tails = period, periods, period.tails
        self.has_known_mean, self.basis = period.has_known_mean, period.basis
        self.support_size = math.prod([float(period.support_size)] * periods)

    def support(self) -> Support:
        return functools.reduce(lambda a, b: cross(a, b, np.multiply), [self.period.support()] * self.periods)

    def centre(self) -> Floats:
        return self.period.centre() ** self.periods

    def expectation(self) -> Floats:
        return self.period.expectation() ** self.periods

    def identity(self) -> list[IdentityItem]:
        return [self.name, self.periods, *self.period.identity()]


def uniform(lower: float, upper: float) -> Law:
    return Law("Uniform", 1, transforms.Stretched(np.float64(lower), np.float64(upper - lower)))


def mirrored(base: Law) -> Law:
    """A scenario followed by its antithetic twin."""
    base.require_sampler("antithetic")
    law = Law("Mirrored", 2 * base.dim, transforms.WithMirror(base.transform))
    law.is_on_host = base.is_on_host
    return law
