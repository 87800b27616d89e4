"""Random numbers for a batch of chains."""

import math

import torch
from torch import Tensor

from lgkernels.backends.interface import Batch
from lgkernels.philox import philox


def uniforms(batch: Batch, places: Tensor, step: int, purpose: int) -> Tensor:
    """`[chains, *places.shape, 4]`, in (0, 1]."""
    chains = torch.arange(batch.first, batch.first + batch.size, device=batch.device)
    words = philox(batch.seed, places, step, chains.view(-1, *[1] * places.ndim), purpose)
    return (torch.stack(words, -1).to(batch.dtype.to_real()) + 0.5) / 2**32


def normals(u: Tensor) -> Tensor:
    """Four normal numbers for four uniform ones, by the Box-Muller transform."""
    radius, angle = torch.sqrt(-2 * torch.log(u[..., 0::2])), 2 * math.pi * u[..., 1::2]
    return torch.stack((radius * angle.cos(), radius * angle.sin()), -1).flatten(-2)
