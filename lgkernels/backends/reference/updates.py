"""The Langevin proposal and its Metropolis test."""

import math

import torch
from torch import Tensor

from lgkernels.backends.reference.action import action_density, lattice_sum
from lgkernels.backends.reference.maps import group_exp
from lgkernels.backends.reference.matrix import matmul


def langevin_step(links: Tensor, drift: Tensor, noise: Tensor, step_size: float) -> Tensor:
    return matmul(group_exp(step_size * drift + math.sqrt(2 * step_size) * noise), links)


def log_acceptance(
    links: Tensor, proposal: Tensor, drift: Tensor, proposal_drift: Tensor, noise: Tensor, step_size: float, beta: float
) -> Tensor:
    """log [p(proposal) q(links | proposal) / p(links) q(proposal | links)]. At β = 0 only q counts."""
    dims = links.shape[-3]
    # The way back from exp(iX)U is -X, so the reverse noise is -(noise + push) and needs no logarithm.
    push = math.sqrt(step_size / 2) * (drift + proposal_drift)
    log_ratio = -lattice_sum((push * (noise + push / 2)).sum(-1), dims)
    if beta == 0:
        return log_ratio
    # Differences come before the sum, which would otherwise round them away.
    return log_ratio - beta * lattice_sum(action_density(proposal) - action_density(links), dims)


def choose_lattices(flags: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` where a lattice's flag is 1, and `old` where it is 0."""
    return torch.where(flags.bool().reshape(*flags.shape, *[1] * (new.ndim - flags.ndim)), new, old).contiguous()
