"""The bilinear convolution of lattice gauge equivariant networks."""

import torch
from torch import Tensor

from lgkernels.geometry.paths import stencil
from lgkernels.ops import checks
from lgkernels.ops.binding import bind
from lgkernels.ops.transport import transport


def _by_transports(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    """The convolution as a local one on more channels: the transported ones, which are right factors alone."""
    moved = [transport(links, field, path) for path in stencil(links.shape[-3], kernel_size)[1:]]
    return _conv(links, torch.cat([field, *moved], -3), weight, 1)


_conv = bind(
    "bilinear_conv",
    "Tensor links, Tensor field, Tensor weight, int kernel_size",
    lambda _, field, weight, __: field.new_empty((*field.shape[:-3], weight.shape[0], *field.shape[-2:])),
    has_weight=True,
    of_other_ops=_by_transports,
)


def weight_shape(in_channels: int, out_channels: int, dims: int, kernel_size: int) -> tuple[int, int, int]:
    positions = 1 + 2 * dims * (kernel_size - 1)
    return out_channels, 2 * in_channels + 1, 2 * in_channels * positions + 1


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int = 2) -> Tensor:
    """Weighted products of local channels with transported ones, `[*batch, *lattice, out, N, N]`.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        field: `[*batch, *lattice, C, N, N]`. Its batch axes broadcast with those of `links`.
        weight: real, `[out, 2C + 1, 2CP + 1]` with P = 1 + 2D(K - 1) positions. The middle axis runs over the
            channels, their daggers and the unit matrix. The last runs over blocks of C channels (local; then
            per direction the backward offsets, nearest first, and the forward ones), the same blocks
            daggered, and the unit matrix.
        kernel_size: K, such that the layer reaches K - 1 sites along each axis.
    """
    dims, kernel_size = checks.links(links), checks.count("kernel_size", kernel_size)
    links, field = checks.field_on(links, field)
    channels = checks.count("the number of channels of field", field.shape[-3])
    checks.reals("weight", weight, links)
    _, left, right = weight_shape(channels, 1, dims, kernel_size)
    if weight.ndim != 3 or weight.shape[1:] != (left, right):
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but needs [out, {left}, {right}] for {channels} channels, "
            f"{dims} dimensions and kernel_size {kernel_size}"
        )
    return _conv(links, field, weight, kernel_size)
