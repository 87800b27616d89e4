"""Elementary functions in lanes: a reduction of the range, then a Taylor series to the lanes' precision."""

import math

import numpy as np

from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, by_precision, convert, fma, full, nearest_integer, reinterpret, where

EXP = np.array([1 / math.factorial(k) for k in range(14)])
COSH = np.array([1 / math.factorial(2 * k) for k in range(12)])  # cosh √z
SINHC = np.array([1 / math.factorial(2 * k + 1) for k in range(12)])  # sinh √z / √z
ATANHC = np.array([1 / (2 * k + 1) for k in range(21)])  # atanh √z / √z
SINHC_SLOPE, ATANHC_SLOPE = np.polynomial.polynomial.polyder(SINHC), np.polynomial.polynomial.polyder(ATANHC)

# What rounding to single and to double precision leaves out of each constant.
_HALF_PI_REST = math.pi / 2 - float(np.float32(math.pi / 2)), 6.123233995736766e-17
_LN2 = math.log(2)
_LN2_REST = _LN2 - float(np.float32(_LN2)), 2.3190468138462996e-17
_ROOT_HALF = math.sqrt(0.5)


@inline
def series(x: Lanes, coefficients: np.ndarray, single_terms: int, double_terms: int) -> Lanes:
    terms = by_precision(x, single_terms, double_terms)
    total = full(x, coefficients[terms - 1])
    for k in range(2, terms + 1):
        total = total * x + coefficients[terms - k]
    return total


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """NaN where `a` is."""
    return where(a < b, b, a)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """NaN where `a` is."""
    return where(a > b, b, a)


@inline
def binary_scale(x: Lanes) -> tuple[Lanes, Lanes]:
    """The power of two at or below x ≥ 0, and its reciprocal, both normal. Scaling by them is exact and cheap."""
    digits, smallest = by_precision(x, 23, 52), by_precision(x, 2.0**-126, 2.0**-1022)
    bits = (reinterpret(minimum(maximum(x, smallest), 1 / smallest)) >> digits) << digits
    return reinterpret(bits), reinterpret((reinterpret(full(x, 1)) << 1) - bits)


@inline
def rough_geometric_mean(a: Lanes, b: Lanes) -> Lanes:
    """Of a, b ≥ 0, to within 7% if they are normal: a float's bits are nearly its logarithm."""
    return where(minimum(a, b) > 0, reinterpret((reinterpret(a) + reinterpret(b)) >> 1), 0)


@inline
def _cos_sin_after(quarter_turns: Lanes, rest: Lanes) -> tuple[Lanes, Lanes]:
    z = -(rest * rest)
    cos, sin = series(z, COSH, 6, 9), rest * series(z, SINHC, 5, 9)
    # Adding 1.5·2^p leaves a whole number in the low bits.
    turns = reinterpret(quarter_turns + by_precision(rest, 1.5 * 2.0**23, 1.5 * 2.0**52))
    even = (turns & 1) == 0
    cos, sin = where(even, cos, -sin), where(even, sin, cos)
    ahead = (turns & 2) == 0
    return where(ahead, cos, -cos), where(ahead, sin, -sin)


@inline
def cos_sin(x: Lanes) -> tuple[Lanes, Lanes]:
    k = nearest_integer(x * (2 / math.pi))
    rest = fma(k, -by_precision(x, _HALF_PI_REST[0], _HALF_PI_REST[1]), fma(k, -math.pi / 2, x))
    # Where x no longer resolves a turn, the result must still lie on the circle.
    return _cos_sin_after(k, minimum(maximum(rest, -0.9), 0.9))


@inline
def cos_sin_of_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
    """cos and sin of 2π·turns."""
    k = nearest_integer(4 * turns)
    return _cos_sin_after(k, (4 * turns - k) * (math.pi / 2))


@inline
def log_of_normal(x: Lanes) -> Lanes:
    """The logarithm of a positive number that is neither subnormal nor infinite."""
    digits, bias = by_precision(x, 23, 52), by_precision(x, 127, 1023)
    # Split off the power of two that leaves a factor between √½ and √2.
    exponent = ((reinterpret(x) + (reinterpret(full(x, 1)) - reinterpret(full(x, _ROOT_HALF)))) >> digits) - bias
    factor = reinterpret(reinterpret(x) - (exponent << digits))
    s = (factor - 1) / (factor + 1)
    return convert(exponent, x) * _LN2 + 2 * s * series(s * s, ATANHC, 5, 11)


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of x ≥ 0."""
    subnormal = x < by_precision(x, 2.0**-126, 2.0**-1022)
    result = log_of_normal(where(subnormal, x * 2.0**60, x)) - where(subnormal, full(x, 60 * _LN2), 0)
    return where(x == 0, -math.inf, where(x < math.inf, result, x))


@inline
def exp(x: Lanes) -> Lanes:
    digits, bias = by_precision(x, 23, 52), by_precision(x, 127, 1023)
    x = minimum(maximum(x, -1.3 * bias), 1.3 * bias)
    k = nearest_integer(x * (1 / _LN2))
    rest = fma(k, -by_precision(x, _LN2_REST[0], _LN2_REST[1]), fma(k, -_LN2, x))
    # 2^k comes in two factors, so that the result can be subnormal or infinite.
    low = nearest_integer(0.5 * k)
    first = reinterpret((convert(low, reinterpret(x)) + bias) << digits)
    second = reinterpret((convert(k - low, reinterpret(x)) + bias) << digits)
    return series(rest, EXP, 8, 14) * first * second


@inline
def atan2(y: Lanes, x: Lanes) -> Lanes:
    """The angle in (-π, π]: the sign of a zero does not count."""
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    wide = low > (math.sqrt(2) - 1) * high
    t = where(wide, 0.5 * low - 0.5 * high, low) / where(wide, 0.5 * low + 0.5 * high, where(high == 0, 1, high))
    angle = t * series(-(t * t), ATANHC, 9, 21) + where(wide, full(x, math.pi / 4), 0)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, -angle, angle)
