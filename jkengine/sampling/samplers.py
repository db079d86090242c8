"""Samplers: how the uniforms of one replication are laid out.

Each block of a replication is its own independent, randomised design, so that every block and
every union of blocks gives an unbiased mean. Arrays have shape (..., width, blocks, size).
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Array, Floats, Namespace

Draw: TypeAlias = Callable[[int, int], Array]
"""``draw(lane, size)`` gives independent uniforms, ``size`` for each block and coordinate."""

_LANES = 15
"""The stream keeps the last of its 16 for other uses."""
_EDGE = 2.0**-53
_SOBOL_DIMENSIONS = 21201
_LATTICE_CANDIDATES = 48


def iid(draw: Draw, size: int, points: Array, xp: Namespace) -> Array:
    return draw(0, size)


def antithetic(draw: Draw, size: int, points: Array, xp: Namespace) -> Array:
    """Pairs u, 1 − u. In a block of odd size the last point has no partner."""
    half = draw(0, (size + 1) // 2)
    return xp.stack([half, 1.0 - half], axis=-1).reshape(*half.shape[:-1], -1)[..., :size]


def latin_hypercube(draw: Draw, size: int, points: Array, xp: Namespace) -> Array:
    return inside((xp.argsort(draw(1, size), axis=-1) + draw(0, size)) / size, xp)


def sobol(draw: Draw, size: int, points: Array, xp: Namespace) -> Array:
    """Sobol' points under a nested scramble. ``points`` holds their digits in reverse order.

    There, multiplying and adding carry only from coarse digits to fine ones, which keeps the net's
    strata, and the final uniform summand makes each point uniform.
    """
    words = (draw(1, 4) * 2.0**32).astype(np.uint64)
    scrambled = scramble(points[:, None, :], *(words[..., j : j + 1] for j in range(4)))
    return inside((scrambled + draw(0, size)) * 2.0**-32, xp)


def scramble(digits: Array, first: Array, second: Array, third: Array, fourth: Array) -> Array:
    """By four random words."""
    digits = digits * (first | 1) + second
    return _reverse_word((digits ^ (digits * (third << 1))) + fourth).astype(np.float64)


def lattice(draw: Draw, size: int, points: Array, xp: Namespace) -> Array:
    """A randomly shifted rank-1 lattice, folded by the tent map to suit integrands that are not periodic."""
    return folded(points[:, None, :] + draw(1, 1), xp)


def folded(shifted: Array, xp: Namespace) -> Array:
    centred = 2.0 * (shifted - xp.floor(shifted)) - 1.0
    return inside(1.0 - xp.maximum(centred, 0.0 - centred), xp)


def inside(u: Array, xp: Namespace) -> Array:
    return xp.minimum(xp.maximum(u, _EDGE), 1.0 - _EDGE)


def _reverse_word(word: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return word


@functools.lru_cache(maxsize=8)
def _sobol_points(width: int, size: int) -> Array:
    from scipy.stats import qmc

    if width > _SOBOL_DIMENSIONS:
        raise InputError(f"sampler 'sobol' has {_SOBOL_DIMENSIONS} dimensions, but {width} are needed. Use 'lhs'.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # Any size is unbiased.
        points = qmc.Sobol(width, scramble=False, bits=32).random(size)
    return _reverse_word((points.T * 2.0**32).astype(np.uint64))


def _multiples(index: Array, unit: int) -> Array:
    """A mask is several times faster than a division."""
    size = len(index)
    return index * unit % size if size & (size - 1) else index * unit & (size - 1)


def _lattice_points(width: int, size: int) -> Floats:
    return np.outer(_lattice_generator(width, size), np.arange(size)) % size / size


@functools.lru_cache(maxsize=256)
def _lattice_generator(width: int, size: int) -> list[int]:
    """Chosen component by component, for the least P₂ error under weights 1/(j + 1)."""
    index = np.arange(size)
    units = index[(np.gcd(index, size) == 1) & (index <= max(1, size // 2))]
    bernoulli = 2 * math.pi**2 * ((index / size) ** 2 - index / size + 1 / 6)
    product, generator = np.ones(size), []
    for j in range(width):
        tried = units
        if len(units) > _LATTICE_CANDIDATES:
            golden = (np.arange(_LATTICE_CANDIDATES) + j * _LATTICE_CANDIDATES) * (math.sqrt(5) - 1) / 2 % 1
            tried = units[(golden * len(units)).astype(np.int64)]
        errors = np.array([product @ bernoulli[_multiples(index, unit)] for unit in tried])
        # The first of the near-ties, so that rounding cannot change the lattice between machines.
        best = tried[np.argmax(errors <= errors.min() + 1e-9 * np.abs(product).sum())]
        generator.append(int(best))
        product *= 1 + 0.3 / (j + 1) * bernoulli[_multiples(index, best)]
    return generator


SAMPLERS = {"iid": iid, "lhs": latin_hypercube, "antithetic": antithetic, "sobol": sobol, "lattice": lattice}
_POINTS: dict[str, Callable[[int, int], Array]] = {"sobol": _sobol_points, "lattice": _lattice_points}


@dataclass(frozen=True)
class Design:
    """n scenarios in equal blocks, each filled by the sampler."""

    n: int
    blocks: int = 1
    sampler: str = "iid"
    function: Callable[..., Array] = field(init=False, repr=False)
    """Kept, so that designs are equal, and share a compilation, only while the name means the same."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "function", SAMPLERS[_checks.choice("sampler", self.sampler, SAMPLERS)])

    def points(self, width: int) -> Array:
        """The fixed points that the sampler randomises, if it has any."""
        return _POINTS[self.sampler](width, self.n // self.blocks) if self.sampler in _POINTS else None

    def arrange(self, uniforms: Callable[[int, int], Array], points: Array, xp: Namespace) -> Array:
        """Shape (..., width, n), from ``uniforms(rows, lane)`` of shape (..., width, rows)."""

        def draw(lane: int, size: int) -> Array:
            if not 0 <= lane < _LANES:
                raise InputError(f"The sampler {self.sampler!r} draws from lane {lane}, but has 0 to {_LANES - 1}.")
            flat = uniforms(self.blocks * size, lane)
            return flat.reshape(*flat.shape[:-1], self.blocks, size)

        blocked = self.function(draw, self.n // self.blocks, points, xp)
        if blocked.shape[-2:] != (wanted := (self.blocks, self.n // self.blocks)):
            raise InputError(
                f"The sampler {self.sampler!r} must give a shape that ends in {wanted}, not {blocked.shape}."
            )
        return blocked.reshape(*blocked.shape[:-2], self.n)
