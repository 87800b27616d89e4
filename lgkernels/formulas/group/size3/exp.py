"""The exponential: a power series for a fraction 2⁻ˢ of the matrix, squared s times."""

import math
from itertools import combinations

from lgkernels.formulas.group import size1
from lgkernels.formulas.numbers.complexes import IMAGINARY_UNIT, Complex, inner
from lgkernels.formulas.numbers.elementary import (
    EXP,
    binary_scale,
    exp,
    log_of_normal,
    maximum,
    positive,
    rough_geometric_mean,
)
from lgkernels.formulas.numbers.hermitian import Hermitian
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import BY_DIMENSION
from lgkernels.tracing.changes import changes_of
from lgkernels.tracing.reals import Real, by_precision, sqrt, where, with_slopes
from lgkernels.tracing.records import formula, gradients, value_and_gradient, with_gradient
from lgkernels.tracing.repetition import repeat
from lgkernels.tracing.vectors import Vector

_MOST_SQUARINGS = 1024


def _series(x: Matrix, square: Matrix, factor: Complex, is_hermitian: bool = False) -> Matrix:
    """factor · exp(X), or exp(iX) for a Hermitian X. It is traceless, and has no eigenvalue beyond 1."""
    # By Cayley and Hamilton X³ = pX + q, so Horner's rule acts on the coefficients of 1, X and X².
    p, q = 1.5 * square.mean_eigenvalue, 1 / 3 * inner(square.entries, x.dagger.conjugate.entries)
    p, q, unit = (Complex(p.re), Complex(x.determinant.re), 1j) if is_hermitian else (p, q, 1)
    c0 = c1 = c2 = Complex(0)
    for k in reversed(range(by_precision(13, 21) - 2 * is_hermitian)):
        c0, c1, c2 = Complex.of(unit**k * EXP[k]).plus_product(c2, q), c0.plus_product(c2, p), c1
    return x.unit.times(factor * c0).plus_multiple(factor * c1, x).plus_multiple(factor * c2, square)


def _small_exp(m: Matrix, is_traceless: bool = False) -> Matrix:
    """The exponential of a small matrix. For a traceless one, the first order in the trace gives the derivative."""
    x = m.shifted(-(mean := m.mean_eigenvalue))
    return _series(x, x @ x, mean + 1 if is_traceless else size1.expm(Matrix.of(mean))[0, 0])


def _fraction_for(radius: Real) -> Real:
    return binary_scale(maximum(2 * radius, 1))[1]


def _radius(m: Matrix) -> Real:
    """About the largest eigenvalue of the traceless part, and not below it.

    Only closed chains of entries count. A norm would overrate a triangular matrix, and square its diagonal away.
    """
    x = m.shifted(-m.mean_eigenvalue)
    n = {(i, j): x[i, j].norm_squared for i in range(3) for j in range(3)}
    pairs = sum(2 * rough_geometric_mean(n[i, j], n[j, i]) for i, j in combinations(range(3), 2))
    triples = n[0, 1] * n[1, 2] * n[2, 0] + n[1, 0] * n[2, 1] * n[0, 2]
    return maximum(sqrt(pairs + n[0, 0] + n[1, 1] + n[2, 2]), 1.6 * exp(1 / 6 * log_of_normal(positive(triples))))


def _fraction_of_matrix(m: Matrix) -> Real:
    """The 2⁻ˢ to scale by, or NaN where the eigenvalues lie so far apart that the squarings would leave no digit."""
    radius = _radius(m)
    return where(radius < by_precision(2.0**23, 2.0**52), _fraction_for(radius), math.nan)


def _is_partial(fraction: Real, *_: Matrix) -> Real:
    return (fraction < 1) & (fraction > 0)


def _both_ways(a: Matrix, b: Matrix) -> Matrix:
    return a @ b + b @ a


def _gradient(grad: Matrix, m: Matrix, fraction: Real, is_traceless: bool = False) -> Matrix:
    """The gradient is the change of exp at m† in the direction `grad`, which goes through the squarings forwards."""

    def square(fraction: Real, e: Matrix, change: Matrix) -> tuple[Real, Matrix, Matrix]:
        return 2 * fraction, e @ e, 0.5 * _both_ways(e, change)

    e, change = value_and_gradient(lambda small: _small_exp(small, is_traceless), fraction * m, grad)
    return repeat(square, fraction, e.dagger, change, as_long_as=_is_partial, most=_MOST_SQUARINGS)[2]


@formula
def expm_second_by_squaring(direction: Matrix, grad: Matrix, m: Matrix) -> tuple[Matrix, Matrix]:
    """What `second_derivative` would give: the changes of exp and of `_gradient` go through the squarings too."""

    def square(fraction: Real, e: Matrix, a: Matrix, b: Matrix, ab: Matrix) -> tuple[Real | Matrix, ...]:
        mixed = 0.25 * (_both_ways(e, ab) + _both_ways(a, b))
        return 2 * fraction, e @ e, 0.5 * _both_ways(e, a), 0.5 * _both_ways(e, b), mixed

    fraction = _fraction_of_matrix(m)
    small = Matrix(*map(with_slopes, fraction * m))
    grads = gradients(list(e := _small_exp(small)), list(grad))
    a = Matrix(*map(grads.__getitem__, small))
    changes = changes_of([*e, *a], dict(zip(small, direction, strict=True)))
    b, ab = (Matrix(*map(changes.__getitem__, each)) for each in (e, a))
    *_, b, ab = repeat(square, fraction, e.dagger, a, b.dagger, ab, as_long_as=_is_partial, most=_MOST_SQUARINGS)
    return b.dagger, ab


def expm(m: Matrix) -> Matrix:
    def square(fraction: Real, e: Matrix) -> tuple[Real, Matrix]:
        return 2 * fraction, e @ e

    fraction = _fraction_of_matrix(m)
    value = repeat(square, fraction, _small_exp(fraction * m), as_long_as=_is_partial, most=_MOST_SQUARINGS)[1]
    return with_gradient(value, m, lambda grad: _gradient(grad, m, fraction))


def exponential(x: Vector) -> Matrix:
    group, traceless = BY_DIMENSION[len(x)], Vector(*x.reals[:8])

    def square(fraction: Real, u: Matrix) -> tuple[Real, Matrix]:
        return 2 * fraction, (u @ u).renormalized(group.is_special)

    fraction = _fraction_for(sqrt(1 / 3 * traceless.dot(traceless)))
    h, phase = Hermitian.of(Matrix.from_algebra(fraction * traceless)).matrix, Complex(1)
    if not group.is_special:
        phase = size1.exponential(Vector(6**-0.5 * fraction * x.reals[8]))[0, 0]
    start = _series(h, Hermitian.of(h @ h).matrix, phase, is_hermitian=True)
    value = repeat(square, fraction, start, as_long_as=_is_partial, most=_MOST_SQUARINGS)[1]
    m = Matrix.from_algebra(x).times(IMAGINARY_UNIT)
    return with_gradient(value, m, lambda grad: _gradient(grad, m, fraction, group.is_special))
