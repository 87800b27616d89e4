"""The exponential and the logarithm of any complex 2×2 matrix, with derivatives that hold at equal eigenvalues.

With eigenvalues λ₁ = a + t and λ₂ = d - t, and the slope F = (f₁ - f₂)/(λ₁ - λ₂),

    f([[a, b], [c, d]]) = [[f₁ - tF, bF], [cF, f₂ + tF]].

Close eigenvalues take a series in z = (λ₁ - λ₂)²/4.
"""

import math
from typing import NamedTuple

from lgkernels.formulas.numbers.complexes import Complex, exp, log, reciprocal, root
from lgkernels.formulas.numbers.elementary import (
    ATANHC,
    ATANHC_SLOPE,
    COSH,
    SINHC,
    SINHC_SLOPE,
    binary_scale,
    maximum,
    rough_geometric_mean,
    series,
)
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.tracing.reals import Number, Real, by_precision, only_where, where
from lgkernels.tracing.records import with_gradient
from lgkernels.tracing.vectors import pick


class Terms(NamedTuple):
    first: Complex  # f₁
    second: Complex  # f₂
    slope: Complex  # F
    shift: Complex  # t

    def assemble(self, m: Matrix) -> Matrix:
        (_, b, c, _), corner = m.entries, self.shift * self.slope
        return Matrix.of(self.first - corner, b * self.slope, c * self.slope, self.second + corner)


def _mean_and_half(m: Matrix) -> tuple[Complex, Complex]:
    """(a ± d)/2"""
    a, _, _, d = (0.5 * m).entries
    return a + d, a - d


def _split(half: Complex, coupling: Complex, z: Complex) -> tuple[Complex, Complex]:
    """λ₁ - λ₂ and t, free of cancellation. `coupling` is bc."""
    delta = root(z)
    delta = where(delta.dot(half) < 0, -1, 1) * delta
    return 2 * delta, coupling * reciprocal(delta + half)


def _gradient(
    grad: Matrix, m: Matrix, slope: Complex, even_by_mean: Complex, slope_by_mean: Complex, slope_by_z: Complex
) -> Matrix:
    """The gradient through f(m) = E + F·B, where B is the traceless part. E and F depend on Tr m/2 and z."""
    (_, b, c, _), half = m.entries, _mean_and_half(m)[1]
    (_, b_change, c_change, _), (mean_change, half_change) = grad.dagger.entries, _mean_and_half(grad.dagger)
    z_change = (2 * (half * half_change)).plus_product(b, c_change).plus_product(c, b_change)
    even = (even_by_mean * mean_change).plus_product(0.5 * slope_by_mean, z_change)
    slope_change = (slope_by_mean * mean_change).plus_product(slope_by_z, z_change)
    odd, upper, lower = (
        (slope_change * entry).plus_product(slope, change)
        for entry, change in ((half, half_change), (b, b_change), (c, c_change))
    )
    return Matrix.of(even + odd, upper, lower, even - odd).dagger


def _exp_terms(m: Matrix) -> tuple[Terms, Complex, Real]:
    """The terms, dF/dz, and a factor that is left out of both lest a value on the way overflow."""
    (a, b, c, d), (mean, half) = m.entries, _mean_and_half(m)
    scale, shrink = binary_scale(maximum(maximum(half.size, rough_geometric_mean(b.size, c.size)), 1))
    small_half, coupling = shrink * half, (shrink * b) * (shrink * c)
    small_z = coupling.plus_product(small_half, small_half)
    z = scale * (scale * small_z)

    # The series loses a small entry to a factor exp(2 Re √z). So it reaches further on the side of unitary results.
    far = ~(z.norm_squared < where(z.re < 0, 4, 1))
    with only_where(far):
        gap, shift = _split(small_half, coupling, small_z)
        per_gap, shift = shrink * reciprocal(gap), scale * shift
        upper, lower = a + shift, d - shift
    upper, lower = pick(far, upper, mean), pick(far, lower, mean)
    huge = maximum(upper.re, lower.re) > by_precision(80, 700)
    headroom = Complex(where(huge, 16, 0))

    first = exp(upper - headroom)
    with only_where(far):
        second = exp(lower - headroom)
        slope = (first - second) * per_gap
        slope_by_z = (first + second - 2 * slope) * per_gap * per_gap
    even, slope = first * series(z, COSH, 7, 11), pick(far, slope, first * series(z, SINHC, 6, 10))
    terms = Terms(pick(far, first, even), pick(far, second, even), slope, pick(far, shift, -half))
    return terms, pick(far, slope_by_z, first * series(z, SINHC_SLOPE, 6, 10)), where(huge, math.exp(16), 1)


def _log_scale(m: Matrix) -> tuple[Real, Real]:
    """A power of two near the larger eigenvalue, and its inverse."""
    a, b, c, d = m.entries
    return binary_scale(maximum(maximum(a.size, d.size), rough_geometric_mean(b.size, c.size)))


def _log_terms(m: Matrix, scale: Number = 1, shrink: Number = 1) -> tuple[Terms, Real]:
    """The logarithms of m's eigenvalues with the slope and shift of shrink·m, and a mask of where the series served."""
    a, b, c, d = m.entries
    (mean, half), coupling = _mean_and_half(shrink * m), (shrink * b) * (shrink * c)
    z = coupling.plus_product(half, half)
    gap, shift = _split(half, coupling, z)
    first, second = log(a + scale * shift), log(d - scale * shift)

    # Close eigenvalues on either side of the cut have logarithms nearly 2πi apart.
    near = (4 * gap.norm_squared < mean.norm_squared) & (abs(first.im - second.im) < math.pi)
    inverse = reciprocal(pick(near, mean, gap))
    slope = pick(near, series(z * inverse * inverse, ATANHC, 6, 13), first - second) * inverse
    singular = (shrink * m).determinant.size < by_precision(2.0**-22, 2.0**-51) * coupling.size
    return Terms(first, second, Complex(where(singular, math.nan, slope.re), slope.im), shift), near


def expm(m: Matrix) -> Matrix:
    terms, _, factor = _exp_terms(m)
    return with_gradient(factor * terms.assemble(m), m, lambda grad: _exp_gradient(grad, m))


def _exp_gradient(grad: Matrix, m: Matrix) -> Matrix:
    (first, second, slope, _), slope_by_z, factor = _exp_terms(m)
    return factor * _gradient(grad, m, slope, 0.5 * (first + second), slope, slope_by_z)


def logm(m: Matrix) -> Matrix:
    scale, shrink = _log_scale(m)
    terms, _ = _log_terms(m, scale, shrink)
    return with_gradient(terms.assemble(shrink * m), m, lambda grad: _log_gradient(grad, m))


def _log_gradient(grad: Matrix, m: Matrix) -> Matrix:
    # Unscaled, both logarithms may be large, and their difference would lose digits.
    shrink = _log_scale(m)[1]
    terms, near = _log_terms(m := shrink * m)
    (_, b, c, _), (mean, half), per_det = m.entries, _mean_and_half(m), reciprocal(m.determinant)
    z, even_by_mean = (b * c).plus_product(half, half), mean * per_det
    inverse = reciprocal(pick(near, mean, z))
    close = series(z * inverse * inverse, ATANHC_SLOPE, 6, 14) * inverse * inverse
    slope_by_z = inverse * pick(near, close, 0.5 * (even_by_mean - terms.slope))
    return shrink * _gradient(grad, m, terms.slope, even_by_mean, -per_det, slope_by_z)
