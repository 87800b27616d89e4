"""Complex numbers, as a block of real parts and one of imaginary parts."""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.elementary import atan2, by_precision, divide, exp, filled, inverse, sqrt, tiny


class Complex(NamedTuple):
    re: tl.tensor
    im: tl.tensor


@triton.jit
def constant(like: tl.tensor, value: tl.constexpr) -> Complex:
    return Complex(filled(like, value), filled(like, 0.0))


@triton.jit
def add(z: Complex, w: Complex) -> Complex:
    return Complex(z.re + w.re, z.im + w.im)


@triton.jit
def sub(z: Complex, w: Complex) -> Complex:
    return Complex(z.re - w.re, z.im - w.im)


@triton.jit
def mul(z: Complex, w: Complex) -> Complex:
    return Complex(z.re * w.re - z.im * w.im, z.re * w.im + z.im * w.re)


@triton.jit
def add_product(total: Complex, z: Complex, w: Complex) -> Complex:
    return Complex(total.re + z.re * w.re - z.im * w.im, total.im + z.re * w.im + z.im * w.re)


@triton.jit
def times(real: tl.tensor, z: Complex) -> Complex:
    return Complex(z.re * real, z.im * real)


@triton.jit
def conj(z: Complex) -> Complex:
    return Complex(z.re, -z.im)


@triton.jit
def pick(mask: tl.tensor, z: Complex, w: Complex) -> Complex:
    return Complex(tl.where(mask, z.re, w.re), tl.where(mask, z.im, w.im))


@triton.jit
def size(z: Complex) -> tl.tensor:
    """Within √2 of |z|, with no square to overflow."""
    return tl.maximum(tl.abs(z.re), tl.abs(z.im))


@triton.jit
def norm_squared(z: Complex) -> tl.tensor:
    return z.re * z.re + z.im * z.im


@triton.jit
def positive(x: tl.tensor) -> tl.tensor:
    return tl.maximum(x, tiny(x))


@triton.jit
def reciprocal(z: Complex) -> Complex:
    """1/z, and 0 at 0."""
    shrink = inverse(positive(size(z)))
    z = times(shrink, z)
    return times(shrink, times(inverse(positive(norm_squared(z))), conj(z)))


@triton.jit
def root(z: Complex) -> Complex:
    """The principal square root."""
    scale = positive(size(z))
    major = sqrt(0.5 * (scale * sqrt(norm_squared(times(inverse(scale), z))) + tl.abs(z.re)))
    minor = divide(0.5 * tl.abs(z.im), positive(major))
    w = pick(z.re < 0, Complex(minor, major), Complex(major, minor))
    return pick(z.im < 0, conj(w), w)


@triton.jit
def complex_exp(z: Complex) -> Complex:
    return times(exp(z.re), Complex(tl.cos(z.im), tl.sin(z.im)))


@triton.jit
def complex_log(z: Complex) -> Complex:
    """The principal logarithm, with +iπ on the cut."""
    # Scaling would cost digits near the unit circle, so it is kept for sizes whose square is at risk.
    extreme = (size(z) < 2.0**-40) | (size(z) > 2.0**40)
    scale = tl.where(extreme, tl.minimum(positive(size(z)), by_precision(z.re, 2.0**120, 2.0**1000)), 1.0)
    return Complex(0.5 * tl.log(norm_squared(times(inverse(scale), z))) + tl.log(scale), atan2(z.im, z.re))


@triton.jit
def complex_series(z: Complex, coefficients: tl.constexpr, single: tl.constexpr, double: tl.constexpr) -> Complex:
    terms: tl.constexpr = single if z.re.dtype == tl.float32 else double
    total = constant(z.re, coefficients[terms - 1])
    for k in tl.static_range(2, terms + 1):
        total = Complex(total.re * z.re + coefficients[terms - k] - total.im * z.im, total.re * z.im + total.im * z.re)
    return total
