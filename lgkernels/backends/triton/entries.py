"""General 2×2 matrices, by their entries [[a, b], [c, d]]."""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.complexes import Complex, add, add_product, conj, constant, mul, pick, sub, times
from lgkernels.backends.triton.elements import Element
from lgkernels.backends.triton.fours import Four, load_four, store_four
from lgkernels.backends.triton.pauli import Pauli, pauli_of


class Matrix(NamedTuple):
    a: Complex
    b: Complex
    c: Complex
    d: Complex


@triton.jit
def load_matrix(tensor: tl.tensor, index: tl.tensor) -> Matrix:
    upper, lower = load_four(tensor, 2 * index), load_four(tensor, 2 * index + 1)
    return Matrix(
        Complex(upper.s, upper.x), Complex(upper.y, upper.z), Complex(lower.s, lower.x), Complex(lower.y, lower.z)
    )


@triton.jit
def store_matrix(tensor: tl.tensor, index: tl.tensor, m: Matrix, mask: tl.tensor) -> None:
    store_four(tensor, 2 * index, Four(m.a.re, m.a.im, m.b.re, m.b.im), mask)
    store_four(tensor, 2 * index + 1, Four(m.c.re, m.c.im, m.d.re, m.d.im), mask)


@triton.jit
def diagonal(tensor: tl.tensor, index: tl.tensor, value: tl.constexpr) -> Matrix:
    """value·1, in the shape and precision that `load_matrix` would give."""
    like = tl.full(index.shape, 0.0, tensor.dtype.element_ty)
    return Matrix(constant(like, value), constant(like, 0.0), constant(like, 0.0), constant(like, value))


@triton.jit
def plus(m: Matrix, n: Matrix) -> Matrix:
    return Matrix(add(m.a, n.a), add(m.b, n.b), add(m.c, n.c), add(m.d, n.d))


@triton.jit
def scaled(real: tl.tensor, m: Matrix) -> Matrix:
    return Matrix(times(real, m.a), times(real, m.b), times(real, m.c), times(real, m.d))


@triton.jit
def phased(z: Complex, m: Matrix) -> Matrix:
    return Matrix(mul(z, m.a), mul(z, m.b), mul(z, m.c), mul(z, m.d))


@triton.jit
def select(mask: tl.tensor, m: Matrix, n: Matrix) -> Matrix:
    return Matrix(pick(mask, m.a, n.a), pick(mask, m.b, n.b), pick(mask, m.c, n.c), pick(mask, m.d, n.d))


@triton.jit
def dagger(m: Matrix) -> Matrix:
    return Matrix(conj(m.a), conj(m.c), conj(m.b), conj(m.d))


@triton.jit
def product(m: Matrix, n: Matrix) -> Matrix:
    return Matrix(
        add_product(mul(m.a, n.a), m.b, n.c),
        add_product(mul(m.a, n.b), m.b, n.d),
        add_product(mul(m.c, n.a), m.d, n.c),
        add_product(mul(m.c, n.b), m.d, n.d),
    )


@triton.jit
def sandwich(line: Matrix, m: Matrix) -> Matrix:
    return product(product(line, m), dagger(line))


@triton.jit
def determinant(m: Matrix) -> Complex:
    return sub(mul(m.a, m.d), mul(m.b, m.c))


@triton.jit
def to_pauli(m: Matrix) -> Pauli:
    s, x = times(0.5, add(m.a, m.d)), times(0.5, add(m.b, m.c))
    y, z = times(0.5, sub(m.b, m.c)), times(0.5, sub(m.a, m.d))
    return Pauli(Four(s.re, x.re, -y.im, z.re), Four(s.im, x.im, y.re, z.im))


@triton.jit
def from_pauli(m: Pauli) -> Matrix:
    p, q = m.re, m.im
    return Matrix(
        Complex(p.s + p.z, q.s + q.z),
        Complex(p.x + q.y, q.x - p.y),
        Complex(p.x - q.y, q.x + p.y),
        Complex(p.s - p.z, q.s - q.z),
    )


@triton.jit
def matrix_of(u: Element) -> Matrix:
    return from_pauli(pauli_of(u))
