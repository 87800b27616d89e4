"""Maps between the algebra, SU(2) or U(2), and general matrices."""

import math

from lgkernels.formulas.numbers.complexes import Complex, reciprocal, root
from lgkernels.formulas.numbers.elementary import ATANHC_SLOPE, atan2, cos_sinc, inverse_sqrt, positive, series, tiny
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.formulas.numbers.quaternions import PauliParts, Quaternion
from lgkernels.groups import BY_DIMENSION, Group
from lgkernels.tracing.reals import Real, real, sqrt, where, with_slopes
from lgkernels.tracing.vectors import Vector, pick


def exponential(x: Vector) -> Quaternion:
    """exp(i x·T)"""
    *v, angle = (*(0.5 * x), real(0))[:4]
    cos, sinc = cos_sinc(Vector(*v).dot(Vector(*v)))
    phase_cos, phase_sinc = cos_sinc(angle * angle)
    return Quaternion.of(
        Vector(cos, *(sinc * Vector(*v))), Complex(phase_cos, phase_sinc * angle), BY_DIMENSION[len(x)]
    )


def _half_phase(det: Complex) -> tuple[Complex, Real]:
    """e^(iφ) and φ, which is half the angle of `det`."""
    phase = root(det)
    phase = pick(phase.size.equals(0), Complex(1), 1 / positive(phase.size) * phase)
    (cos, sin), inverse = inverse_sqrt(phase.norm_squared) * phase, reciprocal(det)
    angle = with_slopes(atan2(sin, cos), (det.re, 0.5 * inverse.im), (det.im, 0.5 * inverse.re))
    return Complex(with_slopes(cos, (angle, -sin)), with_slopes(sin, (angle, cos))), angle


def _split_phase(m: Matrix, group: Group) -> tuple[Quaternion, Real]:
    """The multiple of a group element that is nearest to m, and the angle of its phase."""
    phase, angle = (Complex(1), real(0)) if group.is_special else _half_phase(m.determinant)
    parts = PauliParts.from_matrix(m.times(phase.conjugate))
    return Quaternion.of(Vector(parts.a.s, *parts.b.v), phase, group), angle


def _angle_per_length(s: Real, v: Vector) -> tuple[Real, Vector]:
    """The angle of a quaternion over the length of v, and v. At -1 every axis serves: v takes the third."""
    (x, y, z), vanishes = v, v.dot(v) < tiny()
    v = Vector(x, y, where(vanishes & (s <= 0), z + 1e-18, z))
    square, is_unit, per_s = v.dot(v), vanishes & (s > 0), 1 / s
    length, per_norm = sqrt(square), 1 / (square + s * s)
    ratio = where(is_unit, 1, atan2(length, s)) / where(is_unit, s, length)
    close = -series(-square * per_s * per_s, ATANHC_SLOPE, 6, 14) * per_s * per_s * per_s
    slope = where((16 * square < s * s) & (s > 0), close, (s * per_norm - ratio) / (2 * square))
    return with_slopes(ratio, (square, slope), (s, -per_norm)), v


def logarithm(m: Matrix, group: Group) -> Vector:
    u, angle = _split_phase(m, group)
    if not group.is_special:
        # The same matrix is e^(i(φ ± π))·(-q). Take the form with both eigenphases in (-π, π].
        to_antipode = atan2(sqrt(u.v.dot(u.v)), -u.s)
        flip = (to_antipode < angle) | (to_antipode <= -angle)
        u, angle = where(flip, -1, 1) * u, angle + where(flip, where(angle > 0, -math.pi, math.pi), 0)
    ratio, v = _angle_per_length(u.s, u.v)
    return Vector(*(*(2 * ratio * v), 2 * angle)[: group.dimension])


def nearest(m: Matrix, group: Group) -> Quaternion:
    shrink = with_slopes(1 / positive(m.largest))
    u = _split_phase(shrink * m, group)[0]
    # Every element is equally near to zero: take the unit matrix.
    q = Vector(where(u.q.dot(u.q).equals(0), 1, u.s), *u.v)
    return Quaternion.of(inverse_sqrt(q.dot(q)) * q, u.phase, group)


def haar(normals: Vector, phase: Complex, group: Group) -> Quaternion:
    return Quaternion.of(inverse_sqrt(normals.dot(normals)) * normals, phase, group)
