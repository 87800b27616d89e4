"""Group elements as a phase times a unit quaternion. For SU(2) the phase is a constant, which compiles away."""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.complexes import Complex, conj, constant, mul, norm_squared, pick, times
from lgkernels.backends.triton.elementary import PI, cos_sin_of_turns, divide, sqrt
from lgkernels.backends.triton.fours import (
    Four,
    add_scaled,
    choose,
    conjugate,
    dot,
    quaternion_product,
    scale,
    vector_dot,
    with_scalar,
)


class Element(NamedTuple):
    q: Four
    phase: Complex


@triton.jit
def multiply(u: Element, v: Element) -> Element:
    return Element(quaternion_product(u.q, v.q), mul(u.phase, v.phase))


@triton.jit
def invert(u: Element) -> Element:
    return Element(conjugate(u.q), conj(u.phase))


@triton.jit
def either(mask: tl.tensor, u: Element, v: Element) -> Element:
    return Element(choose(mask, u.q, v.q), pick(mask, u.phase, v.phase))


@triton.jit
def half_trace(u: Element) -> tl.tensor:
    """Re Tr u / 2"""
    return u.phase.re * u.q.s


@triton.jit
def renormalize(u: Element) -> Element:
    """One Newton step towards unit length, which removes the rounding of an update."""
    return Element(scale(1.5 - 0.5 * dot(u.q, u.q), u.q), times(1.5 - 0.5 * norm_squared(u.phase), u.phase))


@triton.jit
def cos_sinc(square: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """cos θ and sin θ / θ from θ²."""
    angle = sqrt(square)
    cos, sin = cos_sin_of_turns(angle * (0.5 / PI))
    return cos, tl.where(square < 2.0**-60, 1.0, divide(sin, angle))


@triton.jit
def exponential(x: Four, u1: tl.constexpr) -> Element:
    """exp(i x·T)"""
    cos, sinc = cos_sinc(0.25 * vector_dot(x, x))
    phase = Complex(*cos_sin_of_turns(x.s * (0.25 / PI))) if u1 else constant(cos, 1.0)
    return Element(with_scalar(cos, scale(0.5 * sinc, x)), phase)


@triton.jit
def reverse_push(half_kick: tl.tensor, drift: Four, proposal_drift: Four) -> Four:
    """The noise that undoes a Langevin step is -(noise + this). `half_kick` is √(ε/2)."""
    return scale(half_kick, add_scaled(drift, 1.0, proposal_drift))


@triton.jit
def log_proposal_ratio(push: Four, noise: Four) -> tl.tensor:
    """One link's share of log q(links | proposal) - log q(proposal | links)."""
    return -dot(push, add_scaled(noise, 0.5, push))
