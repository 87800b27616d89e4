"""General 2×2 matrices by their Hermitian parts, on which daggers and real weights act simply."""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.elementary import filled
from lgkernels.backends.triton.elements import Element
from lgkernels.backends.triton.fours import Four, add_cross, add_scaled, scalar, scale, symmetric


class Pauli(NamedTuple):
    """re + i·im"""

    re: Four
    im: Four


@triton.jit
def pauli_of(u: Element) -> Pauli:
    q, cos, sin = u.q, u.phase.re, u.phase.im
    return Pauli(Four(cos * q.s, -sin * q.x, -sin * q.y, -sin * q.z), Four(sin * q.s, cos * q.x, cos * q.y, cos * q.z))


@triton.jit
def multiple_of_unit(s: tl.tensor) -> Pauli:
    return Pauli(scalar(s), scalar(filled(s, 0.0)))


@triton.jit
def add_pauli(m: Pauli, n: Pauli) -> Pauli:
    return Pauli(add_scaled(m.re, 1.0, n.re), add_scaled(m.im, 1.0, n.im))


@triton.jit
def pauli_dagger(m: Pauli) -> Pauli:
    return Pauli(m.re, scale(-1.0, m.im))


@triton.jit
def hermitian_times(h: Four, m: Pauli) -> Pauli:
    return Pauli(add_cross(symmetric(h, m.re), m.im, h), add_cross(symmetric(h, m.im), h, m.re))


@triton.jit
def combine(local: Pauli, x: Pauli, y: Pauli) -> Pauli:
    """a·x + ib·y for local = a + ib. With x = y it is the matrix product."""
    first, second = hermitian_times(local.re, x), hermitian_times(local.im, y)
    return Pauli(add_scaled(first.re, -1.0, second.im), add_scaled(first.im, 1.0, second.re))
