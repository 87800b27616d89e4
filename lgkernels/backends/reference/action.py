"""Plaquettes, and what follows from them. The action is that of β = 1."""

import math

import torch
from torch import Tensor

from lgkernels.backends.reference.algebra import to_algebra
from lgkernels.backends.reference.matrix import determinant, matmul, trace
from lgkernels.backends.reference.transport import wilson_line
from lgkernels.geometry.paths import planes, rectangle
from lgkernels.groups import Group


def plaquettes(links: Tensor) -> Tensor:
    return torch.stack([wilson_line(links, rectangle(mu, nu)) for mu, nu in planes(links.shape[-3])], -3)


def deficit(loops: Tensor) -> Tensor:
    return 1 - trace(loops).real / loops.shape[-1]


def action_density(links: Tensor) -> Tensor:
    """1 - Re Tr P / N of each plaquette, `[*batch, *lattice, planes]`."""
    return deficit(plaquettes(links))


def lattice_sum(terms: Tensor, dims: int) -> Tensor:
    """Sum `[*batch, *lattice, k]` over all but the batch."""
    return terms.flatten(-dims - 1).sum(-1)


def wilson_action(links: Tensor) -> Tensor:
    return lattice_sum(action_density(links), links.shape[-3])


def staples_along(links: Tensor, mu: int, weights: Tensor | None = None) -> Tensor:
    """The sum of all ways from x to x + mu round three sides of a plaquette, with any `weights` `[..., ways]`."""
    paths = [((nu, side), (mu, 1), (nu, -side)) for nu in range(links.shape[-3]) if nu != mu for side in (1, -1)]
    ways = [wilson_line(links, path) for path in paths]
    return torch.stack(
        ways if weights is None else [weights[..., k, None, None] * way for k, way in enumerate(ways)]
    ).sum(0)


def staples(links: Tensor) -> Tensor:
    return torch.stack([staples_along(links, mu) for mu in range(links.shape[-3])], -3)


def wilson_force(links: Tensor, beta: float, group: Group) -> Tensor:
    return to_algebra(matmul(links, staples(links).mH), group) * (-beta * group.norm / group.size)


def topological_charge(links: Tensor) -> Tensor:
    return (lattice_sum(determinant(plaquettes(links)).angle(), 2) / (2 * math.pi)).round()
