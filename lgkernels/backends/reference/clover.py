"""The clover field strength, the energy density and the charge."""

import math

import torch
from torch import Tensor

from lgkernels.backends.reference.action import lattice_sum
from lgkernels.backends.reference.algebra import anti_hermitian_part
from lgkernels.backends.reference.transport import wilson_line
from lgkernels.geometry.paths import planes
from lgkernels.groups import Group


def _leaves(links: Tensor, mu: int, nu: int) -> Tensor:
    sides = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
    return torch.stack([wilson_line(links, sides[k:] + sides[:k]) for k in range(4)]).mean(0)


def field_strength(links: Tensor, group: Group) -> Tensor:
    return anti_hermitian_part(torch.stack([_leaves(links, mu, nu) for mu, nu in planes(links.shape[-3])], -3), group)


def _traces(f: Tensor, g: Tensor) -> Tensor:
    return (f * g.mT).real.sum((-2, -1))


def energy_density(links: Tensor, group: Group) -> Tensor:
    f = field_strength(links, group)
    return -_traces(f, f).sum(-1).flatten(-links.shape[-3]).mean(-1)


def clover_charge(links: Tensor, group: Group) -> Tensor:
    f01, f02, f03, f12, f13, f23 = field_strength(links, group).split(1, -3)
    return -lattice_sum(_traces(f01, f23) - _traces(f02, f13) + _traces(f03, f12), 4) / (4 * math.pi**2)
