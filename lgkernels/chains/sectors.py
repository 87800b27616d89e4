"""Changes of a whole lattice that lead to another sector of the centre or of the flux, as no local update does."""

import cmath
import math

import torch
from torch import Tensor

from lgkernels.groups import Group
from lgkernels.ops.matrix import group_exp, matmul


def centre_turned(links: Tensor, group: Group, turns: Tensor) -> Tensor:
    """Multiply the last slice of each direction's links by an element of the centre. No closed loop changes.

    `turns` is `[chains, D]`. Numbers that are uniform in [0, 1) give uniform elements, and 0 gives the unit matrix.
    """
    if group.is_special:
        roots = [1, -1] if group.size == 2 else [cmath.exp(2j * math.pi * k / group.size) for k in range(group.size)]
        phases = links.new_tensor(roots)[(group.size * turns).long() % group.size][..., None, None]
    else:
        phases = group_exp(2 * math.pi * turns[..., None])
    links, dims = links.clone(), links.shape[-3]
    for mu in range(dims):
        last = links.select(1 + mu, -1)[..., mu, :, :]
        last.copy_(_times(phases[:, mu].view(-1, *[1] * (dims + 1)), last))
    return links


def with_flux(links: Tensor, plane: tuple[int, int], units: Tensor) -> Tensor:
    """Turn the phase of each plaquette in the plane by 2π·units/area. `units` has a whole number for each chain."""
    (mu, nu), dims = plane, links.shape[-3]
    width, height = links.shape[1 + mu], links.shape[1 + nu]
    angles = units.new_zeros(width, height, dims)
    x, y = (torch.arange(extent, dtype=units.dtype, device=units.device) for extent in (width, height))
    angles[:, :, nu] = 2 * math.pi / (width * height) * x[:, None]
    # These links close the torus.
    angles[-1, :, mu] = -2 * math.pi / height * y
    shape = [extent if axis in plane else 1 for axis, extent in enumerate(links.shape[1:-3])]
    return _times(group_exp((units.view(-1, 1, 1, 1) * angles).view(-1, *shape, dims, 1)), links)


def _times(phases: Tensor, links: Tensor) -> Tensor:
    """Multiply links by phases. torch's complex product rounds by the place in the batch, and `matmul` does not."""
    return matmul(phases * torch.eye(links.shape[-1], dtype=links.dtype, device=links.device), links)
