"""Maps between the algebra, the group and general matrices."""

import triton
import triton.language as tl
from torch import Tensor

from lgkernels._groups import GENERATORS
from lgkernels.backends.triton.complexes import times
from lgkernels.backends.triton.elementary import (
    ATANHC_SLOPE,
    PI,
    SINHC_SLOPE,
    atan2,
    divide,
    filled,
    inverse,
    series,
    sqrt,
    tiny,
)
from lgkernels.backends.triton.elements import Element, cos_sinc, exponential
from lgkernels.backends.triton.entries import Matrix, load_matrix, matrix_of, scaled, store_matrix
from lgkernels.backends.triton.fours import (
    Four,
    add_scaled,
    dot,
    load_algebra,
    scale,
    store_algebra,
    vector_dot,
    with_scalar,
)
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.polar import (
    matrix_of_backward,
    nearest,
    shrink_factor,
    split_phase,
    split_phase_backward,
)


@triton.jit
def exponential_backward(grad: Matrix, x: Four, u1: tl.constexpr) -> Four:
    grad_q, grad_angle = matrix_of_backward(grad, exponential(x, u1))
    square = 0.25 * vector_dot(x, x)
    cos, sinc = cos_sinc(square)
    sinc_slope = tl.where(square > 1, divide(cos - sinc, 2 * square), -series(-square, SINHC_SLOPE, 5, 10))
    along = 0.25 * (sinc_slope * vector_dot(grad_q, x) - sinc * grad_q.s)
    return with_scalar(0.5 * grad_angle, add_scaled(scale(0.5 * sinc, grad_q), along, x))


@triton.jit
def _principal(m: Matrix, u1: tl.constexpr) -> tuple[Element, tl.tensor]:
    """m as e^(iφ)·q with both eigenphases in (-π, π], and φ."""
    u = split_phase(m, u1)
    angle = filled(u.q.s, 0.0)
    if u1:
        # The same matrix is e^(i(φ ± π))·(-q).
        angle, to_antipode = atan2(u.phase.im, u.phase.re), atan2(sqrt(vector_dot(u.q, u.q)), -u.q.s)
        flip = (to_antipode < angle) | (to_antipode <= -angle)
        sign = tl.where(flip, filled(angle, -1.0), 1.0)
        angle = tl.where(flip, tl.where(angle > 0, angle - PI, angle + PI), angle)
        u = Element(scale(sign, u.q), times(sign, u.phase))
    return u, angle


@triton.jit
def _axis_and_ratio(q: Four) -> tuple[Four, tl.tensor]:
    """q, moved off -1 along the third axis, and its angle over the length of its vector part."""
    vanishes = vector_dot(q, q) < tiny(q.s)
    q = Four(q.s, q.x, q.y, tl.where(vanishes & (q.s <= 0), q.z + 1e-18, q.z))
    length, unit = sqrt(vector_dot(q, q)), vanishes & (q.s > 0)
    return q, divide(tl.where(unit, 1.0, atan2(length, q.s)), tl.where(unit, q.s, length))


@kernel
def _group_exp(count: tl.int64, x: tl.tensor, out: tl.tensor, u1: tl.constexpr) -> None:
    index, live = items(count)
    store_matrix(out, index, matrix_of(exponential(load_algebra(x, index, u1), u1)), live)


@kernel
def _group_exp_backward(count: tl.int64, grad: tl.tensor, x: tl.tensor, out: tl.tensor, u1: tl.constexpr) -> None:
    index, live = items(count)
    store_algebra(out, index, exponential_backward(load_matrix(grad, index), load_algebra(x, index, u1), u1), live, u1)


@kernel
def _group_log(count: tl.int64, matrices: tl.tensor, out: tl.tensor, u1: tl.constexpr) -> None:
    index, live = items(count)
    u, angle = _principal(load_matrix(matrices, index), u1)
    q, ratio = _axis_and_ratio(u.q)
    store_algebra(out, index, with_scalar(2 * angle, scale(2 * ratio, q)), live, u1)


@kernel
def _group_log_backward(
    count: tl.int64, grad: tl.tensor, matrices: tl.tensor, out: tl.tensor, u1: tl.constexpr
) -> None:
    index, live = items(count)
    m, g = load_matrix(matrices, index), scale(2.0, load_algebra(grad, index, u1))
    u = _principal(m, u1)[0]
    q, ratio = _axis_and_ratio(u.q)
    square, along, per_scalar, per_norm = vector_dot(q, q), vector_dot(g, q), inverse(q.s), inverse(dot(q, q))
    ratio_slope = tl.where(
        (16 * square < q.s * q.s) & (q.s > 0),
        -2 * series(-square * per_scalar * per_scalar, ATANHC_SLOPE, 6, 14) * per_scalar * per_scalar * per_scalar,
        divide(q.s * per_norm - ratio, square),
    )
    grad_q = with_scalar(-along * per_norm, add_scaled(scale(ratio, g), along * ratio_slope, q))
    store_matrix(out, index, split_phase_backward(grad_q, g.s, m, u.phase, u1), live)


@kernel
def _project(count: tl.int64, matrices: tl.tensor, out: tl.tensor, u1: tl.constexpr) -> None:
    index, live = items(count)
    store_matrix(out, index, matrix_of(nearest(load_matrix(matrices, index), u1)), live)


@kernel
def _project_backward(count: tl.int64, grad: tl.tensor, matrices: tl.tensor, out: tl.tensor, u1: tl.constexpr) -> None:
    index, live = items(count)
    m = load_matrix(matrices, index)
    shrink = shrink_factor(m)
    m = scaled(shrink, m)
    p, phase = split_phase(m, u1)
    per_length = inverse(sqrt(dot(p, p)))
    q = scale(per_length, p)
    grad_q, grad_angle = matrix_of_backward(load_matrix(grad, index), Element(q, phase))
    grad_p = scale(per_length, add_scaled(grad_q, -dot(grad_q, q), q))
    store_matrix(out, index, scaled(shrink, split_phase_backward(grad_p, grad_angle, m, phase, u1)), live)


def group_exp(x: Tensor) -> Tensor:
    out = x.new_empty((*x.shape[:-1], 2, 2), dtype=x.dtype.to_complex())
    launch(_group_exp, out.numel() // 4, x, out, x.shape[-1] == 4)
    return out


def group_exp_backward(grad: Tensor, x: Tensor) -> tuple[Tensor]:
    out = x.new_empty(x.shape)
    launch(_group_exp_backward, grad.numel() // 4, grad, x, out, x.shape[-1] == 4)
    return (out,)


def group_log(u: Tensor, group: str) -> Tensor:
    out = u.new_empty((*u.shape[:-2], GENERATORS[group]), dtype=u.dtype.to_real())
    launch(_group_log, u.numel() // 4, u, out, group == "U2")
    return out


def group_log_backward(grad: Tensor, u: Tensor, group: str) -> tuple[Tensor]:
    out = u.new_empty(u.shape)
    launch(_group_log_backward, u.numel() // 4, grad, u, out, group == "U2")
    return (out,)


def project(m: Tensor, group: str) -> Tensor:
    out = m.new_empty(m.shape)
    launch(_project, m.numel() // 4, m, out, group == "U2")
    return out


def project_backward(grad: Tensor, m: Tensor, group: str) -> tuple[Tensor]:
    out = m.new_empty(m.shape)
    launch(_project_backward, m.numel() // 4, grad, m, out, group == "U2")
    return (out,)
