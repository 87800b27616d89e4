"""One site of a bilinear layer with folded weights: see `lgkernels.backends.folding`."""

import numpy as np

from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import REGISTERS, full
from lgkernels.backends.cpu.packed.fields import Field, load_matrix
from lgkernels.backends.cpu.pauli import Matrix, add_anticommutator, add_commutator, add_scaled, negate, scale


@inline
def _sums(weights: np.ndarray, near: Field, u1: bool | None) -> tuple[Matrix, Matrix]:
    count = len(weights) - 1
    a, b = load_matrix(near, 0, 0, u1)
    xa, xb = scale(full(near, weights[0, 0]), a), scale(full(near, weights[0, 1]), b)
    ya, yb = scale(full(near, weights[0, 2]), a), scale(full(near, weights[0, 3]), b)
    xa = xa[0] + weights[count, 0], xa[1], xa[2], xa[3]
    ya = ya[0] + weights[count, 2], ya[1], ya[2], ya[3]
    for n in range(1, count):
        a, b = load_matrix(near, 0, n, u1)
        xa, xb = add_scaled(xa, full(near, weights[n, 0]), a), add_scaled(xb, full(near, weights[n, 1]), b)
        ya, yb = add_scaled(ya, full(near, weights[n, 2]), a), add_scaled(yb, full(near, weights[n, 3]), b)
    return (xa, xb), (ya, yb)


@inline
def contract(weights: np.ndarray, near: Field, u1: bool | None) -> tuple[Matrix, Matrix]:
    """What multiplies a local channel's a and ib. Its sums, sixteen for U(2), stay in registers."""
    if u1 is None or REGISTERS > 16:
        return _sums(weights, near, u1)
    # Each pass keeps half of the sums, and the compiler drops the others.
    (xa, _), (ya, _) = _sums(weights, near, u1)
    (_, xb), (_, yb) = _sums(weights, near, u1)
    return (xa, xb), (ya, yb)


@inline
def output_channel(weights: np.ndarray, near: Field, u1: bool | None) -> Matrix:
    """One output channel. The compiler drops the sums behind any part that the caller ignores."""
    channels = len(weights) - 1
    real, imaginary = contract(weights[channels], near, u1)[0]
    for m in range(channels):
        (xa, xb), (ya, yb) = contract(weights[m], near, u1)
        a, b = load_matrix(near, 0, m, u1)
        real = add_anticommutator(add_anticommutator(real, a, xa), negate(b), yb)
        real = add_commutator(add_commutator(real, xb, a), ya, b)
        imaginary = add_anticommutator(add_anticommutator(imaginary, a, xb), b, ya)
        imaginary = add_commutator(add_commutator(imaginary, a, xa), yb, b)
    return real, imaginary
