"""Maps between the algebra, the group and general matrices."""

import math

import numpy as np
from torch import Tensor

from lgkernels._groups import GENERATORS
from lgkernels.backends.cpu.elementary import ATANHC_SLOPE, SINHC_SLOPE, atan2, series
from lgkernels.backends.cpu.entries import Entries, from_link, times
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, by_precision, full, sqrt, where, width
from lgkernels.backends.cpu.launch import U1, empty, like, map_rows, u1_of
from lgkernels.backends.cpu.pauli import Four, Link, add_scaled, cos_sinc, dot, exponential, scale
from lgkernels.backends.cpu.polar import link_backward, nearest, shrink_factor, split_phase, split_phase_backward
from lgkernels.backends.cpu.tensors import read_algebra_run, read_run, write_algebra_run, write_run


@inline
def _vector_dot(x: Four, y: Four) -> Lanes:
    return x[1] * y[1] + x[2] * y[2] + x[3] * y[3]


@inline
def exponential_backward(grad: Entries, x: Four, u1: bool | None) -> Four:
    grad_q, grad_phase = link_backward(grad, exponential(x, u1))
    h = scale(full(x[1], 0.5), x)
    square = _vector_dot(h, h)
    cos, sinc = cos_sinc(square)
    sinc_slope = where(square > 1, (cos - sinc) / (2 * square), -series(-square, SINHC_SLOPE, 5, 10))
    v = add_scaled(scale(0.5 * sinc, grad_q), sinc_slope * _vector_dot(grad_q, h) - 0.5 * sinc * grad_q[0], h)
    return 0.5 * grad_phase, v[1], v[2], v[3]


@inline
def _principal(m: Entries, u1: bool | None) -> tuple[Link, Lanes]:
    """m as e^(iφ)·q with both eigenphases in (-π, π], and φ."""
    q, cos, sin = split_phase(m, u1)
    if u1 is None:
        return (q, cos, sin), sin
    # The same matrix is e^(i(φ ± π))·(-q).
    phase, to_antipode = atan2(sin, cos), atan2(sqrt(_vector_dot(q, q)), -q[0])
    flip = (to_antipode < phase) | (to_antipode <= -phase)
    sign = where(flip, full(cos, -1), 1)
    phase = where(flip, where(phase > 0, phase - math.pi, phase + math.pi), phase)
    return (scale(sign, q), sign * cos, sign * sin), phase


@inline
def _axis_and_ratio(q: Four) -> tuple[Four, Lanes]:
    """q, moved off -1 along the third axis, and its angle over the length of its vector part."""
    vanishes = _vector_dot(q, q) < by_precision(q[0], 2.0**-126, 2.0**-1022)
    q = q[0], q[1], q[2], where(vanishes & (q[0] <= 0), q[3] + 1e-18, q[3])
    length = sqrt(_vector_dot(q, q))
    return q, where(vanishes & (q[0] > 0), 1 / q[0], atan2(length, q[0]) / length)


@kernel
def _group_exp(start: int, stop: int, x: np.ndarray, out: np.ndarray, u1: bool | None) -> None:
    for row in range(start, stop, width(out)):
        write_run(out, row, stop, from_link(exponential(read_algebra_run(x, row, stop, u1), u1)))


@kernel
def _group_exp_backward(
    start: int, stop: int, grad: np.ndarray, x: np.ndarray, out: np.ndarray, u1: bool | None
) -> None:
    for row in range(start, stop, width(out)):
        result = exponential_backward(read_run(grad, row, stop), read_algebra_run(x, row, stop, u1), u1)
        write_algebra_run(out, row, stop, result, u1)


@kernel
def _group_log(start: int, stop: int, matrices: np.ndarray, out: np.ndarray, u1: bool | None) -> None:
    for row in range(start, stop, width(out)):
        u, phase = _principal(read_run(matrices, row, stop), u1)
        q, ratio = _axis_and_ratio(u[0])
        v = scale(2 * ratio, q)
        write_algebra_run(out, row, stop, (2 * phase, v[1], v[2], v[3]), u1)


@kernel
def _group_log_backward(
    start: int, stop: int, grad: np.ndarray, matrices: np.ndarray, out: np.ndarray, u1: bool | None
) -> None:
    for row in range(start, stop, width(out)):
        m, g = read_run(matrices, row, stop), read_algebra_run(grad, row, stop, u1)
        u = _principal(m, u1)[0]
        q, ratio = _axis_and_ratio(u[0])
        square, along, inverse = _vector_dot(q, q), 2 * _vector_dot(g, q), 1 / q[0]
        ratio_slope = where(
            (16 * square < q[0] * q[0]) & (q[0] > 0),
            -2 * series(-square * inverse * inverse, ATANHC_SLOPE, 6, 14) * inverse * inverse * inverse,
            (q[0] / dot(q, q) - ratio) / square,
        )
        v = add_scaled(scale(2 * ratio, g), along * ratio_slope, q)
        write_run(out, row, stop, split_phase_backward((-along / dot(q, q), v[1], v[2], v[3]), 2 * g[0], m, u, u1))


@kernel
def _project(start: int, stop: int, matrices: np.ndarray, out: np.ndarray, u1: bool | None) -> None:
    for row in range(start, stop, width(out)):
        write_run(out, row, stop, from_link(nearest(read_run(matrices, row, stop), u1)))


@kernel
def _project_backward(
    start: int, stop: int, grad: np.ndarray, matrices: np.ndarray, out: np.ndarray, u1: bool | None
) -> None:
    for row in range(start, stop, width(out)):
        m = read_run(matrices, row, stop)
        shrink = shrink_factor(m)
        m = times(shrink, m)
        p, cos, sin = split_phase(m, u1)
        inverse_length = 1 / sqrt(dot(p, p))
        u = scale(inverse_length, p), cos, sin
        grad_q, grad_phase = link_backward(read_run(grad, row, stop), u)
        grad_p = scale(inverse_length, add_scaled(grad_q, -dot(grad_q, u[0]), u[0]))
        write_run(out, row, stop, times(shrink, split_phase_backward(grad_p, grad_phase, m, u, u1)))


def group_exp(x: Tensor) -> Tensor:
    return map_rows(_group_exp, 2, [x], [empty((*x.shape[:-1], 2, 2), x.dtype.to_complex())], u1_of(x))[0]


def group_exp_backward(grad: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    return map_rows(_group_exp_backward, 3, [grad, x], [like(x)], u1_of(x))


def group_log(u: Tensor, group: str) -> Tensor:
    return map_rows(_group_log, 5, [u], [empty((*u.shape[:-2], GENERATORS[group]), u.dtype.to_real())], U1[group])[0]


def group_log_backward(grad: Tensor, u: Tensor, group: str) -> tuple[Tensor, ...]:
    return map_rows(_group_log_backward, 8, [grad, u], [like(u)], U1[group])


def project(m: Tensor, group: str) -> Tensor:
    return map_rows(_project, 4, [m], [like(m)], U1[group])[0]


def project_backward(grad: Tensor, m: Tensor, group: str) -> tuple[Tensor, ...]:
    return map_rows(_project_backward, 6, [grad, m], [like(m)], U1[group])
