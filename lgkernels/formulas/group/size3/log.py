"""The logarithm, in the basis of Schur's form."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from lgkernels.formulas.group.size3.decompositions import PAIRS, schur, upper
from lgkernels.formulas.group.size3.projection import nearest
from lgkernels.formulas.numbers.complexes import Complex, inner, log, reciprocal, root
from lgkernels.formulas.numbers.elementary import (
    atan2,
    binary_scale,
    cos_sin_of_moderate,
    cos_sinc,
    epsilon,
    maximum,
    minimum,
)
from lgkernels.formulas.numbers.matrices import Entries, Matrix
from lgkernels.groups import Group
from lgkernels.tracing.reals import Real, by_precision, real, where
from lgkernels.tracing.records import with_gradient
from lgkernels.tracing.repetition import repeat
from lgkernels.tracing.vectors import Vector


def _is_just_below_cut(z: Complex) -> Real:
    """Whether z lies below the cut by no more than its rounding. It then counts as on the cut, and gets +iπ."""
    return (z.im < 0) & (z.im > 16 * epsilon() * z.re)


def _extra_turn(z: Complex) -> Real:
    return where(_is_just_below_cut(z), 2 * math.pi, 0)


def _triangular(diagonal: list[Complex], entry: Callable[[int, int, Complex], Complex]) -> Matrix:
    """Build a triangular matrix. `entry` gets a place above the diagonal, and the product of the entries between."""
    found = {(k, k): diagonal[k] for k in range(3)} | {(k, k + 1): entry(k, k + 1, Complex(0)) for k in range(2)}
    found[0, 2] = entry(0, 2, found[0, 1] * found[1, 2])
    return Matrix.by_entry(3, lambda i, j: found.get((i, j), Complex(0)))


def _inverse(t: Matrix) -> Matrix:
    d = list(map(reciprocal, t.diagonal))
    return _triangular(d, lambda i, j, between: between * t[1, 1] - d[i] * t[i, j] * d[j])


def _root_step(t: Matrix, change: Matrix, power: Real) -> tuple[Matrix, Matrix, Real]:
    """R = √T, and twice its change, which solves R·X + X·R = the change of T."""
    d = [where(_is_just_below_cut(z), -1, 1) * root(z) for z in t.diagonal]
    per_sum = {(i, j): reciprocal(d[i] + d[j]) for i in range(3) for j in range(i, 3)}
    r = _triangular(d, lambda i, j, between: (t[i, j] - between) * per_sum[i, j])
    x: dict[tuple[int, int], Complex] = {}
    for i in reversed(range(3)):
        for j in range(3):
            known = [(r[i, k], x[k, j]) for k in range(i + 1, 3)] + [(x[i, k], r[k, j]) for k in range(j)]
            rest = change[i, j] - inner((a for a, _ in known), (b for _, b in known))
            x[i, j] = rest * per_sum[min(i, j), max(i, j)]
    return r, 2 * Matrix.by_entry(3, lambda i, j: x[i, j]), 2 * power


def _is_far_from_unit(t: Matrix, *_: object) -> Real:
    return reduce(maximum, ((z + -1).norm_squared for z in t.diagonal)) > 1 / 64


def _log_and_change(t: Matrix, change: Matrix) -> tuple[Matrix, Matrix]:
    """Square roots bring a triangular T to 1 + Y, whose logarithm is ∫ Y / (1 + sY) ds from 0 to 1."""
    t, change, power = repeat(_root_step, t, change, real(1), as_long_as=_is_far_from_unit, most=14)
    y, value, slope = upper(t) - t.unit, 0 * t, 0 * t
    for node, weight in np.transpose(np.polynomial.legendre.leggauss(by_precision(5, 8))).tolist():
        inverse = _inverse(t.unit + (node + 1) / 2 * y)
        value, slope = value + weight / 2 * (y @ inverse), slope + weight / 2 * (inverse @ change @ inverse)
    return power * value, slope


def logm(m: Matrix) -> Matrix:
    scale, shrink = binary_scale(m.largest)
    q, t = schur(shrink * m)
    # The eigenvalues of a triangular matrix are exact, however small.
    is_rounded = Entries.of(*(m[j, i] for i, j in PAIRS)).largest > 0
    has_zero = reduce(minimum, (z.size for z in t.diagonal)).equals(0)
    is_singular = has_zero | (is_rounded & ~(_inverse(t).largest < 1 / (8 * epsilon())))
    spoiled = where(is_singular, math.nan, 1)
    # The roots have rounded the diagonal.
    logs = Matrix.from_diagonal(log(scale * z) + Complex(0, _extra_turn(z)) for z in t.diagonal)
    above, mean = _log_and_change(t, 0 * t)[0], logs.mean_eigenvalue
    rest = Matrix.by_entry(3, lambda i, j: logs[i, i] - mean if i == j else above[i, j])

    def pull_back(grad: Matrix) -> Matrix:
        return spoiled * shrink * (q @ _log_and_change(t, q.dagger @ grad.dagger @ q)[1] @ q.dagger).dagger

    return with_gradient(spoiled * (q @ rest @ q.dagger).shifted(mean), m, pull_back)


def _with_zero_sum(angles: list[Real]) -> list[Real]:
    """Make SU(3)'s eigenphases add up to zero. If they give ±2π, the outermost on that side goes the other way."""
    total = sum(angles, real(0))
    excess = where(total > math.pi, 2 * math.pi, where(total < -math.pi, -2 * math.pi, 0))
    a, b, c = (excess * angle for angle in angles)
    is_first = (b <= a) & (c <= a)
    outermost = is_first, ~is_first & (c <= b), ~is_first & (b < c)
    return [angle - where(mask, excess, 0) for angle, mask in zip(angles, outermost, strict=True)]


def logarithm(m: Matrix, group: Group) -> Vector:
    u = nearest(m, group)
    q, t = schur(u)
    angles = [atan2(z.im, z.re) + _extra_turn(z) for z in t.diagonal]
    angles = _with_zero_sum(angles) if group.is_special else angles

    def pull_back(grad: Matrix) -> Matrix:
        """Each entry is multiplied by the slope of the logarithm between its two eigenvalues."""
        g, halves = q.dagger @ grad @ q, [Complex(*cos_sin_of_moderate(0.5 * angle)) for angle in angles]
        gaps = {(i, j): 0.5 * (angles[i] - angles[j]) for i, j in PAIRS}
        # Where the logarithm jumps, the slope is large but finite.
        ratios = {pair: 1 / maximum(cos_sinc(gap * gap)[1], epsilon()) for pair, gap in gaps.items()}
        slopes = Matrix.by_entry(3, lambda i, j: ratios.get((min(i, j), max(i, j)), 1) * (halves[i] * halves[j]))
        return q @ Matrix.by_entry(3, lambda i, j: slopes[i, j] * g[i, j]) @ q.dagger

    # U itself has the sines of the angles. Adding only the rest keeps the digits of a small logarithm.
    rest = Matrix.from_diagonal(Complex(0, angle - z.im) for angle, z in zip(angles, t.diagonal, strict=True))
    return with_gradient(u + q @ rest @ q.dagger, u, pull_back).algebra_part(group)
