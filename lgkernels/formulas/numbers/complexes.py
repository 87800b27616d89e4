"""Complex numbers."""

from collections.abc import Iterable
from functools import reduce

from lgkernels.formulas.numbers import elementary
from lgkernels.formulas.numbers.elementary import (
    atan2,
    binary_scale,
    cos_sin,
    inverse_sqrt,
    log_of_normal,
    maximum,
    positive,
)
from lgkernels.tracing.reals import Number, Real, only_where, sqrt, where
from lgkernels.tracing.vectors import Vector, pick


class Complex(Vector):
    def __init__(self, re: Number, im: Number = 0) -> None:
        super().__init__(re, im)
        self.re, self.im = self.reals

    def __add__(self, other: "Complex | Number") -> "Complex":
        return super().__add__(other if isinstance(other, Complex) else Complex(other))

    def __mul__(self, other: "Complex") -> "Complex":
        return Complex(0).plus_product(self, other)

    def plus_product(self, z: "Complex", w: "Complex") -> "Complex":
        """self + z·w, in an order in which every product fuses with a sum."""
        return Complex(self.re + z.re * w.re - z.im * w.im, self.im + z.re * w.im + z.im * w.re)

    @staticmethod
    def of(number: complex) -> "Complex":
        return Complex(number.real, number.imag)

    @property
    def conjugate(self) -> "Complex":
        return Complex(self.re, -self.im)

    @property
    def size(self) -> Real:
        """The larger of |re| and |im|. It is within √2 of the modulus, with no square to overflow."""
        return maximum(abs(self.re), abs(self.im))

    @property
    def norm_squared(self) -> Real:
        return self.dot(self)


IMAGINARY_UNIT = Complex(0, 1)


def reciprocal(z: Complex) -> Complex:
    """1/z, and 0 at 0."""
    shrink = binary_scale(z.size)[1]
    z = shrink * z
    return shrink * (1 / positive(z.norm_squared) * z.conjugate)


def phase_of(z: Complex) -> Complex:
    """z/|z|, and 1 at 0."""
    z = pick(z.size.equals(0), Complex(1), binary_scale(z.size)[1] * z)
    return inverse_sqrt(z.norm_squared) * z


def inner(left: Iterable[Complex], right: Iterable[Complex]) -> Complex:
    """Σ left · right, with no conjugation."""
    return reduce(lambda total, pair: total.plus_product(*pair), zip(left, right, strict=True), Complex(0))


def root(z: Complex) -> Complex:
    """The principal square root."""
    scale, shrink = binary_scale(z.size)
    major = sqrt(0.5 * (scale * sqrt((shrink * z).norm_squared) + abs(z.re)))
    minor = 0.5 * abs(z.im) / positive(major)
    im = where(z.re < 0, major, minor)
    return Complex(where(z.re < 0, minor, major), where(z.im < 0, -im, im))


def exp(z: Complex) -> Complex:
    return elementary.exp(z.re) * Complex(*cos_sin(z.im))


def log(z: Complex) -> Complex:
    """The principal logarithm, with +iπ on the cut."""
    square = z.norm_squared
    # Only extreme sizes are scaled, so that near the unit circle the result has a single rounding.
    extreme = ~((square > 2.0**-80) & (square < 2.0**80))
    with only_where(extreme):
        scale, shrink = binary_scale(z.size)
        scaled = 0.5 * elementary.log((shrink * z).norm_squared) + log_of_normal(scale)
    return Complex(where(extreme, scaled, 0.5 * log_of_normal(square)), atan2(z.im, z.re))
