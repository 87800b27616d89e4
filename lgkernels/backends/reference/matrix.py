"""Products and determinants of small complex matrices."""

import torch
from torch import Tensor


def unit_like(m: Tensor) -> Tensor:
    return torch.eye(m.shape[-1], dtype=m.dtype, device=m.device)


def trace(m: Tensor) -> Tensor:
    first, *others = [m[..., i, i] for i in range(m.shape[-1])]
    return sum(others, first) if others else first.clone()


def determinant(m: Tensor) -> Tensor:
    if m.shape[-1] == 3:
        return (m[..., 0, :] * torch.linalg.cross(m[..., 1, :], m[..., 2, :])).sum(-1)
    return m[..., 0, 0] if m.shape[-1] == 1 else m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def matmul(a: Tensor, b: Tensor) -> Tensor:
    # Outer products beat a batched GEMM at these sizes.
    first, *others = [a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1])]
    return sum(others, first)
