"""The distributions that users write. Each checks its arguments, and is the front of a ``Law``."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._front import Front, Shown, inner_of
from jkengine._types import Array, Floats, ScenarioRows
from jkengine.sampling import laws, transforms
from jkengine.sampling.generated import Sampler
from jkengine.sampling.laws import Law
from jkengine.sampling.outside import Simulated, scipy_law
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

OwnLaw = TypeVar("OwnLaw", bound=Law, covariant=True)


class Distribution(Front[OwnLaw], Generic[OwnLaw]):
    """A law of scenarios, each a vector of length ``dim``."""

    def __init__(self, law: OwnLaw) -> None:
        super().__init__(law)
        self.dim = law.dim

    def sample(self, n: int, *, seed: int = 0, sampler: str = "iid") -> ScenarioRows:
        """Draw the scenarios that ``solve`` uses with this seed.

        Parameters
        ----------
        n : int
            How many.
        seed : int
            Fixes the draws.
        sampler : str
            'iid', 'lhs', 'antithetic', 'sobol' or 'lattice'.

        Returns
        -------
        ndarray of shape (n, dim)

        Raises
        ------
        InputError
            If an argument is out of range.

        Examples
        --------
        >>> jk.Normal([0, 0], np.eye(2)).sample(5, sampler="lhs").shape
        (5, 2)
        """
        design = Design(_checks.integer("n", n, 1, _limits.MAX_N), 1, sampler)
        return self._inner.draw(Stream.of(seed, Purpose.SOLVE), design, replication_ids(0))[0].copy()

    def __repr__(self) -> str:
        return repr(self._inner)


AnyDistribution = Distribution[Law]


DistributionLike: TypeAlias = AnyDistribution | Any
"""One of ours, or a frozen SciPy law. Those share no base class."""


def as_distribution(name: str, value: DistributionLike) -> AnyDistribution:
    """The argument ``name``, checked."""
    if not isinstance(value, Distribution):
        if (law := scipy_law(name, value)) is None:
            raise InputError(
                f"{name} must be a distribution such as jk.Normal(mean, cov), jk.Empirical(rows), jk.Simulator(sample, "
                f"dim) or scipy.stats.gamma(2), not {type(value).__name__}. "
                "Join several with jk.Independent(first, second)."
            )
        value = Distribution(law)
    if inner_of(value).transform.width > _limits.MAX_UNIFORMS:
        raise InputError(f"{name} takes over the limit of {_limits.MAX_UNIFORMS:,} random numbers a scenario.")
    return value


def law_of(name: str, value: DistributionLike) -> Law:
    return inner_of(as_distribution(name, value))


def in_order_of(names: Sequence[str], distribution: AnyDistribution) -> AnyDistribution:
    """The distribution with its labelled coordinates in the order of ``names``, if those are its labels."""
    order = _labels.permutation(inner_of(distribution).labels, names)
    if order is None or order == sorted(order):
        return distribution
    law = inner_of(distribution).reordered(order)
    law.labels = list(names)
    twin = object.__new__(type(distribution))
    Distribution.__init__(twin, law)
    return twin


class _Elliptical(Distribution[laws.Elliptical]):
    def __init__(self, mean: ArrayLike, cov: ArrayLike, df: float | None, is_log: bool, name: str) -> None:
        labels = _labels.first_labels((mean, 0), (cov, 1), (cov, 0))
        centre = np.atleast_1d(_checks.finite_array("mean", _labels.aligned("mean", mean, labels), 0, 1))
        matrix = np.atleast_2d(_checks.finite_array("cov", _aligned_covariance(cov, labels, mean)))
        if matrix.shape != (len(centre), len(centre)):
            raise InputError(
                f"cov must have shape {(len(centre), len(centre))} to go with mean, not {np.shape(cov)}. "
                "For independent coordinates use numpy.diag(variances)."
            )
        law = laws.Elliptical(name, centre, matrix, df, is_log)
        law.labels = labels
        super().__init__(law)

    mean = Shown[Floats]()
    cov = Shown[Floats]()


def _aligned_covariance(cov: Array, labels: _labels.Labels | None, mean: ArrayLike) -> Array:
    columns = _labels.named_labels(cov, 1)
    if columns and _labels.named_labels(mean) and _labels.permutation(columns, labels) is None:
        raise InputError(f"cov has the labels {columns!r:.80}, but mean has {labels!r:.80}. Give both the same ones.")
    if columns and _labels.permutation(_labels.axis_labels(cov), columns) is None and len(cov) == len(columns):
        cov = cov.set_axis(columns)  # As read_csv leaves it: the rows follow the columns.
    return _labels.aligned("cov", _labels.aligned("cov", cov, labels), labels, axis=1)


class Normal(_Elliptical):
    """The multivariate normal distribution.

    Parameters
    ----------
    mean : float or array_like of shape (dim,)
        A Series names the coordinates.
    cov : float or array_like of shape (dim, dim)
        The covariance, which may be singular. A DataFrame is matched to ``mean`` by its labels.

    Raises
    ------
    InputError
        If the shapes disagree, or ``cov`` is not symmetric and positive semidefinite.

    Examples
    --------
    >>> jk.Normal([1.01, 1.0], [[0.0025, 0], [0, 0]]).sample(3)[:, 1]
    array([1., 1., 1.])
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        super().__init__(mean, cov, None, False, "Normal")


