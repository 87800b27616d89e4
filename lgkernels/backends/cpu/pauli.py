"""2×2 matrices in Pauli components.

A Hermitian matrix h₀ + h·σ is the tuple (h₀, h₁, h₂, h₃), and a general one is the pair (a, b) for a + ib.
A quaternion q is the matrix q₀ + i q·σ, and a link (q, cos φ, sin φ) is e^(iφ)·q. An algebra element is
written like a Hermitian matrix, with the U(1) coefficient first.
"""

from lgkernels.backends.cpu.elementary import COSH, SINHC, cos_sin, series
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, Mask, any_lane, full, sqrt, where, zero

Four = tuple[Lanes, Lanes, Lanes, Lanes]
Matrix = tuple[Four, Four]
Link = tuple[Four, Lanes, Lanes]
Rotation = tuple[tuple[Lanes, Lanes, Lanes], ...]


@inline
def zeros(like: Lanes) -> Four:
    return zero(like), zero(like), zero(like), zero(like)


@inline
def scale(factor: Lanes, x: Four) -> Four:
    return factor * x[0], factor * x[1], factor * x[2], factor * x[3]


@inline
def add_scaled(x: Four, factor: Lanes, y: Four) -> Four:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inline
def negate(x: Four) -> Four:
    return -x[0], -x[1], -x[2], -x[3]


@inline
def dot(x: Four, y: Four) -> Lanes:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]


@inline
def choose(mask: Mask, x: Four, y: Four) -> Four:
    return where(mask, x[0], y[0]), where(mask, x[1], y[1]), where(mask, x[2], y[2]), where(mask, x[3], y[3])


@inline
def add_anticommutator(total: Four, x: Four, y: Four) -> Four:
    """total + {x, y}/2"""
    return (
        total[0] + x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3],
        total[1] + x[0] * y[1] + x[1] * y[0],
        total[2] + x[0] * y[2] + x[2] * y[0],
        total[3] + x[0] * y[3] + x[3] * y[0],
    )


@inline
def add_commutator(total: Four, x: Four, y: Four) -> Four:
    """total + [x, y]/2i, which is the cross product."""
    return (
        total[0],
        total[1] + x[2] * y[3] - x[3] * y[2],
        total[2] + x[3] * y[1] - x[1] * y[3],
        total[3] + x[1] * y[2] - x[2] * y[1],
    )


@inline
def conjugate(q: Four) -> Four:
    return q[0], -q[1], -q[2], -q[3]


@inline
def dagger(u: Link) -> Link:
    return conjugate(u[0]), u[1], -u[2]


@inline
def multiply(u: Link, v: Link) -> Link:
    p, q = u[0], v[0]
    product = (
        p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3],
        p[0] * q[1] + p[1] * q[0] - p[2] * q[3] + p[3] * q[2],
        p[0] * q[2] + p[2] * q[0] - p[3] * q[1] + p[1] * q[3],
        p[0] * q[3] + p[3] * q[0] - p[1] * q[2] + p[2] * q[1],
    )
    return product, u[1] * v[1] - u[2] * v[2], u[1] * v[2] + u[2] * v[1]


@inline
def as_matrix(u: Link) -> Matrix:
    q, cos, sin = u
    return (cos * q[0], -sin * q[1], -sin * q[2], -sin * q[3]), (sin * q[0], cos * q[1], cos * q[2], cos * q[3])


@inline
def renormalize(u: Link) -> Link:
    """One Newton step towards unit length, which removes the rounding of an update."""
    q, cos, sin = u
    factor = 1.5 - 0.5 * (cos * cos + sin * sin)
    return scale(1.5 - 0.5 * dot(q, q), q), factor * cos, factor * sin


@inline
def cos_sinc(square: Lanes) -> tuple[Lanes, Lanes]:
    """cos θ and sin θ / θ from θ²."""
    cos, sinc = series(-square, COSH, 6, 10), series(-square, SINHC, 6, 10)
    large = square > 1
    # Each lane keeps the result of its own branch, so it never depends on its neighbours.
    if any_lane(large):
        angle = sqrt(square)
        far_cos, far_sin = cos_sin(angle)
        cos, sinc = where(large, far_cos, cos), where(large, far_sin / angle, sinc)
    return cos, sinc


@inline
def exponential(x: Four, u1: bool | None) -> Link:
    """exp(i x·T). `u1` is None for SU(2)."""
    h = scale(full(x[1], 0.5), x)
    cos, sinc = cos_sinc(h[1] * h[1] + h[2] * h[2] + h[3] * h[3])
    q = cos, sinc * h[1], sinc * h[2], sinc * h[3]
    if u1 is None:
        return q, full(cos, 1), zero(cos)
    cos, sinc = cos_sinc(h[0] * h[0])
    return q, cos, sinc * h[0]


@inline
def rotation(q: Four) -> Rotation:
    """The rows of R, where q (h·σ) q† = (R h)·σ."""
    x, y, z = q[1] + q[1], q[2] + q[2], q[3] + q[3]
    diagonal = (q[0] + q[0]) * q[0] - 1
    xy, yz, zx = x * q[2], y * q[3], z * q[1]
    return (
        (diagonal + x * q[1], xy + z * q[0], zx - y * q[0]),
        (xy - z * q[0], diagonal + y * q[2], yz + x * q[0]),
        (zx + y * q[0], yz - x * q[0], diagonal + z * q[3]),
    )


@inline
def rotate(r: Rotation, h: Four) -> Four:
    return (
        h[0],
        r[0][0] * h[1] + r[0][1] * h[2] + r[0][2] * h[3],
        r[1][0] * h[1] + r[1][1] * h[2] + r[1][2] * h[3],
        r[2][0] * h[1] + r[2][1] * h[2] + r[2][2] * h[3],
    )


@inline
def reverse_noise_excess(half_kick: Lanes, drift: Four, proposal_drift: Four, noise: Four) -> Lanes:
    """(|η′|² - |η|²)/2 for the noise η′ that would undo a Langevin step. `half_kick` is √(ε/2)."""
    # The way back from exp(iX)U is -X, so η′ = -(η + push) and needs no logarithm.
    push = add_scaled(scale(half_kick, drift), half_kick, proposal_drift)
    return dot(push, add_scaled(noise, full(half_kick, 0.5), push))
