"""Products, exponentials and logarithms of complex 2×2 matrices.

With eigenvalues λ₁ = a + t and λ₂ = d - t, and the slope F = (f₁ - f₂)/(λ₁ - λ₂),

    f([[a, b], [c, d]]) = [[f₁ - tF, bF], [cF, f₂ + tF]].

Close eigenvalues take a series in z = (λ₁ - λ₂)²/4.
"""

import math

import numpy as np
from torch import Tensor

from lgkernels.backends.cpu.complexes import (
    Complex,
    constant,
    exp,
    log,
    norm_squared,
    pick,
    reciprocal,
    root,
    series,
    size,
)
from lgkernels.backends.cpu.elementary import (
    ATANHC,
    ATANHC_SLOPE,
    COSH,
    SINHC,
    SINHC_SLOPE,
    binary_scale,
    maximum,
    rough_geometric_mean,
)
from lgkernels.backends.cpu.entries import Entries, adjoint, determinant, product, times
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, Mask, any_lane, by_precision, full, where, width
from lgkernels.backends.cpu.launch import like, map_rows
from lgkernels.backends.cpu.tensors import read_run, read_two_runs, write_run, write_two_runs

_E16 = math.exp(16)


@inline
def _coupling_size(m: Entries) -> Lanes:
    return rough_geometric_mean(size(m[1]), size(m[2]))


@inline
def _split(half: Complex, coupling: Complex, z: Complex) -> tuple[Complex, Complex]:
    """λ₁ - λ₂ and t, free of cancellation. `half` is (a - d)/2 and `coupling` is bc."""
    delta = root(z)
    delta = delta * where(delta.real * half.real + delta.imag * half.imag < 0, full(z.real, -1), 1)
    return 2 * delta, coupling * reciprocal(delta + half)


@inline
def _assemble(m: Entries, first: Complex, second: Complex, slope: Complex, shift: Complex) -> Entries:
    return first - shift * slope, m[1] * slope, m[2] * slope, second + shift * slope


@inline
def _derivative_adjoint(
    grad: Entries, m: Entries, slope: Complex, mean_derivative: Complex, slope_by_mean: Complex, slope_by_z: Complex
) -> Entries:
    """The gradient through f(m) = E + F·B, where B is the traceless part. E and F depend on Tr m/2 and z."""
    change = adjoint(grad)
    half, half_change = 0.5 * (m[0] - m[3]), 0.5 * (change[0] - change[3])
    mean_change = 0.5 * (change[0] + change[3])
    z_change = 2 * (half * half_change) + m[1] * change[2] + m[2] * change[1]
    even = mean_derivative * mean_change + 0.5 * (slope_by_mean * z_change)
    slope_change = slope_by_mean * mean_change + slope_by_z * z_change
    odd = slope_change * half + slope * half_change
    upper, lower = slope_change * m[1] + slope * change[1], slope_change * m[2] + slope * change[2]
    return adjoint((even + odd, upper, lower, even - odd))


@inline
def _exp_parts(m: Entries) -> tuple[Complex, Complex, Complex, Complex, Complex, Lanes]:
    """`_assemble`'s arguments, dF/dz, and a factor left out of all lest a value on the way overflow."""
    mean, half = 0.5 * m[0] + 0.5 * m[3], 0.5 * m[0] - 0.5 * m[3]
    scale, shrink = binary_scale(maximum(maximum(size(half), _coupling_size(m)), 1.0))
    scaled_half, coupling = half * shrink, (m[1] * shrink) * (m[2] * shrink)
    scaled_z = scaled_half * scaled_half + coupling
    z = scaled_z * scale * scale
    far = ~(norm_squared(z) < 1)

    first, second, gap, shift = mean, mean, z, -1 * half
    if any_lane(far):
        gap, far_shift = _split(scaled_half, coupling, scaled_z)
        gap, shift = reciprocal(gap) * shrink, pick(far, far_shift * scale, shift)
        first, second = pick(far, m[0] + shift, mean), pick(far, m[3] - shift, mean)
    huge = maximum(first.real, second.real) > by_precision(scale, 80.0, 700.0)
    headroom = where(huge, full(scale, 16), 0)

    first = exp(first - headroom)
    even, slope = first * series(z, COSH, 6, 10), first * series(z, SINHC, 6, 10)
    slope_by_z = first * series(z, SINHC_SLOPE, 5, 10)
    if any_lane(far):
        second = exp(second - headroom)
        slope = pick(far, (first - second) * gap, slope)
        slope_by_z = pick(far, (first + second - 2 * slope) * gap * gap, slope_by_z)
    factor = where(huge, full(scale, _E16), 1)
    return pick(far, first, even), pick(far, second, even), slope, shift, slope_by_z, factor