class LogNormal(_Elliptical):
    """The exponential of a normal vector.

    Parameters
    ----------
    mean, cov : array_like
        Those of the logarithms, as in ``Normal``.

    Raises
    ------
    InputError
        As ``Normal`` does.

    Examples
    --------
    >>> bool(jk.LogNormal(0, 1).sample(100).min() > 0)
    True
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        super().__init__(mean, cov, None, True, "LogNormal")


class StudentT(_Elliptical):
    """The multivariate t distribution.

    Parameters
    ----------
    mean, cov : array_like
        As in ``Normal``. SciPy's shape matrix is ``cov * (df - 2) / df``.
    df : float
        The degrees of freedom, above 2.
    log : bool
        Whether this is the law of the scenario's logarithm.

    Raises
    ------
    InputError
        As ``Normal`` does, or if ``df`` is 2 or less.

    Examples
    --------
    >>> round(float(jk.StudentT(0, 4, df=8).sample(4096, sampler="sobol").std()), 1)
    2.0
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, df: float, *, log: bool = False) -> None:
        super().__init__(mean, cov, _checks.number("df", df, above=2), bool(log), "StudentT")

    df = Shown[float]()


def _table(name: str, rows: ArrayLike, weights: ArrayLike | None, words: tuple[str, str]) -> laws.Table:
    """``words`` are the names of the two arguments."""
    table, given = _checks.finite_array(words[0], rows, 1, 2), None
    if weights is not None:
        weights = _labels.aligned(words[1], weights, _labels.first_labels((rows, 0), (weights, 0)))
        given = _checks.finite_array(words[1], weights, 1)
        if len(given) != len(table):
            raise InputError(f"There are {len(table)} {words[0]} but {len(given)} {words[1]}.")
        if given.min() < 0 or given.max() == 0:
            raise InputError(f"{words[1]} must not be negative or all zero; the least is {given.min():g}.")
    # Single values are put in order, so that stratified and antithetic uniforms stratify them.
    in_order = name == "Discrete" and table.size == len(table)
    law = laws.Table(name, table.reshape(len(table), -1), given, in_order)
    law.labels = _labels.named_labels(rows, 1)
    return law


