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


def weighted_lines(links: Tensor, weights: Tensor, hops: Sequence[Hops], channels: int, as_lattices: bool) -> Tensor:
    """Σ weight(d) · line with d = 1 - Re Tr line / N, for each output of each channel.

    Args:
        weights: the polynomials' complex coefficients, `[*batch, *lattice, channels · outputs, paths, powers]`. The
            lattice's axes may all have the length 1.
        hops: the paths of one channel after the other.
        as_lattices: the outputs lie along a last batch axis. Otherwise there is only one channel, or one output.
    """
    lines = torch.stack([wilson_line(links, path_of(each)) for each in hops], -3).unflatten(-3, (channels, 1, -1))
    *lower, factors = weights.unflatten(-3, (channels, weights.shape[-3] // channels)).unbind(-1)
    for coefficient in reversed(lower):
        factors = factors * deficit(lines) + coefficient
    first, *others = (factors[..., k, None, None] * lines[..., k, :, :] for k in range(lines.shape[-3]))
    sums = sum(others, first)
    return (sums.movedim(-3, -4 - links.shape[-3]) if as_lattices else sums.flatten(-4, -3)).contiguous()


def _product_along(hops: Hops, link_weights: Tensor | None) -> Tensor | float:
    """The product of the weights `[*batch, *lattice, D]` along the path from each site."""
    if link_weights is None:
        return 1.0
    dims = link_weights.shape[-1]
    product = torch.ones_like(link_weights[..., 0])
    for hop in reversed(hops):
        own, axis = link_weights[..., hop >> 1], (hop >> 1) - dims
        product = own * product.roll(-1, axis) if hop & 1 else (own * product).roll(1, axis)
    return product


def loop_action(
    links: Tensor, loops: Sequence[Hops], weights: Sequence[float], link_weights: Tensor | None = None
) -> Tensor:
    terms = []
    for hops, powers in _terms(loops, weights):
        d = deficit(wilson_line(links, path_of(hops)))
        factor = _product_along(hops, link_weights)
        terms += [factor * coefficient * d**power for power, coefficient in powers]
    return lattice_sum(torch.stack(terms, -1), links.shape[-3])


def loops_from_link(
    links: Tensor, mu: int, loops: Sequence[Hops], weights: Sequence[float], link_weights: Tensor | None = None
) -> Tensor:
    """Σ L · ∂S/∂d over the loops that contain each link along `mu`, turned so as to begin with it."""
    total = torch.zeros_like(links[..., mu, :, :])
    for hops, powers in _terms(loops, weights):
        for way in hops, retraced(hops):
            for k in [k for k, hop in enumerate(way) if hop == 2 * mu + 1]:
                loop = wilson_line(links, path_of(way[k:] + way[:k]))
                d = deficit(loop)
                slope = sum([power * c * d ** (power - 1) for power, c in powers[1:]], powers[0][1])
                slope = slope * _product_along(way[k:] + way[:k], link_weights)
                total = total + loop * (slope[..., None, None] if isinstance(slope, Tensor) else slope)
    return total


def loop_force(
    links: Tensor, loops: Sequence[Hops], weights: Sequence[float], group: Group, link_weights: Tensor | None = None
) -> Tensor:
    pulls = torch.stack([loops_from_link(links, mu, loops, weights, link_weights) for mu in range(links.shape[-3])], -3)
    return to_algebra(pulls, group) * (-group.norm / group.size)
