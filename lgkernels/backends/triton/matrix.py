"""Products, exponentials and logarithms of complex 2×2 matrices.

With eigenvalues λ₁ = a + t and λ₂ = d - t, and the slope F = (f₁ - f₂)/(λ₁ - λ₂),

    f([[a, b], [c, d]]) = [[f₁ - tF, bF], [cF, f₂ + tF]].

Close eigenvalues take a series in z = (λ₁ - λ₂)²/4.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.triton.complexes import (
    Complex,
    add,
    add_product,
    complex_exp,
    complex_log,
    complex_series,
    mul,
    norm_squared,
    pick,
    positive,
    reciprocal,
    root,
    size,
    sub,
    times,
)
from lgkernels.backends.triton.elementary import (
    ATANHC,
    ATANHC_SLOPE,
    COSH,
    SINHC,
    SINHC_SLOPE,
    by_precision,
    filled,
    inverse,
    sqrt,
)
from lgkernels.backends.triton.entries import Matrix, dagger, determinant, load_matrix, product, scaled, store_matrix
from lgkernels.backends.triton.launch import items, kernel, launch


class Parts(NamedTuple):
    first: Complex  # f₁
    second: Complex  # f₂
    slope: Complex  # F
    shift: Complex  # t


@triton.jit
def _assemble(m: Matrix, f: Parts) -> Matrix:
    corner = mul(f.shift, f.slope)
    return Matrix(sub(f.first, corner), mul(m.b, f.slope), mul(m.c, f.slope), add(f.second, corner))


@triton.jit
def _mean_and_half(m: Matrix) -> tuple[Complex, Complex]:
    """(a ± d)/2"""
    a, d = times(0.5, m.a), times(0.5, m.d)
    return add(a, d), sub(a, d)


@triton.jit
def _coupling_size(m: Matrix) -> tl.tensor:
    return sqrt(size(m.b)) * sqrt(size(m.c))


@triton.jit
def _split(half: Complex, coupling: Complex, z: Complex) -> tuple[Complex, Complex]:
    """λ₁ - λ₂ and t, free of cancellation. `coupling` is bc."""
    delta = root(z)
    delta = pick(delta.re * half.re + delta.im * half.im < 0, times(-1.0, delta), delta)
    return times(2.0, delta), mul(coupling, reciprocal(add(delta, half)))


@triton.jit
def _backward(
    grad: Matrix, m: Matrix, slope: Complex, even_by_mean: Complex, slope_by_mean: Complex, slope_by_z: Complex
) -> Matrix:
    """The gradient through f(m) = E + F·B, where B is the traceless part. E and F depend on Tr m/2 and z."""
    change, half = dagger(grad), _mean_and_half(m)[1]
    mean_change, half_change = _mean_and_half(change)
    z_change = add_product(add_product(times(2.0, mul(half, half_change)), m.b, change.c), m.c, change.b)
    even = add_product(mul(even_by_mean, mean_change), times(0.5, slope_by_mean), z_change)
    slope_change = add_product(mul(slope_by_mean, mean_change), slope_by_z, z_change)
    odd = add_product(mul(slope_change, half), slope, half_change)
    upper = add_product(mul(slope_change, m.b), slope, change.b)
    lower = add_product(mul(slope_change, m.c), slope, change.c)
    return dagger(Matrix(add(even, odd), upper, lower, sub(even, odd)))


@triton.jit
def _exp_parts(m: Matrix) -> tuple[Parts, Complex, tl.tensor]:
    """The parts, dF/dz, and a factor that is left out of both lest a value on the way overflow."""
    mean, half = _mean_and_half(m)
    scale = tl.maximum(tl.maximum(size(half), _coupling_size(m)), 1.0)
    shrink = inverse(scale)
    small_half, coupling = times(shrink, half), mul(times(shrink, m.b), times(shrink, m.c))
    small_z = add_product(coupling, small_half, small_half)
    z = times(scale, times(scale, small_z))
    near = norm_squared(z) < 1

    gap, shift = _split(small_half, coupling, small_z)
    per_gap, shift = times(shrink, reciprocal(gap)), times(scale, shift)
    upper, lower = pick(near, mean, add(m.a, shift)), pick(near, mean, sub(m.d, shift))
    huge = tl.maximum(upper.re, lower.re) > by_precision(scale, 80.0, 700.0)
    headroom = tl.where(huge, filled(scale, 16.0), 0.0)
    first = complex_exp(Complex(upper.re - headroom, upper.im))
    second = complex_exp(Complex(lower.re - headroom, lower.im))

    even = mul(first, complex_series(z, COSH, 6, 10))
    slope = pick(near, mul(first, complex_series(z, SINHC, 6, 10)), mul(sub(first, second), per_gap))
    slope_by_z = pick(
        near,
        mul(first, complex_series(z, SINHC_SLOPE, 5, 10)),
        mul(mul(sub(add(first, second), times(2.0, slope)), per_gap), per_gap),
    )
    parts = Parts(pick(near, even, first), pick(near, even, second), slope, pick(near, times(-1.0, half), shift))
    return parts, slope_by_z, tl.where(huge, filled(scale, 8886110.520507872), 1.0)  # e¹⁶


@triton.jit
def _log_parts(m: Matrix) -> tuple[Parts, tl.tensor, tl.tensor]:
    """The parts for `shrink`·m, that factor, and where the series served."""
    scale = positive(tl.maximum(tl.maximum(size(m.a), size(m.d)), _coupling_size(m)))
    shrink = inverse(scale)
    n = scaled(shrink, m)
    mean, half = _mean_and_half(n)
    coupling = mul(n.b, n.c)
    z = add_product(coupling, half, half)
    gap, shift = _split(half, coupling, z)
    first, second = complex_log(add(m.a, times(scale, shift))), complex_log(sub(m.d, times(scale, shift)))

    # Close eigenvalues on either side of the cut have logarithms nearly 2πi apart.
    near = (4 * norm_squared(gap) < norm_squared(mean)) & (tl.abs(first.im - second.im) < 3)
    divisor = reciprocal(pick(near, mean, gap))
    slope = mul(pick(near, complex_series(mul(mul(z, divisor), divisor), ATANHC, 6, 13), sub(first, second)), divisor)
    singular = size(determinant(n)) < by_precision(scale, 2.0**-22, 2.0**-51) * size(coupling)
    slope = Complex(tl.where(singular, float("nan"), slope.re), slope.im)
    return Parts(first, second, slope, shift), shrink, near


@kernel
def _expm(count: tl.int64, matrices: tl.tensor, out: tl.tensor) -> None:
    index, live = items(count)
    m = load_matrix(matrices, index)
    parts, _, factor = _exp_parts(m)
    store_matrix(out, index, scaled(factor, _assemble(m, parts)), live)


@kernel
def _expm_backward(count: tl.int64, grad: tl.tensor, matrices: tl.tensor, out: tl.tensor) -> None:
    index, live = items(count)
    m = load_matrix(matrices, index)
    f, slope_by_z, factor = _exp_parts(m)
    result = _backward(load_matrix(grad, index), m, f.slope, times(0.5, add(f.first, f.second)), f.slope, slope_by_z)
    store_matrix(out, index, scaled(factor, result), live)


@kernel
def _logm(count: tl.int64, matrices: tl.tensor, out: tl.tensor) -> None:
    index, live = items(count)
    m = load_matrix(matrices, index)
    parts, shrink, _ = _log_parts(m)
    store_matrix(out, index, _assemble(scaled(shrink, m), parts), live)


@kernel
def _logm_backward(count: tl.int64, grad: tl.tensor, matrices: tl.tensor, out: tl.tensor) -> None:
    index, live = items(count)
    m = load_matrix(matrices, index)
    f, shrink, near = _log_parts(m)
    n = scaled(shrink, m)
    mean, half = _mean_and_half(n)
    z, per_det = add_product(mul(n.b, n.c), half, half), reciprocal(determinant(n))
    even_by_mean, divisor = mul(mean, per_det), reciprocal(pick(near, mean, z))
    square = mul(divisor, divisor)
    near_slope = mul(complex_series(mul(z, square), ATANHC_SLOPE, 6, 14), square)
    slope_by_z = mul(divisor, pick(near, near_slope, times(0.5, sub(even_by_mean, f.slope))))
    result = _backward(load_matrix(grad, index), n, f.slope, even_by_mean, times(-1.0, per_det), slope_by_z)
    store_matrix(out, index, scaled(shrink, result), live)


@kernel
def _matmul(count: tl.int64, a: tl.tensor, b: tl.tensor, out: tl.tensor) -> None:
    index, live = items(count)
    store_matrix(out, index, product(load_matrix(a, index), load_matrix(b, index)), live)


@kernel
def _matmul_backward(
    count: tl.int64, grad: tl.tensor, a: tl.tensor, b: tl.tensor, grad_a: tl.tensor, grad_b: tl.tensor
) -> None:
    index, live = items(count)
    g = load_matrix(grad, index)
    store_matrix(grad_a, index, product(g, dagger(load_matrix(b, index))), live)
    store_matrix(grad_b, index, product(dagger(load_matrix(a, index)), g), live)


def _map(kernel: triton.JITFunction, *inputs: Tensor, results: int = 1) -> tuple[Tensor, ...]:
    outputs = tuple(inputs[0].new_empty(inputs[0].shape) for _ in range(results))
    launch(kernel, inputs[0].numel() // 4, *inputs, *outputs)
    return outputs


def expm(m: Tensor) -> Tensor:
    return _map(_expm, m)[0]


def expm_backward(grad: Tensor, m: Tensor) -> tuple[Tensor, ...]:
    return _map(_expm_backward, grad, m)


def logm(m: Tensor) -> Tensor:
    return _map(_logm, m)[0]


def logm_backward(grad: Tensor, m: Tensor) -> tuple[Tensor, ...]:
    return _map(_logm_backward, grad, m)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    return _map(_matmul, a, b)[0]


def matmul_backward(grad: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, ...]:
    return _map(_matmul_backward, grad, a, b, results=2)
