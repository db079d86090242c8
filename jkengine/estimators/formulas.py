"""The estimators. Each is T̄ − h·D̄; equation numbers are those of Partani (2007)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Bools, Floats, Namespace
from jkengine.estimators.moments import Moments
from jkengine.estimators.shape import student


class Correction(NamedTuple):
    """What is subtracted from T̄, with its derivatives in T̄, D̄ and Ē = Q̄ − T̄."""

    amount: Floats
    by_t: Floats | float = 0.0
    by_d: Floats | float = 0.0
    by_e: Floats | float = 0.0
    second_order: Floats | float = 0.0
    fell_back: Bools | np.bool_ | bool = False
    why: str = ""


class Rule(NamedTuple):
    """What the layers see of an estimator."""

    name: str
    correction: Callable[[Moments, float], Correction]
    """Of the levels' moments and the confidence."""
    depth: int = 3
    """How many of T, H and Q it needs."""
    needs_covariance: bool = False
    """Whether its estimate needs two replications or more."""


class Estimator:
    """A frozen dataclass of parameters, and the front of a ``Rule``."""

    @property
    def _inner(self) -> Rule:
        raise NotImplementedError

    def __str__(self) -> str:
        """The form that the command line and a sweep's spec take."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        shown = [
            f"{name}={'true' if value is True else format(value, '.12g')}"
            for name, value in values.items()
            if value is not None and value is not False
        ]
        return self._inner.name + (":" + ",".join(shown) if shown else "")


def generalized_jackknife(moments: Moments, q: Floats | float) -> Correction:
    """h = 1/(k^q − 1), which is (2.3) for k = 2."""
    with np.errstate(over="ignore"):
        h = 1 / moments.xp.expm1(q * math.log(moments.k))
    return Correction(h * moments.d, by_d=h)


@dataclass(frozen=True)
class Naive(Estimator):
    """T̄, the multiple replications procedure of Mak, Morton and Wood (1999). Its bound is the proven one.

    Examples
    --------
    >>> jk.estimate([[9, 5, 3], [7, 3, 1]], jk.Naive(), k=2).estimate
    2.0
    """

    @property
    def _inner(self) -> Rule:
        return Rule("naive", self._correction, depth=1)

    def _correction(self, moments: Moments, confidence: float) -> Correction:
        return Correction(moments.xp.zeros_like(moments.t))


@dataclass(frozen=True)
class Jackknife(Estimator):
    """T̄ − (H̄ − T̄)/(k^q − 1), which removes a bias of order n^−q. Partani (2007), (2.3).

    Parameters
    ----------
    q : float
        The order of the bias that is removed. A larger one corrects less.

    Raises
    ------
    InputError
        If ``q`` is not positive.

    Examples
    --------
    >>> jk.estimate([[9, 5, 3], [7, 3, 1]], jk.Jackknife(q=1), k=2).estimate
    0.0
    """

    q: float = 1

    @property
    def _inner(self) -> Rule:
        return Rule("jackknife", self._correction, depth=2)

    def __post_init__(self) -> None:
        _checks.number("q", self.q, above=0)

    def _correction(self, moments: Moments, confidence: float) -> Correction:
        return generalized_jackknife(moments, self.q)


@dataclass(frozen=True)
class DeleteOne(Estimator):
    """(n^q T̄ − (n − 1)^q L̄)/(n^q − (n − 1)^q), with L the mean of n leave-one-out solves. Partani (2007), (2.2).

    Parameters
    ----------
    q : float
        The order of the bias that is removed. A larger one corrects less.

    Raises
    ------
    InputError
        If ``q`` is not positive.

    Examples
    --------
    >>> round(jk.jackknife(lambda y: y.var(), [1.0, 2.0, 6.0], estimator=jk.DeleteOne()).estimate, 9)
    7.0
    """

    q: float = 1

    @property
    def _inner(self) -> Rule:
        return Rule("delete-one", self._correction, depth=2)

    def __post_init__(self) -> None:
        _checks.number("q", self.q, above=0)

    def _correction(self, moments: Moments, confidence: float) -> Correction:
        return generalized_jackknife(moments, self.q)


@dataclass(frozen=True)
class EstimatedOrder(Estimator):
    """The jackknife with q = max(p̂, ½) + t(m − 1, 1 − beta)·s_p. Partani (2007), (2.9).

    The standard error holds q fixed.

    Parameters
    ----------
    beta : float, optional
        A tail probability, by default (1 − confidence)/2.

    Raises
    ------
    InputError
        If ``beta`` is not in (0, ½].

    Examples
    --------
    >>> round(jk.estimate([[9, 5, 3], [7, 3, 1]], jk.EstimatedOrder(), k=2).estimate, 9) + 0
    0.0
    """

    beta: float | None = None

    @property
    def _inner(self) -> Rule:
        return Rule("estimated-order", self._correction, needs_covariance=True)

    def __post_init__(self) -> None:
        if self.beta is not None and _checks.probability("beta", self.beta) > 0.5:
            raise InputError(
                f"beta is a tail probability of at most 0.5, not {self.beta}. The 2006 paper's beta is one minus "
                f"it: use beta={1 - self.beta:.6g}."
            )

    def _correction(self, moments: Moments, confidence: float) -> Correction:
        beta = (1 - confidence) / 2 if self.beta is None else self.beta
        order, spread = moments.order()
        xp = moments.xp
        q = xp.maximum(order, 0.5) + student(1 - beta, moments.m - 1) * spread
        why = "The bias order is undefined, because the mean of Q - H or of H - T is not positive"
        return generalized_jackknife(moments, xp.where(xp.isnan(q), np.inf, q))._replace(fell_back=xp.isnan(q), why=why)


def _useful_terms(s: Floats) -> float:
    """Terms past e^−80 of the first change nothing, and past e^800 overflow anyway."""
    rate = np.log(np.maximum(s, 1e-300))
    return float(3 + np.max(np.where(rate < 0, 80, 800) / np.abs(rate)))


def multiplier(family: int, gamma: float, r: Floats, xp: Namespace = np) -> tuple[Floats, ...]:
    """h(r) of (3.8), (4.1) or (4.2) and its first two derivatives; not finite where the series diverges."""
    scale = 2.0 if family == 3 else 1.0
    s = scale * xp.asarray(r)
    with np.errstate(all="ignore"):
        if math.isinf(gamma):
            pole = 1 / xp.where(s < 1, 1 - s, 0.0)
            series = (
                [s * pole**2, (1 + s) * pole**3, (4 + 2 * s) * pole**4]
                if family == 2
                else [s * pole, pole**2, 2 * pole**3]
            )
        else:
            terms = int(min(gamma, _useful_terms(s) if xp is np else math.inf))
            coefficients = np.arange(terms + 1.0) if family == 2 else np.minimum(np.arange(terms + 1.0), 1)
            series = [
                xp.polyval(polynomial.polyder(coefficients, order)[::-1].astype(s.dtype), s) for order in range(3)
            ]
        return series[0] / scale, series[1], series[2] * scale


@dataclass(frozen=True)
class Adaptive(Estimator):
    """T̄ − h(r)·(H̄ − T̄) with r = (H̄ − T̄)/(Q̄ − T̄). Partani (2007), (3.8), (4.1) and (4.2).

    Summed over j = 1..gamma, h is Σ r^j in family 1, Σ j·r^j in family 2 and ½ Σ (2r)^j in family 3.
    A higher family or gamma removes more bias and risks more.

    Parameters
    ----------
    family : {1, 2, 3}
        The series.
    gamma : int or inf
        Its number of terms.
    correct : bool
        Whether to subtract the second-order term (3.12) too.

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> round(jk.estimate([[9, 5, 3], [7, 3, 1]], jk.Adaptive(), k=2).estimate, 4)
    1.3333
    """

    family: int = 1
    gamma: float = 1
    correct: bool = False

    @property
    def _inner(self) -> Rule:
        return Rule("adaptive", self._correction, needs_covariance=bool(self.correct))

    def __post_init__(self) -> None:
        if isinstance(self.family, bool) or self.family not in (1, 2, 3):
            raise InputError(f"family must be 1, 2 or 3, not {self.family!r}.")
        if self.gamma != math.inf:
            _checks.integer("gamma", self.gamma, 1)
        if not isinstance(self.correct, bool | np.bool_):
            raise InputError(f"correct must be True or False, not {self.correct!r}.")

    def _correction(self, moments: Moments, confidence: float) -> Correction:
        r, xp = moments.r, moments.xp
        series = multiplier(self.family, self.gamma, r, xp)
        diverges = ~(xp.abs(xp.stack(series)) < min(1e100, float(np.finfo(r.dtype).max) ** 0.4)).all(axis=0)
        h, slope, bend = (xp.where(diverges, 0.0, term) for term in series)
        # Where r was clipped, it does not move with the levels.
        slope, bend = (xp.where((r > 0) & (moments.d <= moments.e), term, 0.0) for term in (slope, bend))
        # h(D/E)·D is homogeneous, so its Hessian has rank one, along (1, −r).
        second_order = -(slope + r * bend / 2) * moments.stderr(0, 1, -r) ** 2 / xp.where(r > 0, moments.e, 1.0)
        return Correction(
            amount=h * moments.d + (second_order if self.correct else 0.0),
            by_d=h + r * slope,
            by_e=-r * r * slope,
            second_order=second_order,
            fell_back=diverges,
            why=f"The series of family {self.family} diverges, because r >= {0.5 if self.family == 3 else 1}",
        )
