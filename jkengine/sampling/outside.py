"""Laws that other code draws: a NumPy generator's, or SciPy's. No kernel can run that code, so the host draws them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Array, Floats, Namespace
from jkengine.compute.plain_function import call_named
from jkengine.sampling.generated import IGNORES_GENERATOR, Sampler
from jkengine.sampling.laws import Elliptical, Law, Table
from jkengine.sampling.slow_quantiles import TabledQuantiles, searches_for_quantiles

_MOST_LISTED = 10_000


class _Seeded:
    """A transform that uses a sample's first two uniforms to seed a generator, which draws the whole sample.

    So it joins with other laws as any transform does, and a seed fixes its scenarios however the work is divided.
    """

    width = 2

    def __init__(self, sample: Sampler, dim: int) -> None:
        self._sample, self._dim, self.ignores_generator = sample, dim, False

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Floats:
        n = u.shape[-1]
        out = np.empty((*u.shape[:-2], self._dim, n))
        for place in np.ndindex(u.shape[:-2]):
            key = (u[place][:, 0] * 2.0**53).astype(np.uint64)
            generator, untouched = (np.random.Generator(np.random.Philox(key=key)) for _ in range(2))
            rows = _checks.floats("The result of sample", call_named("sample", self._sample, generator, n))
            if rows.shape != (n, self._dim) and not (self._dim == 1 and rows.shape == (n,)):
                raise InputError(
                    f"sample(rng, {n}) must return an array of shape ({n}, {self._dim}), not {rows.shape}."
                )
            self.ignores_generator |= generator.random() == untouched.random()
            out[place] = rows.reshape(n, self._dim).T
        return out


class Simulated(Law):
    transform: _Seeded
    is_on_host = is_only_iid = True

    def __init__(self, name: str, sample: Sampler, dim: int) -> None:
        super().__init__(name, dim, _Seeded(sample, dim))

    @property
    def doubts(self) -> tuple[str, ...]:
        return (IGNORES_GENERATOR,) if self.transform.ignores_generator else ()


class _Quantiles:
    """Independent coordinates, one for each entry of the law's parameters."""

    def __init__(self, quantile: Callable[[Floats], Floats], width: int) -> None:
        self._quantile, self.width = quantile, width

    def __call__(self, u: Array, xp: Namespace, dtype: type) -> Floats:
        return np.swapaxes(np.asarray(self._quantile(np.swapaxes(u, -1, -2)), float), -1, -2)


class _ByQuantiles(Law):
    is_on_host = True

    def __init__(self, name: str, frozen: Any, quantile: Callable[[Floats], Floats], dim: int) -> None:
        super().__init__(name, dim, _Quantiles(quantile, dim))
        self._frozen = frozen

    def expectation(self) -> Floats:
        return np.broadcast_to(np.asarray(self._frozen.mean(), float), self.dim)


class _KnownByDraws(Table):
    """Stored sweeps know SciPy's newer discrete laws by their draws, and not by their table."""

    identity = Law.identity


class _Variates:
    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen

    def __call__(self, rng: np.random.Generator, n: int) -> Floats:
        """A matrix is flattened by rows. Several parts, as of ``normal_inverse_gamma``, stand side by side."""
        drawn = self._frozen.rvs(size=n, random_state=rng)
        parts = [np.asarray(part) for part in (drawn if isinstance(drawn, tuple) else [drawn])]
        if any(np.iscomplexobj(part) for part in parts):
            raise ValueError("its draws are complex numbers")
        if n > 1 and any(part.shape[:1] != (n,) for part in parts):
            raise ValueError("its draws do not come one to a row")
        return np.hstack([part.reshape(n, -1) for part in parts])

    def trial(self) -> Floats:
        """One draw. At a single size, an axis of the parameters could pass for that of the draws."""
        self(np.random.default_rng(0), 3)
        return self(np.random.default_rng(0), 2)[0, :]


def scipy_law(name: str, frozen: Any) -> Law | None:
    """The law of the argument ``name`` if it is one of SciPy's. Where we have the same law, it is ours."""
    quantile = getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)
    if isinstance(frozen, type) or not (quantile or hasattr(frozen, "rvs")):
        return None
    family = getattr(getattr(frozen, "dist", None), "name", type(frozen).__name__.removesuffix("_frozen"))
    try:
        with np.errstate(all="ignore"):
            trial = np.asarray(quantile(0.5) if quantile else _Variates(frozen).trial(), float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a SciPy law with its parameters, such as scipy.stats.gamma(2), but {family} cannot be "
            f"drawn: {error}. For other laws, use jk.Simulator."
        ) from None
    if trial.ndim > 1 or not np.isfinite(trial).all():
        raise InputError(f"{name} is a SciPy law whose parameters are not valid, or not numbers or vectors.")
    if family == "multivariate_normal":
        return Elliptical("Normal", np.array(frozen.mean, float), np.array(frozen.cov, float))
    if family == "norm":
        return Elliptical("Normal", np.atleast_1d(trial), np.diag(np.broadcast_to(frozen.var(), trial.size)))
    if quantile is None:
        return Simulated(family, _Variates(frozen), trial.size)
    quantile = TabledQuantiles(frozen, trial.size) if searches_for_quantiles(frozen) else quantile
    return _listed(frozen, trial) or _ByQuantiles(family, frozen, quantile, trial.size)


def _listed(frozen: Any, median: Floats) -> Table | None:
    """A discrete law with few outcomes, which ``exact`` can then sum over, and whose rare ones are allowed for."""
    if hasattr(frozen, "xk"):
        return Table("Discrete", np.array(frozen.xk, float)[:, None], np.array(frozen.pk, float), in_order=True)
    if median.ndim or not hasattr(getattr(frozen, "dist", frozen), "pmf"):
        return None
    least, greatest = map(float, frozen.support())
    if not greatest - least < _MOST_LISTED:
        return None
    values: Floats = least + np.arange(math.floor(greatest - least) + 1, dtype=np.float64)
    chances = frozen.pmf(values)
    if not math.isclose(chances.sum(), 1):
        return None
    kind, name = (Table, "Discrete") if hasattr(frozen, "dist") else (_KnownByDraws, type(frozen).__name__)
    return kind(name, values[:, None], chances, in_order=True)
