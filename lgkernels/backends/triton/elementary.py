"""Real functions that are accurate to rounding in both precisions.

In single precision, Triton's `/`, `sqrt` and `exp` are approximations. A literal keeps its digits only as an
operand of arithmetic or of `where`: assigned to a name or compared with, it is rounded to single precision.
"""

import math

import triton
import triton.language as tl

PI = tl.constexpr(math.pi)

COSH = tl.constexpr(tuple(1 / math.factorial(2 * k) for k in range(10)))  # cosh √z
SINHC = tl.constexpr(tuple(1 / math.factorial(2 * k + 1) for k in range(10)))  # sinh √z / √z
SINHC_SLOPE = tl.constexpr(tuple(k / math.factorial(2 * k + 1) for k in range(1, 11)))
ATANHC = tl.constexpr(tuple(1 / (2 * k + 1) for k in range(20)))  # atanh √z / √z
ATANHC_SLOPE = tl.constexpr(tuple(k / (2 * k + 1) for k in range(1, 15)))


@triton.jit
def filled(like: tl.tensor, value: tl.constexpr) -> tl.tensor:
    return tl.full(like.shape, value, like.dtype)


@triton.jit
def by_precision(like: tl.tensor, single: tl.constexpr, double: tl.constexpr) -> tl.tensor:
    return tl.full((), single if like.dtype == tl.float32 else double, like.dtype)


@triton.jit
def tiny(like: tl.tensor) -> tl.tensor:
    """The smallest number with a finite reciprocal and full precision."""
    return by_precision(like, 2.0**-126, 2.0**-1022)


@triton.jit
def divide(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.div_rn(x, y) if x.dtype == tl.float32 else x / y


@triton.jit
def inverse(x: tl.tensor) -> tl.tensor:
    return divide(filled(x, 1.0), x)


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    return tl.sqrt_rn(x) if x.dtype == tl.float32 else tl.sqrt(x)


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    if x.dtype == tl.float32:
        # The hardware's error grows with the argument, so whole powers of two are taken out first.
        x = tl.where(x < -200, -200.0, tl.where(x > 200, 200.0, x))
        power = tl.floor(1.4426950408889634 * x + 0.5)
        return tl.exp(x - 0.693359375 * power + 2.1219444005469057e-4 * power) * tl.exp2(power)
    else:
        return tl.exp(x)


@triton.jit
def series(z: tl.tensor, coefficients: tl.constexpr, single: tl.constexpr, double: tl.constexpr) -> tl.tensor:
    """A power series, with so many terms in either precision."""
    terms: tl.constexpr = single if z.dtype == tl.float32 else double
    total = filled(z, coefficients[terms - 1])
    for k in tl.static_range(2, terms + 1):
        total = total * z + coefficients[terms - k]
    return total


@triton.jit
def atan2(y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """In (-π, π]: a zero counts as positive whatever its sign."""
    steep = tl.abs(y) > tl.abs(x)
    low, high = tl.where(steep, tl.abs(x), tl.abs(y)), tl.where(steep, tl.abs(y), tl.abs(x))
    # Above tan(π/8), measure the angle from the diagonal.
    diagonal = low > 0.41421356 * high
    above, below = tl.where(diagonal, 0.5 * low - 0.5 * high, low), tl.where(diagonal, 0.5 * low + 0.5 * high, high)
    ratio = divide(above, tl.where(below == 0, 1.0, below))
    angle = ratio * series(-ratio * ratio, ATANHC, 9, 20)
    angle = tl.where(diagonal, angle + PI / 4, angle)
    angle = tl.where(steep, -angle + PI / 2, angle)
    angle = tl.where(x < 0, -angle + PI, angle)
    return tl.where(y < 0, -angle, angle)


@triton.jit
def cos_sin_of_turns(turns: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Of the angle 2π·turns. `tl.cos` would bring a slow path for huge angles, which needs a stack."""
    quarters = tl.floor(4 * turns + 0.5)
    angle = (4 * turns - quarters) * (PI / 2)
    square = -angle * angle
    cos, sin = series(square, COSH, 6, 9), angle * series(square, SINHC, 5, 9)
    quadrant = quarters - 4 * tl.floor(0.25 * quarters)
    odd = (quadrant == 1) | (quadrant == 3)
    cos, sin = tl.where(odd, -sin, cos), tl.where(odd, cos, sin)
    return tl.where(quadrant > 1, -cos, cos), tl.where(quadrant > 1, -sin, sin)
