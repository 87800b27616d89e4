"""Reading and writing packed fields, `[sites, channels, components, lanes]`.

SU(2) uses the leading components of U(2)'s. The argument `u1` is True for U(2) and None for SU(2), so
Numba compiles a kernel for each.

    link     q₀ q₁ q₂ q₃ | cos φ  sin φ
    matrix   a₀ b₁ b₂ b₃ | b₀ a₁ a₂ a₃
    algebra  x₁ x₂ x₃    | x₀
"""

import numpy as np

from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, full, permute, zero
from lgkernels.backends.cpu.memory import load, store
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.pauli import Four, Link, Matrix

LINK = {"SU2": 4, "U2": 6}
MATRIX = {"SU2": 4, "U2": 8}
ALGEBRA = {"SU2": 3, "U2": 4}

Field = np.ndarray


@inline
def _load_u1(field: Field, site: int, channel: int, component: int, u1: bool | None) -> Lanes:
    if u1 is None:
        return zero(field)
    return load(field, (site, channel, component))


@inline
def load_quaternion(field: Field, site: int, channel: int) -> Four:
    at = site, channel
    return load(field, (*at, 0)), load(field, (*at, 1)), load(field, (*at, 2)), load(field, (*at, 3))


@inline
def load_link(field: Field, site: int, mu: int, u1: bool | None) -> Link:
    if u1 is None:
        return load_quaternion(field, site, mu), full(field, 1), zero(field)
    return load_quaternion(field, site, mu), load(field, (site, mu, 4)), load(field, (site, mu, 5))


@inline
def store_link(field: Field, site: int, mu: int, u: Link, u1: bool | None) -> None:
    for k in range(4):
        store(field, (site, mu, k), u[0][k])
    if u1 is not None:
        store(field, (site, mu, 4), u[1])
        store(field, (site, mu, 5), u[2])


@inline
def load_matrix(field: Field, site: int, channel: int, u1: bool | None) -> Matrix:
    a0, b1, b2, b3 = load_quaternion(field, site, channel)
    b0, a1 = _load_u1(field, site, channel, 4, u1), _load_u1(field, site, channel, 5, u1)
    a2, a3 = _load_u1(field, site, channel, 6, u1), _load_u1(field, site, channel, 7, u1)
    return (a0, a1, a2, a3), (b0, b1, b2, b3)


@inline
def store_matrix(field: Field, site: int, channel: int, m: Matrix) -> None:
    a, b = m
    store(field, (site, channel, 0), a[0])
    store(field, (site, channel, 1), b[1])
    store(field, (site, channel, 2), b[2])
    store(field, (site, channel, 3), b[3])
    store(field, (site, channel, 4), b[0])
    store(field, (site, channel, 5), a[1])
    store(field, (site, channel, 6), a[2])
    store(field, (site, channel, 7), a[3])


@inline
def load_half(field: Field, site: int, channel: int, half: int) -> Four:
    """(a₀, b⃗) or (b₀, a⃗) of a matrix."""
    at, k = (site, channel), 4 * half
    return load(field, (*at, k)), load(field, (*at, k + 1)), load(field, (*at, k + 2)), load(field, (*at, k + 3))


@inline
def store_half(field: Field, site: int, channel: int, half: int, x: Four) -> None:
    for k in range(4):
        store(field, (site, channel, 4 * half + k), x[k])


@inline
def load_algebra(field: Field, site: int, mu: int, u1: bool | None) -> Four:
    at = site, mu
    return (_load_u1(field, site, mu, 3, u1), load(field, (*at, 0)), load(field, (*at, 1)), load(field, (*at, 2)))


@inline
def store_algebra(field: Field, site: int, mu: int, x: Four) -> None:
    store(field, (site, mu, 0), x[1])
    store(field, (site, mu, 1), x[2])
    store(field, (site, mu, 2), x[3])
    store(field, (site, mu, 3), x[0])


@inline
def behind(mu: int) -> int:
    return 2 * mu


@inline
def ahead(mu: int) -> int:
    return 2 * mu + 1


@inline
def _reorder(x: Four, order: Lanes) -> Four:
    return permute(x[0], order), permute(x[1], order), permute(x[2], order), permute(x[3], order)


@inline
def neighbour_link(layout: Layout, links: Field, site: int, hop: int, mu: int, u1: bool | None) -> Link:
    target = layout.hops[site, hop]
    if target >= 0:
        return load_link(links, target, mu, u1)
    q, cos, sin = load_link(links, ~target, mu, u1)
    order = load(layout.orders, (hop,))
    if u1 is None:
        return _reorder(q, order), cos, sin
    return _reorder(q, order), permute(cos, order), permute(sin, order)


@inline
def neighbour_matrix(layout: Layout, field: Field, site: int, hop: int, channel: int, u1: bool | None) -> Matrix:
    target = layout.hops[site, hop]
    if target >= 0:
        return load_matrix(field, target, channel, u1)
    a, b = load_matrix(field, ~target, channel, u1)
    order = load(layout.orders, (hop,))
    return _reorder(a, order), _reorder(b, order)


@inline
def neighbour_half(layout: Layout, field: Field, site: int, hop: int, channel: int, half: int) -> Four:
    target = layout.hops[site, hop]
    if target >= 0:
        return load_half(field, target, channel, half)
    return _reorder(load_half(field, ~target, channel, half), load(layout.orders, (hop,)))
