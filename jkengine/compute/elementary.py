"""Branch-free float64 log, exp and normal quantile.

The C library's versions are scalar calls that stop a loop from being vectorised. These use
arithmetic and bit operations alone. ``xp`` is NumPy, JAX or the SIMD namespace.
"""

import math
from collections.abc import Sequence

import numpy as np

from jkengine._types import Array, Namespace

_LN2_HIGH = 0.693147180369123816490  # Its low bits are zero, so multiples of it are exact.
_LN2_LOW = 1.90821492927058770002e-10
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_ROUNDER = 1.5 * 2.0**52
_ATANH_SERIES = tuple(2 / (2 * j + 1) for j in range(10))
_EXPM1_SERIES = tuple(1 / math.factorial(j) for j in range(1, 14))

# A least-squares rational fit of Φ⁻¹(u) / (2u − 1) in t = √(4 − log(4u(1 − u))) − 2, for all
# of 2⁻⁵³ ≤ u ≤ 1 − 2⁻⁵³. Its relative error is below 1e-13.
_QUANTILE_NUMERATOR = (
    1.2533141373155026, 0.9724181816436204, 1.2993643776812318, 1.0126280045423537,
    0.675760164953716, 0.43379185621943966, 0.20592111895709397, 0.10724838628545175,
    0.04081581212969451, 0.01719121459215197, 0.005561576175123016, 0.0007568792014132034,
    0.0008668491298041418,
)  # fmt: skip
_QUANTILE_DENOMINATOR = (
    1.0, -0.27132009741736035, 0.8505565382253271, 0.1092406533542664,
    0.15771792222981318, 0.1582673218199233, -0.004795688877003272, 0.04502122287661978,
    -0.0023873170982740563, 0.006327172122677357, -0.0006058721548198889, 0.0006095488565125103,
    7.197828218902382e-08,
)  # fmt: skip
# The same in 4u(1 − u) itself, where that is above CENTRAL: 98.4% of draws, which then need no log or root.
CENTRAL = 1 / 32
_CENTRAL_NUMERATOR = (
    3.7458002303986393, 2246.570310899372, 275060.85161322204, 11276392.970946658, 186475238.28466785,
    1344823037.4182894, 4303635359.66841, 5901229022.013582, 3120242593.1733313, 494735396.1187111,
    10601712.410254212,
)  # fmt: skip
_CENTRAL_DENOMINATOR = (
    1.0, 715.7762016424315, 100046.57487276806, 4643665.123920913, 87347194.33709943, 726548969.3752383,
    2747750583.061907, 4635508264.403158, 3236359983.807219, 785529485.8627129, 42326668.17703259,
)  # fmt: skip


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Σ c_j x^j, as two Horner chains in x² that the processor overlaps."""
    square = x * x

    def horner(terms: Sequence[float]) -> Array:
        total: Array = terms[-1]
        for term in terms[-2::-1]:
            total = total * square + term
        return total

    return horner(coefficients[1::2]) * x + horner(coefficients[::2])


def log(x: Array, xp: Namespace) -> Array:
    """The logarithm of a positive normal number; other input gives an arbitrary value."""
    shifted = x.view(np.uint64) + (_ONE_BITS - _SQRT_HALF_BITS)
    exponent = ((shifted >> 52) | 0x4330000000000000).view(np.float64) - (2.0**52 + 1023)
    mantissa = ((shifted & 0x000FFFFFFFFFFFFF) + _SQRT_HALF_BITS).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + ratio * polynomial(ratio * ratio, _ATANH_SERIES)


def exp_and_expm1(x: Array, xp: Namespace) -> tuple[Array, Array]:
    """exp(x) and exp(x) − 1, each to full relative precision, with x clipped to ±700."""
    x = xp.minimum(xp.maximum(x, -700.0), 700.0)
    exponent = xp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    power = (((exponent + _ROUNDER).view(np.uint64) << 52) + _ONE_BITS).view(np.float64)
    growth = power * (rest * polynomial(rest, _EXPM1_SERIES))
    return growth + power, growth + (power - 1.0)


def normal_quantile(u: Array, xp: Namespace, dtype: type = np.float64) -> Array:
    """Φ⁻¹(u). ``u`` is float64 whatever ``dtype``, so both tails keep their precision."""
    centred, product = (2.0 * u - 1.0).astype(dtype), (4.0 * u * (1.0 - u)).astype(dtype)
    t = xp.sqrt(4.0 - xp.log(product)) - 2.0
    return centred * polynomial(t, _QUANTILE_NUMERATOR) / polynomial(t, _QUANTILE_DENOMINATOR)


def central_quantile(u: Array) -> Array:
    product = 4.0 * u * (1.0 - u)
    return (2.0 * u - 1.0) * polynomial(product, _CENTRAL_NUMERATOR) / polynomial(product, _CENTRAL_DENOMINATOR)
