"""General complex 2×2 matrices in lanes, as their four entries."""

from lgkernels.backends.cpu.complexes import Complex, cartesian, conj, constant
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes
from lgkernels.backends.cpu.pauli import Link, Matrix, as_matrix

Entries = tuple[Complex, Complex, Complex, Complex]


@inline
def diagonal(like: Lanes, value: float) -> Entries:
    return constant(like, value), constant(like, 0.0), constant(like, 0.0), constant(like, value)


@inline
def plus(m: Entries, n: Entries) -> Entries:
    return m[0] + n[0], m[1] + n[1], m[2] + n[2], m[3] + n[3]


@inline
def times(factor: Complex, m: Entries) -> Entries:
    return factor * m[0], factor * m[1], factor * m[2], factor * m[3]


@inline
def adjoint(m: Entries) -> Entries:
    return conj(m[0]), conj(m[2]), conj(m[1]), conj(m[3])


@inline
def _inner(a: Complex, b: Complex, c: Complex, d: Complex) -> Complex:
    """a·b + c·d, ordered so that every product but one fuses with its sum."""
    return cartesian(
        a.real * b.real - a.imag * b.imag + c.real * d.real - c.imag * d.imag,
        a.real * b.imag + a.imag * b.real + c.real * d.imag + c.imag * d.real,
    )


@inline
def product(m: Entries, n: Entries) -> Entries:
    return (
        _inner(m[0], n[0], m[1], n[2]),
        _inner(m[0], n[1], m[1], n[3]),
        _inner(m[2], n[0], m[3], n[2]),
        _inner(m[2], n[1], m[3], n[3]),
    )


@inline
def sandwich(line: Entries, m: Entries) -> Entries:
    """line · m · line†"""
    return product(product(line, m), adjoint(line))


@inline
def determinant(m: Entries) -> Complex:
    return m[0] * m[3] - m[1] * m[2]


@inline
def to_pauli(m: Entries) -> Matrix:
    half = times(0.5, m)
    h0, h1, h2, h3 = half[0] + half[3], half[1] + half[2], half[1] - half[2], half[0] - half[3]
    return (h0.real, h1.real, -h2.imag, h3.real), (h0.imag, h1.imag, h2.real, h3.imag)


@inline
def from_pauli(m: Matrix) -> Entries:
    a, b = m
    return (
        cartesian(a[0] + a[3], b[0] + b[3]),
        cartesian(a[1] + b[2], b[1] - a[2]),
        cartesian(a[1] - b[2], b[1] + a[2]),
        cartesian(a[0] - a[3], b[0] - b[3]),
    )


@inline
def from_link(u: Link) -> Entries:
    return from_pauli(as_matrix(u))
