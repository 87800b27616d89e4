"""An action of any loops, at β = 1. The arguments are the fields of a `LoopSet`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lgkernels.backends.reference.action import deficit, lattice_sum
from lgkernels.backends.reference.algebra import to_algebra
from lgkernels.backends.reference.transport import wilson_line
from lgkernels.geometry.paths import Hops, path_of, retraced
from lgkernels.groups import Group


def _terms(loops: Sequence[Hops], weights: Sequence[float]) -> list[tuple[Hops, list[tuple[int, float]]]]:
    """Each loop with its powers and their coefficients."""
    degree = len(weights) // len(loops)
    return [
        (tuple(hops), [(power + 1, weights[k * degree + power]) for power in range(degree)])
        for k, hops in enumerate(loops)
    ]


def loop_action(links: Tensor, loops: Sequence[Hops], weights: Sequence[float]) -> Tensor:
    terms = []
    for hops, powers in _terms(loops, weights):
        d = deficit(wilson_line(links, path_of(hops)))
        terms += [coefficient * d**power for power, coefficient in powers]
    return lattice_sum(torch.stack(terms, -1), links.shape[-3])


def loops_from_link(links: Tensor, mu: int, loops: Sequence[Hops], weights: Sequence[float]) -> Tensor:
    """Σ L · ∂S/∂d over the loops that contain each link along `mu`, turned so as to begin with it."""
    total = torch.zeros_like(links[..., mu, :, :])
    for hops, powers in _terms(loops, weights):
        for way in hops, retraced(hops):
            for k in [k for k, hop in enumerate(way) if hop == 2 * mu + 1]:
                loop = wilson_line(links, path_of(way[k:] + way[:k]))
                d = deficit(loop)[..., None, None]
                total = total + loop * sum([power * c * d ** (power - 1) for power, c in powers[1:]], powers[0][1])
    return total


def loop_force(links: Tensor, loops: Sequence[Hops], weights: Sequence[float], group: Group) -> Tensor:
    pulls = torch.stack([loops_from_link(links, mu, loops, weights) for mu in range(links.shape[-3])], -3)
    return to_algebra(pulls, group) * (-group.norm / group.size)
