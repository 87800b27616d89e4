"""Real functions, right to rounding in both precisions: a reduction of the range, and then a Taylor series."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lgkernels.tracing.reals import (
    Number,
    Real,
    bits,
    by_precision,
    from_bits,
    nearest_integer,
    only_where,
    sqrt,
    where,
    with_slopes,
)

EXP = [1 / math.factorial(k) for k in range(24)]
COSH, SINHC = EXP[0::2], EXP[1::2]  # cosh √z, and sinh √z / √z
ATANHC = [1 / (2 * k + 1) for k in range(21)]  # atanh √z / √z
SINHC_SLOPE, ATANHC_SLOPE = (np.polynomial.polynomial.polyder(each).tolist() for each in (SINHC, ATANHC))


def series(z: Any, coefficients: Sequence[float], single_terms: int, double_terms: int) -> Any:
    """A power series of a real or complex number, with as many terms as the precision needs."""
    *lower, highest = coefficients[: by_precision(single_terms, double_terms)]
    total = highest * z + lower.pop()
    for coefficient in reversed(lower):
        total = total * z + coefficient
    return total


def tiny() -> float:
    """The smallest number with full precision and a finite reciprocal."""
    return by_precision(2.0**-126, 2.0**-1022)


def epsilon() -> float:
    """The gap between 1 and the next number."""
    return by_precision(2.0**-23, 2.0**-52)


def _digits_and_bias() -> tuple[int, int]:
    return by_precision((23, 127), (52, 1023))


def maximum(a: Real, b: Number) -> Real:
    """The larger of the two, or NaN where `a` is NaN."""
    return where(a < b, b, a)


def minimum(a: Real, b: Number) -> Real:
    return where(a > b, b, a)


def positive(x: Real) -> Real:
    """x ≥ 0, raised to where its reciprocal is finite."""
    return maximum(x, tiny())


def inverse_sqrt(x: Real) -> Real:
    value = 1 / sqrt(x)
    return with_slopes(value, (x, -0.5 * value * value * value))


def binary_scale(x: Real) -> tuple[Real, Real]:
    """The power of two at or below x ≥ 0, and its reciprocal, both normal. Scaling by them is exact and cheap."""
    digits, bias = _digits_and_bias()
    power = (bits(minimum(positive(x), 1 / tiny())) >> digits) << digits
    return from_bits(power), from_bits((2 * bias << digits) - power)


def rough_geometric_mean(a: Real, b: Real) -> Real:
    """√(ab) for a, b ≥ 0, to within 7% if they are normal. A float's bits are nearly its logarithm."""
    return where(minimum(a, b) > 0, from_bits((bits(a) + bits(b)) >> 1), 0)


def _low_bits(whole: Real) -> Real:
    """Turn a small whole float into an integer whose low bits are that number."""
    return bits(whole + by_precision(1.5 * 2.0**23, 1.5 * 2.0**52))


def cos_sin_after(quarter_turns: Real, rest: Real) -> tuple[Real, Real]:
    """The cosine and sine of so many right angles plus `rest`, which is at most half of one."""
    z, turns = -(rest * rest), _low_bits(quarter_turns)
    cos, sin = series(z, COSH, 6, 9), rest * series(z, SINHC, 5, 9)
    even, ahead = (turns & 1).equals(0), (turns & 2).equals(0)
    cos, sin = where(even, cos, -sin), where(even, sin, cos)
    return where(ahead, cos, -cos), where(ahead, sin, -sin)


def cos_sin_of_turns(turns: Real) -> tuple[Real, Real]:
    """The cosine and sine of 2π·turns."""
    quarters = nearest_integer(4 * turns)
    return cos_sin_after(quarters, (4 * turns - quarters) * (math.pi / 2))


def cos_sin_of_moderate(angle: Real) -> tuple[Real, Real]:
    """The cosine and sine, to one rounding of the angle. `cos_sin` does better, but takes local memory on a GPU."""
    return cos_sin_of_turns(angle * (0.5 / math.pi))


def cos_sin(angle: Real) -> tuple[Real, Real]:
    """The cosine and sine of an angle of any size. Each back end reduces it in its own way."""
    return Real("cos", angle), Real("sin", angle)


def cos_sinc(square: Real) -> tuple[Real, Real]:
    """cos θ and sin θ / θ, from θ²."""
    large = square > 1
    with only_where(large):
        angle = sqrt(square)
        cos, sin = cos_sin_of_moderate(angle)
        sinc = sin / angle
    cos, sinc = where(large, cos, series(-square, COSH, 6, 10)), where(large, sinc, series(-square, SINHC, 6, 10))
    slope = where(large, (cos - sinc) / (2 * square), -series(-square, SINHC_SLOPE, 5, 10))
    return with_slopes(cos, (square, -0.5 * sinc)), with_slopes(sinc, (square, slope))


def log_of_normal(x: Real) -> Real:
    """The logarithm of a positive number that is neither subnormal nor infinite."""
    digits, bias = _digits_and_bias()
    # Split off the power of two that leaves a factor between √½ and √2.
    exponent = (bits(x) + int((2 - math.sqrt(2)) * 2**digits)) >> digits
    factor = from_bits(bits(x) + (bias << digits) - (exponent << digits))
    power = from_bits(exponent | (bias + digits) << digits) - (2.0**digits + bias)
    s = (factor - 1) / (factor + 1)
    return with_slopes(power * math.log(2) + 2 * s * series(s * s, ATANHC, 5, 11), (x, 1 / x))


def log(x: Real) -> Real:
    """The logarithm of x ≥ 0."""
    subnormal = x < tiny()
    result = log_of_normal(where(subnormal, x * 2.0**60, x)) - where(subnormal, 60 * math.log(2), 0)
    return where(x.equals(0), -math.inf, where(x < math.inf, result, x))


def exp(x: Real) -> Real:
    digits, bias = _digits_and_bias()
    x = minimum(maximum(x, -1.3 * bias), 1.3 * bias)
    k = nearest_integer(x * (1 / math.log(2)))
    # ln 2 in two parts, of which the first has so few digits that its product with k is exact.
    coarse, fine = by_precision((0.693359375, -2.1219444005469057e-4), (0.6931471803691238, 1.9082149292705877e-10))
    # 2^k comes in two factors, so that the result can be subnormal or infinite.
    low = nearest_integer(0.5 * k)
    first, second = (from_bits((_low_bits(part) + bias) << digits) for part in (low, k - low))
    return series(x - k * coarse - k * fine, EXP, 8, 14) * first * second


def atan2(y: Real, x: Real) -> Real:
    """The angle in (-π, π]: the sign of a zero does not count."""
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    # Above tan(π/8), the angle is measured from the diagonal.
    wide = low > (math.sqrt(2) - 1) * high
    below = where(wide, 0.5 * low + 0.5 * high, where(high.equals(0), 1, high))
    t = where(wide, 0.5 * low - 0.5 * high, low) / below
    angle = t * series(-(t * t), ATANHC, 9, 21) + where(wide, math.pi / 4, 0)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, -angle, angle)
