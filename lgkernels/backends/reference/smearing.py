"""Stout smearing, its invertible layers, and the gradient flow."""

import math
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.reference.action import staples_along
from lgkernels.backends.reference.algebra import from_algebra, to_algebra
from lgkernels.backends.reference.maps import group_exp
from lgkernels.backends.reference.matrix import matmul, unit_like
from lgkernels.groups import GROUPS, Group


def _of_channel(weights: Tensor, channel: int) -> Tensor | None:
    """The staples' weights are those of `weighted_lines`, or have no paths if all are 1."""
    return weights[..., channel, :, 0] if weights.shape[-2] else None


def _downhill(links: Tensor, weights: Tensor, group: Group) -> Tensor:
    """Z = TA(C U†). Without weights, that is the direction in which the Wilson action falls."""
    staples = torch.stack([staples_along(links, mu, _of_channel(weights, mu)) for mu in range(links.shape[-3])], -3)
    return to_algebra(matmul(staples, links.mH), group)


def stout(links: Tensor, rho: Tensor, weights: Tensor, steps: int, group: Group) -> Tensor:
    for _ in range(steps):
        links = matmul(group_exp(rho[..., None] * _downhill(links, weights, group)), links)
    return links


def gradient_flow(links: Tensor, weights: Tensor, step: float, steps: int, group: Group) -> Tensor:
    for _ in range(steps):
        z0 = step * _downhill(links, weights, group)
        links = matmul(group_exp(z0 / 4), links)
        z1 = step * _downhill(links, weights, group)
        links = matmul(group_exp(8 / 9 * z1 - 17 / 36 * z0), links)
        z2 = step * _downhill(links, weights, group)
        links = matmul(group_exp(3 / 4 * z2 - 8 / 9 * z1 + 17 / 36 * z0), links)
    return links


def stout_layer(
    links: Tensor, rho: Tensor, weights: Tensor, group: Group, direction: int, parity: int
) -> tuple[Tensor, Tensor]:
    active, loops = _active(links, rho, weights, direction, parity)
    x = to_algebra(loops, group)
    # The Jacobian is Ad(exp X) times this, and a rotation has determinant 1.
    spread, pull = _derivatives(loops, x, group)
    log_dets = torch.linalg.slogdet(unit_like(pull) - _product(spread, pull))[1]
    return _with_active(links, matmul(group_exp(x), active), direction, parity), log_dets.sum(-1)


def unsmear(links: Tensor, rho: Tensor, weights: Tensor, group: Group, direction: int, parity: int) -> Tensor:
    smeared, w = _active(links, rho, weights, direction, parity)
    x = _fixed_point(w.detach(), group.name)
    spread, pull = _derivatives(matmul(w.detach(), group_exp(x)), x, group)
    inverse = torch.linalg.inv_ex(unit_like(pull) - _product(pull, spread))[0]
    # Each of these steps from the solution makes one more derivative right.
    for _ in range(3):
        x = x + (inverse * (to_algebra(matmul(w, group_exp(x)), group) - x)[..., None, :]).sum(-1)
    return _with_active(links, matmul(group_exp(-x), smeared), direction, parity)


def _sites(links: Tensor, parity: int) -> Tensor:
    """The sites of one parity. Of each two neighbours in memory, one has it."""
    lattice = links.shape[-3 - links.shape[-3] : -3]
    even = torch.arange(0, math.prod(lattice), 2, device=links.device)
    return even + (sum([even // math.prod(lattice[mu:]) for mu in range(1, len(lattice))]) + parity) % 2


def _active(links: Tensor, rho: Tensor, weights: Tensor, direction: int, parity: int) -> tuple[Tensor, Tensor]:
    """The links that a layer changes and their ρ C U†, `[*batch, sites, N, N]`."""
    fields = links[..., direction, :, :], staples_along(links, direction, _of_channel(weights, 0)), rho[..., None, None]
    active, c, rho = (field.flatten(-2 - links.shape[-3], -3)[..., _sites(links, parity), :, :] for field in fields)
    return active, rho * matmul(c, active.mH)


def _with_active(links: Tensor, active: Tensor, direction: int, parity: int) -> Tensor:
    dims = links.shape[-3]
    return (
        links.flatten(-3 - dims, -3).index_copy(-3, _sites(links, parity) * dims + direction, active).view(links.shape)
    )


def _derivatives(loops: Tensor, x: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """Two matrices on the algebra: from δX to exp(-X)·δ exp(X), and from ε to TA(loops · ε)."""
    basis = from_algebra(torch.eye(group.dimension, dtype=x.dtype, device=x.device))
    products = matmul(basis[:, None], basis)
    structure = to_algebra(products - products.transpose(0, 1), group).flatten(1)
    ad = _product(x, structure).unflatten(-1, (group.dimension, group.dimension)).mT
    spread = unit = unit_like(ad)
    for k in range(23 if x.dtype == torch.float64 else 13, 1, -1):
        spread = unit - _product(ad, spread) / k
    return spread, to_algebra(matmul(loops.unsqueeze(-3), basis), group).mT


def _product(a: Tensor, b: Tensor) -> Tensor:
    with torch.autocast("cuda" if a.is_cuda else "cpu", enabled=False):
        return a @ b


@torch.library.custom_op("lgkernels_reference::fixed_point", mutates_args=())
def _fixed_point(w: Tensor, group: str) -> Tensor:
    """Solve X = TA(W·exp X). The loop tests values, which `torch.compile` and `vmap` allow only in an operator."""
    x = to_algebra(w, GROUPS[group])
    change, is_shrinking = torch.full_like(x[..., 0], math.inf), torch.ones_like(x[..., 0], dtype=torch.bool)
    while is_shrinking.any():
        # A link that has converged stays, so that its last bit does not depend on the others.
        before, x = x, to_algebra(matmul(w, group_exp(x)), GROUPS[group]).where(is_shrinking[..., None], x)
        last, change = change, (x - before).norm(dim=-1)
        is_shrinking &= change < last
    return x


@_fixed_point.register_fake
def _empty_fixed_point(w: Tensor, group: str) -> Tensor:
    return w.new_empty((*w.shape[:-2], GROUPS[group].dimension), dtype=w.dtype.to_real())


@_fixed_point.register_vmap
def _mapped_fixed_point(info: Any, dims: Any, w: Tensor, group: str) -> tuple[Tensor, int]:
    return _fixed_point(w.movedim(dims[0], 0), group), 0
