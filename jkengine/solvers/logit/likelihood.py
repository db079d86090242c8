"""The simulated log-likelihood, its correction, and each person's gradient."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import InitVar, dataclass
from typing import NamedTuple

import numpy as np

from jkengine._types import Floats, Ints
from jkengine.compute import simd
from jkengine.compute.threads import thread_count
from jkengine.sampling import host
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.logit.kernel import log_probabilities

_HALTON_SKIP = 100
_NUMBERS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Choices:
    differences: Floats
    """Each rejected alternative's variables less the chosen one's, divided by ``scales``."""
    scales: Floats
    first_row: Ints
    first_situation: Ints

    @property
    def people(self) -> int:
        return len(self.first_situation) - 1


def halton(first: int, count: int, dim: int) -> Floats:
    """Shape (dim, count): points ``first`` onwards. SciPy's would cost more to import than the fit takes."""
    primes = (p for p in itertools.count(2) if all(p % q for q in range(2, math.isqrt(p) + 1)))
    points = np.empty((dim, count))
    for row, base in zip(points, primes, strict=False):
        sequence, weight = np.zeros(1), 1 / base
        while len(sequence) < first + count:
            sequence = (sequence + weight * np.arange(min(base, -(-(first + count) // len(sequence))))[:, None]).ravel()
            weight /= base
        row[:] = sequence[first : first + count]
    return points


def normal_draws(people: int, dim: int, n: int, sampler: str, groups: int, seed: int) -> Floats:
    """Shape (people, dim, n). A person's draws come in ``groups`` independent randomisations."""
    stream, ids = Stream.of(seed, Purpose.LOGIT), replication_ids(np.arange(people))
    if sampler != "halton":
        return host.xp.normal_quantile(host.design_uniforms(stream, Design(n, groups, sampler), ids, dim))
    u = halton(_HALTON_SKIP, people * n, dim).reshape(dim, people, n).transpose(1, 0, 2)
    if groups > 1:
        u = (u + np.repeat(host.design_uniforms(stream, Design(groups), ids, dim), n // groups, axis=-1)) % 1.0
    return host.xp.normal_quantile(u.clip(2.0**-53, 1 - 2.0**-53))


def taylor_bias(shares: Floats) -> Floats:
    """−s²/(2R·P²), from each of R independent terms' share of their sum along the last axis."""
    count = shares.shape[-1]
    return -(count * (shares**2).sum(axis=-1) - 1) / (2 * max(count - 1, 1))


class Terms(NamedTuple):
    """One row a person."""

    values: Floats
    biases: Floats
    gradients: Floats
    """Of the value, less the bias if the likelihood is corrected."""


@dataclass(eq=False)
class Likelihood:
    """Parameters are the coefficients' locations and then the random ones' deviations, for scaled variables."""

    choices: Choices
    random: Ints
    lognormal: Ints
    draws: InitVar[Floats]
    groups: int
    correct: bool
    is_mirrored: bool = False
    """Whether the bias is estimated from the draws' mirror images."""

    def __post_init__(self, draws: Floats) -> None:
        choices = self.choices
        self.n, self.count = draws.shape[-1], choices.differences.shape[1]
        self._draws = np.pad(draws, ((0, 0), (0, 0), (0, simd.padded(self.n) - self.n)))
        step = max(1, min(_NUMBERS_AT_ONCE // (self.count * self.n), -(-choices.people // thread_count())))
        self.batches = [slice(start, min(start + step, choices.people)) for start in range(0, choices.people, step)]
        self._most_rivals = int(np.diff(choices.first_row).max())

    def logs(self, theta: Floats, people: slice, side: float = 1.0) -> tuple[Floats, Floats]:
        """Each draw's log-probability, and its gradient in the locations. Side −1 mirrors the draws."""
        draws, choices = self._draws[people], self.choices
        betas = np.empty((len(draws), self.count, draws.shape[-1]))
        betas[:] = theta[: self.count, None]
        betas[:, self.random] += side * theta[self.count :, None] * draws
        betas[:, self.lognormal] = np.exp(betas[:, self.lognormal].clip(max=100))
        logs, scores = np.empty((len(draws), draws.shape[-1])), np.empty_like(betas)
        situations = choices.first_situation[people.start : people.stop + 1]
        scratch = np.empty(simd.LANES * self._most_rivals)
        log_probabilities(choices.differences, choices.first_row, situations, betas, logs, scores, scratch)
        scores[:, self.lognormal] *= betas[:, self.lognormal]
        return logs[:, : self.n], scores[..., : self.n]

    def _on_side(self, theta: Floats, people: slice, side: float, has_value: bool, has_correction: bool) -> Terms:
        """The gradients are of the value, of minus the bias, or of both."""
        logs, scores = self.logs(theta, people, side)
        top = logs.max(axis=1, keepdims=True)
        shares = np.exp(logs - top)
        total = shares.sum(axis=1, keepdims=True)
        shares /= total
        by_group = shares.reshape(len(shares), self.groups, -1).sum(axis=-1)
        if has_correction:
            tilt = self.groups / (self.groups - 1) * (by_group - (by_group**2).sum(axis=1, keepdims=True))
            shares *= has_value + np.repeat(tilt, self.n // self.groups, axis=1)
        spreads = np.einsum("pkr,pkr,pr->pk", scores[:, self.random], self._draws[people, :, : self.n], shares)
        gradients = np.hstack([np.einsum("pkr,pr->pk", scores, shares), side * spreads])
        return Terms((top + np.log(total / self.n))[:, 0], taylor_bias(by_group), gradients)

    def _batch(self, theta: Floats, people: slice) -> Terms:
        own = self._on_side(theta, people, 1.0, True, self.correct and self.groups > 1 and not self.is_mirrored)
        if not self.is_mirrored:
            return own
        mirrored = self._on_side(theta, people, -1.0, False, True)
        return Terms(own.values, mirrored.biases, own.gradients + self.correct * mirrored.gradients)

    def __call__(self, theta: Floats) -> Terms:
        with ThreadPoolExecutor(thread_count()) as pool:
            parts = pool.map(lambda people: self._batch(theta, people), self.batches)
            return Terms(*map(np.concatenate, zip(*parts, strict=True)))

    def misfit(self, theta: Floats, weights: Floats) -> tuple[float, Floats]:
        """What fitting minimises, and its gradient."""
        terms = self(theta)
        return -float(weights @ (terms.values - self.correct * terms.biases)), -(weights @ terms.gradients)
