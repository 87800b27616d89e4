"""Plaquettes, and what follows from them. The action and the force are those of β = 1."""

import math

import torch
from torch import Tensor

from lgkernels.backends.reference.algebra import to_algebra
from lgkernels.backends.reference.matrix import determinant, matmul
from lgkernels.backends.reference.transport import wilson_line
from lgkernels.geometry.paths import Path, planes, rectangle
from lgkernels.groups import Group


def plaquettes(links: Tensor) -> Tensor:
    return torch.stack([wilson_line(links, rectangle(mu, nu)) for mu, nu in planes(links.shape[-3])], -3)


def action_density(links: Tensor) -> Tensor:
    """`[*batch, *lattice, planes]`"""
    loops, size = plaquettes(links), links.shape[-1]
    return 1 - sum((loops[..., i, i] for i in range(1, size)), loops[..., 0, 0]).real / size


def lattice_sum(terms: Tensor, dims: int) -> Tensor:
    """Sum `[*batch, *lattice, k]` over all but the batch."""
    return terms.flatten(-dims - 1).sum(-1)


def wilson_action(links: Tensor) -> Tensor:
    return lattice_sum(action_density(links), links.shape[-3])


def staples(mu: int, dims: int) -> list[Path]:
    """Every way from x to x + mu round three sides of a plaquette."""
    return [((nu, side), (mu, 1), (nu, -side)) for nu in range(dims) if nu != mu for side in (1, -1)]


def wilson_force(links: Tensor, group: Group) -> Tensor:
    dims = links.shape[-3]
    around = [torch.stack([wilson_line(links, path) for path in staples(mu, dims)]).sum(0) for mu in range(dims)]
    return to_algebra(matmul(links, torch.stack(around, -3).mH), group) * (-group.norm / group.size)


def topological_charge(links: Tensor) -> Tensor:
    return (lattice_sum(determinant(plaquettes(links)).angle(), 2) / (2 * math.pi)).round()
