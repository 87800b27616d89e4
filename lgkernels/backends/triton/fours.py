"""Four real numbers: a quaternion s + i v·σ, a Hermitian matrix s + v·σ, or an algebra element with U(1) in s."""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.elementary import filled


class Four(NamedTuple):
    s: tl.tensor
    x: tl.tensor
    y: tl.tensor
    z: tl.tensor


@triton.jit
def scalar(s: tl.tensor) -> Four:
    zero = filled(s, 0.0)
    return Four(s, zero, zero, zero)


@triton.jit
def with_scalar(s: tl.tensor, p: Four) -> Four:
    return Four(s, p.x, p.y, p.z)


@triton.jit
def scale(factor: tl.tensor, p: Four) -> Four:
    return Four(p.s * factor, p.x * factor, p.y * factor, p.z * factor)


@triton.jit
def add_scaled(p: Four, factor: tl.tensor, q: Four) -> Four:
    return Four(p.s + q.s * factor, p.x + q.x * factor, p.y + q.y * factor, p.z + q.z * factor)


@triton.jit
def vector_dot(p: Four, q: Four) -> tl.tensor:
    return p.x * q.x + p.y * q.y + p.z * q.z


@triton.jit
def dot(p: Four, q: Four) -> tl.tensor:
    return vector_dot(p, q) + p.s * q.s


@triton.jit
def choose(mask: tl.tensor, p: Four, q: Four) -> Four:
    return Four(tl.where(mask, p.s, q.s), tl.where(mask, p.x, q.x), tl.where(mask, p.y, q.y), tl.where(mask, p.z, q.z))


@triton.jit
def add_cross(total: Four, p: Four, q: Four) -> Four:
    """total + [p, q]/2i, for Hermitian matrices."""
    return Four(
        total.s,
        total.x + p.y * q.z - p.z * q.y,
        total.y + p.z * q.x - p.x * q.z,
        total.z + p.x * q.y - p.y * q.x,
    )


@triton.jit
def symmetric(p: Four, q: Four) -> Four:
    """{p, q}/2, for Hermitian matrices."""
    return Four(dot(p, q), p.s * q.x + p.x * q.s, p.s * q.y + p.y * q.s, p.s * q.z + p.z * q.s)


@triton.jit
def conjugate(q: Four) -> Four:
    return Four(q.s, -q.x, -q.y, -q.z)


@triton.jit
def quaternion_product(p: Four, q: Four) -> Four:
    return add_cross(with_scalar(p.s * q.s - vector_dot(p, q), symmetric(p, q)), q, p)


@triton.jit
def rotate(q: Four, h: Four) -> Four:
    """q h q†, for a unit quaternion and a Hermitian matrix."""
    x, y, z = q.x + q.x, q.y + q.y, q.z + q.z
    diagonal = (q.s + q.s) * q.s - 1
    return Four(
        h.s,
        (diagonal + x * q.x) * h.x + (x * q.y + z * q.s) * h.y + (z * q.x - y * q.s) * h.z,
        (x * q.y - z * q.s) * h.x + (diagonal + y * q.y) * h.y + (y * q.z + x * q.s) * h.z,
        (z * q.x + y * q.s) * h.x + (y * q.z - x * q.s) * h.y + (diagonal + z * q.z) * h.z,
    )


@triton.jit
def _addresses(tensor: tl.tensor, index: tl.tensor) -> tl.tensor:
    # As a last axis, the four numbers make one wide access.
    return tensor + (tl.expand_dims(4 * index, -1) + tl.arange(0, 4))


@triton.jit
def load_four(tensor: tl.tensor, index: tl.tensor) -> Four:
    """From `[..., 4]`."""
    even, odd = tl.split(tl.reshape(tl.load(_addresses(tensor, index)), index.shape + (2, 2)))  # noqa: RUF005
    s, y = tl.split(even)
    x, z = tl.split(odd)
    return Four(s, x, y, z)


@triton.jit
def store_four(tensor: tl.tensor, index: tl.tensor, p: Four, mask: tl.tensor) -> None:
    values = tl.reshape(tl.join(tl.join(p.s, p.y), tl.join(p.x, p.z)), index.shape + (4,))  # noqa: RUF005
    tl.store(_addresses(tensor, index), values, tl.expand_dims(mask, -1))


@triton.jit
def load_algebra(tensor: tl.tensor, index: tl.tensor, u1: tl.constexpr) -> Four:
    """From the ops' `[..., 3 or 4]`, which has U(1) last."""
    if u1:
        p = load_four(tensor, index)
        return Four(p.z, p.s, p.x, p.y)
    else:
        x = tl.load(tensor + 3 * index)
        return Four(filled(x, 0.0), x, tl.load(tensor + 3 * index + 1), tl.load(tensor + 3 * index + 2))


@triton.jit
def store_algebra(tensor: tl.tensor, index: tl.tensor, p: Four, mask: tl.tensor, u1: tl.constexpr) -> None:
    if u1:
        store_four(tensor, index, Four(p.x, p.y, p.z, p.s), mask)
    else:
        for k in tl.static_range(3):
            tl.store(tensor + 3 * index + k, p[k + 1], mask)
