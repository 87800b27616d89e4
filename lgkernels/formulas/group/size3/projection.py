"""The nearest element of U(3) or SU(3). For m = V diag(σ) W†, it is V diag(phases) W†."""

from lgkernels.formulas.group.size3.decompositions import singular_values
from lgkernels.formulas.numbers.complexes import Complex, phase_of, reciprocal
from lgkernels.formulas.numbers.elementary import (
    atan2,
    binary_scale,
    cos_sin_of_moderate,
    epsilon,
    inverse_sqrt,
    maximum,
    minimum,
    positive,
)
from lgkernels.formulas.numbers.matrices import Entries, Matrix, completed, orthonormal
from lgkernels.groups import Group
from lgkernels.tracing.reals import Real, only_where, real, sqrt
from lgkernels.tracing.records import with_gradient
from lgkernels.tracing.repetition import repeat
from lgkernels.tracing.vectors import Vector, pick


def _special_phases(sigma: list[Complex]) -> list[Complex]:
    """The phases for SU(3).

    Their angles add up to that of the determinant, and at the optimum all σ sin φ are equal.
    """
    delta, smallest = atan2(sigma[2].im, sigma[2].re), sigma[2].dot(phase_of(sigma[2]))
    ratios = [minimum(smallest / positive(each.re), 1) for each in sigma[:2]]

    def others(sin: Real) -> list[Complex]:
        return [Complex(sqrt(positive(1 - (ratio * sin) * (ratio * sin))), ratio * sin) for ratio in ratios]

    def newton(angle: Real, _: Real) -> tuple[Real, Real]:
        # The sum is concave in φ₃, so from 0 the steps never pass the root.
        cos, sin = cos_sin_of_moderate(angle)
        first, second = others(sin)
        both = first * second
        missing = delta - angle - atan2(both.im, both.re)
        slope = 1 + cos * (ratios[0] / first.re + ratios[1] / second.re)
        return angle + missing / maximum(slope, epsilon() ** 0.5), missing

    angle, _ = repeat(newton, real(0), delta, as_long_as=lambda _, missing: abs(missing) > 4 * epsilon(), most=50)
    first, second = others(cos_sin_of_moderate(angle)[1])
    return [first.conjugate, second.conjugate, first * second]


def _decomposed(m: Matrix, group: Group) -> tuple[Matrix, Matrix, list[Real], Real]:
    """The nearest element U, the eigenvectors and eigenvalues of the Hermitian part of U†m·shrink, and that factor."""
    shrink = binary_scale(m.largest)[1]
    v, sigma, w = singular_values(shrink * m)
    phases = _special_phases(sigma) if group.is_special else list(map(phase_of, sigma))
    u = (v @ Matrix.from_diagonal(phases) @ w.dagger).renormalized(group.is_special)
    return u, w, [each.dot(phase) for each, phase in zip(sigma, phases, strict=True)], shrink


def _gradient(grad: Matrix, m: Matrix, group: Group) -> Matrix:
    """A change dm turns U by UΩ, where ΩH + HΩ = U†dm - dm†U, up to a multiple of 1 that keeps det U."""
    u, w, h, shrink = _decomposed(m, group)
    k = w.dagger @ u.dagger @ grad @ w

    def turn(i: int, j: int) -> Complex:
        if i != j or not group.is_special:
            return reciprocal(Complex(h[i] + h[j])).re * (k[i, j] - k[j, i].conjugate)
        a, b = (i + 1) % 3, (i + 2) % 3
        pull = h[a] * (k[i, i].im - k[b, b].im) + h[b] * (k[i, i].im - k[a, a].im)
        return Complex(0, pull * reciprocal(Complex(h[0] * h[1] + h[2] * (h[0] + h[1]))).re)

    return shrink * (u @ w @ Matrix.by_entry(3, turn) @ w.dagger)


def nearest(m: Matrix, group: Group) -> Matrix:
    # Most matrices are off by rounding alone. One Newton step then does, and keeps the digits of small entries.
    defect, det = m.dagger @ m - m.unit, m.determinant if group.is_special else Complex(1)
    far = ~(defect.dot(defect) + (det + -1).norm_squared < epsilon() / 2)
    close = (m - 0.5 * (m @ defect)).times(Complex(1, -1 / 3 * det.im))
    with only_where(far):
        u = _decomposed(pick(far, m, m.unit), group)[0]
    return with_gradient(pick(far, u, close), m, lambda grad: _gradient(grad, m, group))


def haar(normals: Vector, phase: Complex, group: Group) -> Matrix:
    rows = [Entries(*normals.reals[:6]), Entries(*normals.reals[6:12])]
    u = completed(orthonormal(rows, lambda row: inverse_sqrt(row.dot(row)) * row))
    return (u if group.is_special else u.times(phase)).renormalized(group.is_special)