@inline
def _log_parts(m: Entries) -> tuple[Complex, Complex, Complex, Complex, Entries, Lanes, Mask]:
    """`_assemble`'s arguments for the scaled matrix, that matrix, its factor, and where the series served."""
    scale, shrink = binary_scale(maximum(maximum(size(m[0]), size(m[3])), _coupling_size(m)))
    n = times(shrink, m)
    mean, half, coupling = 0.5 * (n[0] + n[3]), 0.5 * (n[0] - n[3]), n[1] * n[2]
    z = half * half + coupling
    gap, shift = _split(half, coupling, z)
    first, second = log(m[0] + shift * scale), log(m[3] - shift * scale)

    near = (4 * norm_squared(gap) < norm_squared(mean)) & (abs(first.imag - second.imag) < math.pi)
    inverse = reciprocal(pick(near, mean, gap))
    slope = pick(near, series(z * inverse * inverse, ATANHC, 6, 13), first - second) * inverse
    singular = size(determinant(n)) < by_precision(scale, 2.0**-22, 2.0**-51) * size(coupling)
    return first, second, pick(singular, constant(scale, math.nan), slope), shift, n, shrink, near


@kernel
def _expm(start: int, stop: int, matrices: np.ndarray, out: np.ndarray) -> None:
    for row in range(start, stop, 2 * width(out)):
        m = read_two_runs(matrices, row, stop)
        first, second, slope, shift, _, factor = _exp_parts(m)
        write_two_runs(out, row, stop, times(factor, _assemble(m, first, second, slope, shift)))


@kernel
def _expm_backward(start: int, stop: int, grad: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    for row in range(start, stop, 2 * width(out)):
        m = read_two_runs(matrices, row, stop)
        first, second, slope, _, slope_by_z, factor = _exp_parts(m)
        result = _derivative_adjoint(
            read_two_runs(grad, row, stop), m, slope, 0.5 * (first + second), slope, slope_by_z
        )
        write_two_runs(out, row, stop, times(factor, result))


@kernel
def _logm(start: int, stop: int, matrices: np.ndarray, out: np.ndarray) -> None:
    for row in range(start, stop, 2 * width(out)):
        first, second, slope, shift, n, _, _ = _log_parts(read_two_runs(matrices, row, stop))
        write_two_runs(out, row, stop, _assemble(n, first, second, slope, shift))


@kernel
def _logm_backward(start: int, stop: int, grad: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    for row in range(start, stop, 2 * width(out)):
        _, _, slope, _, n, shrink, near = _log_parts(read_two_runs(matrices, row, stop))
        mean, half = 0.5 * (n[0] + n[3]), 0.5 * (n[0] - n[3])
        z, inverse_det = half * half + n[1] * n[2], reciprocal(determinant(n))
        inverse = reciprocal(pick(near, mean, z))
        slope_by_z = inverse * pick(
            near,
            series(z * inverse * inverse, ATANHC_SLOPE, 6, 14) * inverse * inverse,
            0.5 * (mean * inverse_det - slope),
        )
        result = _derivative_adjoint(
            read_two_runs(grad, row, stop), n, slope, mean * inverse_det, -1 * inverse_det, slope_by_z
        )
        write_two_runs(out, row, stop, times(shrink, result))


@kernel
def _matmul(start: int, stop: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for row in range(start, stop, width(out)):
        write_run(out, row, stop, product(read_run(a, row, stop), read_run(b, row, stop)))


@kernel
def _matmul_backward(
    start: int, stop: int, grad: np.ndarray, a: np.ndarray, b: np.ndarray, grad_a: np.ndarray, grad_b: np.ndarray
) -> None:
    for row in range(start, stop, width(grad)):
        g = read_run(grad, row, stop)
        write_run(grad_a, row, stop, product(g, adjoint(read_run(b, row, stop))))
        write_run(grad_b, row, stop, product(adjoint(read_run(a, row, stop)), g))


def expm(m: Tensor) -> Tensor:
    return map_rows(_expm, 5, [m], [like(m)])[0]


def expm_backward(grad: Tensor, m: Tensor) -> tuple[Tensor, ...]:
    return map_rows(_expm_backward, 8, [grad, m], [like(m)])


def logm(m: Tensor) -> Tensor:
    return map_rows(_logm, 8, [m], [like(m)])[0]


def logm_backward(grad: Tensor, m: Tensor) -> tuple[Tensor, ...]:
    return map_rows(_logm_backward, 12, [grad, m], [like(m)])


def matmul(a: Tensor, b: Tensor) -> Tensor:
    return map_rows(_matmul, 1, [a, b], [like(a)])[0]


def matmul_backward(grad: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, ...]:
    return map_rows(_matmul_backward, 2, [grad, a, b], [like(a), like(b)])
