"""A general matrix as a phase times (the nearest multiple of) a quaternion."""

from lgkernels.backends.cpu.complexes import (
    cartesian,
    conj,
    constant,
    norm_squared,
    pick,
    positive,
    reciprocal,
    root,
    size,
)
from lgkernels.backends.cpu.elementary import maximum
from lgkernels.backends.cpu.entries import Entries, adjoint, determinant, from_link, plus, times, to_pauli
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, full, sqrt, where, zero
from lgkernels.backends.cpu.pauli import Four, Link, dot, scale


@inline
def split_phase(m: Entries, u1: bool | None) -> Link:
    """(p, cos φ, sin φ), where φ is half the angle of det m (0 for SU(2)) and p is the quaternion in e^(-iφ)·m."""
    if u1 is None:
        a, b = to_pauli(m)
        return (a[0], b[1], b[2], b[3]), full(a[0], 1), zero(a[0])
    phase = root(determinant(m))
    phase = pick(size(phase) == 0, constant(phase.real, 1.0), phase * (1 / positive(size(phase))))
    phase = phase * (1 / sqrt(norm_squared(phase)))
    a, b = to_pauli(times(conj(phase), m))
    return (a[0], b[1], b[2], b[3]), phase.real, phase.imag


@inline
def _unphased(u: Link, m: Entries) -> tuple[Four, Four]:
    """For m′ = e^(-iφ)·m, its quaternion and that of -i·m′, which is how the first changes with φ."""
    a, b = to_pauli(times(cartesian(u[1], -u[2]), m))
    return (a[0], b[1], b[2], b[3]), (b[0], -a[1], -a[2], -a[3])


@inline
def link_backward(grad: Entries, u: Link) -> tuple[Four, Lanes]:
    """From the gradient of the matrix e^(iφ)·q to those of q and φ."""
    along, across = _unphased(u, grad)
    return scale(full(u[1], 2), along), 2 * dot(across, u[0])


@inline
def split_phase_backward(grad_p: Four, grad_phase: Lanes, m: Entries, u: Link, u1: bool | None) -> Entries:
    direct = from_link((scale(full(u[1], 0.5), grad_p), u[1], u[2]))
    if u1 is None:
        return direct
    grad_phase += dot(grad_p, _unphased(u, m)[1])
    # dφ = Im Tr(m⁻¹ dm) / 2
    factor = cartesian(0 * grad_phase, 0.5 * grad_phase) * conj(reciprocal(determinant(m)))
    return plus(direct, times(factor, adjoint((m[3], -1 * m[1], -1 * m[2], m[0]))))


@inline
def shrink_factor(m: Entries) -> Lanes:
    """What brings the largest entry to about 1."""
    return 1 / positive(maximum(maximum(size(m[0]), size(m[1])), maximum(size(m[2]), size(m[3]))))


@inline
def nearest(m: Entries, u1: bool | None) -> Link:
    """The nearest group element."""
    p, cos, sin = split_phase(times(shrink_factor(m), m), u1)
    # Every element is equally near to zero: take the unit matrix.
    p = where(dot(p, p) == 0, 1, p[0]), p[1], p[2], p[3]
    return scale(1 / sqrt(dot(p, p)), p), cos, sin