class Empirical(Distribution[laws.Table]):
    """Rows of a table, drawn with replacement.

    Parameters
    ----------
    rows : array_like of shape (count,) or (count, dim)
        A DataFrame's columns name the coordinates.
    weights : array_like of shape (count,), optional
        Rows are drawn in proportion to these. A Series is matched to the rows' index.

    Raises
    ------
    InputError
        If a number is missing, or a weight is negative.

    Examples
    --------
    >>> jk.Empirical([[1, 2], [3, 4]], weights=[0, 5]).sample(1)
    array([[3., 4.]])
    """

    def __init__(self, rows: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__(_table("Empirical", rows, weights, ("rows", "weights")))

    rows = Shown[ScenarioRows]()
    weights = Shown[Floats]()


class Discrete(Empirical):
    """Finitely many outcomes with their probabilities.

    Parameters
    ----------
    values : array_like of shape (count,) or (count, dim)
        Numbers, or one vector a row.
    probabilities : array_like of shape (count,)
        They sum to 1. Procedures allow for an outcome that is too rare for their sample.

    Raises
    ------
    InputError
        If the probabilities are negative or do not sum to 1.

    Examples
    --------
    >>> float(jk.Discrete([0, 10], [0.75, 0.25]).sample(4, sampler="lhs").mean())
    2.5
    """

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        listed = _labels.aligned("probabilities", probabilities, None)
        mass = _checks.finite_array("probabilities", listed, 1).sum()
        Distribution.__init__(self, _table("Discrete", values, probabilities, ("values", "probabilities")))
        if abs(mass - 1) > 1e-6:
            raise InputError(f"probabilities sum to {mass:.7g}, not 1. For relative weights use jk.Empirical.")


class Independent(Distribution[laws.Joined]):
    """Independent distributions side by side: a scenario is their scenarios, joined end to end.

    Parameters
    ----------
    *parts : distributions
        One or more, which may be frozen SciPy laws.

    Raises
    ------
    InputError
        If a part is no distribution.

    Examples
    --------
    >>> jk.Independent(jk.Normal([0, 0], np.eye(2)), jk.Discrete([0, 1], [0.9, 0.1])).dim
    3
    """

    def __init__(self, *parts: DistributionLike) -> None:
        if not parts:
            raise InputError("Independent needs at least one distribution.")
        super().__init__(laws.Joined([law_of("Each part of Independent", part) for part in parts]))
        self.parts = parts


class FromUniform(Distribution[Law]):
    """Any law, as a function of independent uniforms.

    Parameters
    ----------
    transform : callable
        A JAX function from a vector of uniforms to one scenario, whose length becomes the distribution's ``dim``.
    dim : int
        The number of uniforms.

    Raises
    ------
    InputError
        If JAX cannot trace the function.

    Examples
    --------
    >>> exponential = jk.FromUniform(lambda u: -jnp.log(u), 1)
    >>> round(float(exponential.sample(4096, sampler="lhs").mean()), 2)
    1.0
    """

    def __init__(self, transform: Callable[[Array], Array], dim: int) -> None:
        from jkengine.compute.user_function import UserFunction

        inputs = _checks.integer("dim", dim, 1, _limits.MAX_UNIFORMS)
        try:
            function = UserFunction(transform, np.full(inputs, 0.5))
        except Exception as error:
            raise InputError(
                f"transform must be a JAX function of one vector of {inputs} uniforms (use jax.numpy and "
                f"jax.scipy, not NumPy or SciPy). It raised {type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error
        applied = transforms.Applied(function.pytree, np.zeros(inputs, np.int8))
        super().__init__(Law("FromUniform", math.prod(function.shape), applied))


class Simulator(Distribution[Law]):
    """Any law that NumPy code can draw from, such as a GARCH path. It allows only the sampler 'iid'.

    Parameters
    ----------
    sample : callable
        ``sample(rng, n)`` gives n independent scenarios, as an array of shape (n, dim). It must draw from the
        generator alone, and may be called from several threads at once.
    dim : int
        The length of a scenario.

    Raises
    ------
    InputError
        If ``sample`` is no function, or gives another shape.

    Examples
    --------
    >>> walk = jk.Simulator(lambda rng, n: rng.standard_normal((n, 12)).cumsum(axis=1), 12)
    >>> round(jk.evaluate(lambda path: path[:, -1] ** 2, walk, tolerance=0.1).estimate)
    12
    """

    def __init__(self, sample: Sampler, dim: int) -> None:
        if not callable(sample):
            raise InputError(f"sample must be a function of a NumPy generator and a count, not {sample!r:.80}.")
        super().__init__(Simulated("Simulator", sample, _checks.integer("dim", dim, 1, _limits.MAX_UNIFORMS)))
        self._inner.pilot(Design(self.dim + 1 if self.dim <= 2 else 2))  # A slip in the shape shows at once.
