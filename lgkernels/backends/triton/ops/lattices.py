"""Sums and choices over whole lattices. On a GPU, torch's own kernels are fast enough."""

import torch
from torch import Tensor


def lattice_sums(terms: Tensor, batch_axes: int, factor: float) -> Tensor:
    sums = terms.flatten(batch_axes).sum(-1, dtype=torch.float64)
    return (sums if factor == 1 else factor * sums).to(terms.dtype)


def choose_lattices(flags: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(flags.bool()[(..., *[None] * (new.ndim - flags.ndim))], new, old).contiguous()
