"""Layers for lattice gauge equivariant networks."""

import math

import torch
from torch import Tensor

from lgkernels.ops import checks
from lgkernels.ops.conv import bilinear_conv, weight_shape

__all__ = ["BilinearConv"]


class BilinearConv(torch.nn.Module):
    """`bilinear_conv` with its weight, called as `layer(links, field)`.

    Args:
        dims: the lattice's number of dimensions.
        dtype: that of the real weight: float32 for complex64 fields, float64 for complex128.
        generator: draws the initial weight. Without one, torch's global generator does, as for any layer.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int = 2,
        *,
        dims: int = 2,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = checks.count("in_channels", in_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        self.kernel_size = checks.count("kernel_size", kernel_size)
        self.dims = checks.count("dims", dims)
        shape = weight_shape(in_channels, out_channels, dims, kernel_size)
        self.weight = torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters(generator)

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draw weights that keep unitary input at about unit size."""
        torch.nn.init.normal_(self.weight, std=1 / math.sqrt(self.weight[0].numel()), generator=generator)

    def forward(self, links: Tensor, field: Tensor) -> Tensor:
        return bilinear_conv(links, field, self.weight, self.kernel_size)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, dims={self.dims}"
