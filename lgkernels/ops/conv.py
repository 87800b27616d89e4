"""The bilinear convolution of lattice gauge equivariant networks."""

import torch
from torch import Tensor

from lgkernels.ops import checks
from lgkernels.ops.binding import bind

# The weight's middle axis runs over the left factors, their daggers if it is long enough, and the unit matrix.
_conv = bind(
    "bilinear_conv",
    "Tensor links, Tensor left, Tensor right, Tensor weight, int kernel_size",
    lambda _, left, __, weight, ___: left.new_empty((*left.shape[:-3], weight.shape[0], *left.shape[-2:])),
    has_weight=True,
    is_selective=True,
)


def positions(dims: int, kernel_size: int) -> int:
    return 1 + 2 * dims * (kernel_size - 1)


def weight_shape(in_channels: int, out_channels: int, dims: int, kernel_size: int) -> tuple[int, int, int]:
    return out_channels, 2 * in_channels + 1, 2 * in_channels * positions(dims, kernel_size) + 1


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int = 2) -> Tensor:
    """Weighted products of local channels with transported ones, `[*batch, *lattice, out, N, N]`.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        field: `[*batch, *lattice, C, N, N]`. Its batch axes broadcast with those of `links`.
        weight: real or complex, `[out, 2C + 1, 2CP + 1]` with P = 1 + 2D(K - 1) positions. The middle axis runs over
            the channels, their daggers and the unit matrix. The last runs over blocks of C channels (local; then
            per direction the backward offsets, nearest first, and the forward ones), the same blocks
            daggered, and the unit matrix.
        kernel_size: K, such that the layer reaches K - 1 sites along each axis.
    """
    dims, kernel_size = checks.links(links), checks.count("kernel_size", kernel_size)
    links, field = checks.field_on(links, field)
    channels = checks.count("the number of channels of field", field.shape[-3])
    weight = checks.layer_weight("weight", weight, links)
    _, left, right = weight_shape(channels, 1, dims, kernel_size)
    if weight.ndim != 3 or weight.shape[1:] != (left, right):
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but needs [out, {left}, {right}] for {channels} channels, "
            f"{dims} dimensions and kernel_size {kernel_size}"
        )
    return _conv(links, field, field, weight, kernel_size)


def linear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    """The right factors of `bilinear_conv` alone, with a weight `[out, 2CP + 1]`. The arguments are not checked."""
    return _conv(links, _no_channels(field), field, weight[:, None], kernel_size)


def local_layer(left: Tensor | None, right: Tensor, weight: Tensor) -> Tensor:
    """A convolution that transports nothing, on fields with any axes before their channels. Nothing is checked."""
    left, right = (_no_channels(right) if left is None else left).unsqueeze(-4), right.unsqueeze(-4)
    # Each site is a lattice of its own, whose link is never read.
    links = right.new_zeros(()).expand(*right.shape[:-3], 1, *right.shape[-2:])
    return _conv(links, left, right, weight, 1).squeeze(-4)


def without_daggers(weight: Tensor) -> Tensor:
    """Extend the last axis of a weight by zeros, for the daggers of the right factors and the unit matrix."""
    return torch.nn.functional.pad(weight, (0, weight.shape[-1] + 1))


def _no_channels(field: Tensor) -> Tensor:
    return field.new_empty((*field.shape[:-3], 0, *field.shape[-2:]))
