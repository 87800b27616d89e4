"""A general matrix as a phase times (the nearest multiple of) a quaternion."""

import triton
import triton.language as tl

from lgkernels.backends.triton.complexes import (
    Complex,
    conj,
    constant,
    mul,
    norm_squared,
    pick,
    positive,
    reciprocal,
    root,
    size,
    times,
)
from lgkernels.backends.triton.elementary import filled, inverse, sqrt
from lgkernels.backends.triton.elements import Element
from lgkernels.backends.triton.entries import Matrix, dagger, determinant, matrix_of, phased, plus, scaled, to_pauli
from lgkernels.backends.triton.fours import Four, conjugate, dot, scale, with_scalar


@triton.jit
def _quaternions(m: Matrix) -> tuple[Four, Four]:
    """The quaternion in m, and that in -i·m."""
    parts = to_pauli(m)
    return with_scalar(parts.re.s, parts.im), with_scalar(parts.im.s, conjugate(parts.re))


@triton.jit
def split_phase(m: Matrix, u1: tl.constexpr) -> Element:
    """e^(iφ), where φ is half the angle of det m (0 for SU(2)), and the quaternion in e^(-iφ)·m."""
    phase = constant(m.a.re, 1.0)
    if u1:
        direction = root(determinant(m))
        phase = pick(size(direction) == 0, phase, times(inverse(positive(size(direction))), direction))
        phase = times(inverse(sqrt(norm_squared(phase))), phase)
        m = phased(conj(phase), m)
    return Element(_quaternions(m)[0], phase)


@triton.jit
def split_phase_backward(grad_q: Four, grad_angle: tl.tensor, m: Matrix, phase: Complex, u1: tl.constexpr) -> Matrix:
    grad = matrix_of(Element(scale(0.5, grad_q), phase))
    if u1:
        grad_angle += dot(grad_q, _quaternions(phased(conj(phase), m))[1])
        # dφ = Im Tr(m⁻¹ dm) / 2
        factor = mul(Complex(filled(grad_angle, 0.0), 0.5 * grad_angle), conj(reciprocal(determinant(m))))
        grad = plus(grad, phased(factor, dagger(Matrix(m.d, times(-1.0, m.b), times(-1.0, m.c), m.a))))
    return grad


@triton.jit
def matrix_of_backward(grad: Matrix, u: Element) -> tuple[Four, tl.tensor]:
    """From the gradient of the matrix e^(iφ)·q to those of q and φ."""
    along, across = _quaternions(phased(conj(u.phase), grad))
    return scale(2.0, along), 2 * dot(across, u.q)


@triton.jit
def shrink_factor(m: Matrix) -> tl.tensor:
    """What brings the largest entry to about 1."""
    return inverse(positive(tl.maximum(tl.maximum(size(m.a), size(m.b)), tl.maximum(size(m.c), size(m.d)))))


@triton.jit
def nearest(m: Matrix, u1: tl.constexpr) -> Element:
    u = split_phase(scaled(shrink_factor(m), m), u1)
    # Every element is equally near to zero: take the unit matrix.
    q = with_scalar(tl.where(dot(u.q, u.q) == 0, 1.0, u.q.s), u.q)
    return Element(scale(inverse(sqrt(dot(q, q))), q), u.phase)
