"""Layers for lattice gauge equivariant networks and flows. Fields are `[*batch, *lattice, channels, N, N]`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lgkernels.groups import group_named
from lgkernels.ops import checks
from lgkernels.ops.conv import bilinear_conv, linear_conv, local_layer, positions, weight_shape, without_daggers
from lgkernels.ops.lines import for_staples
from lgkernels.ops.matrix import trace, unchecked_algebra_part
from lgkernels.ops.smearing import bounded_layer

__all__ = ["Bilinear", "BilinearConv", "Conv", "Gate", "Linear", "StoutFlow", "ToAlgebra", "Trace"]

# A flow's ρ reaches this share of the largest invertible one. Nearer to that, the inverse takes ever more iterations.
_LARGEST_SHARE = 0.98


class _Weighted(torch.nn.Module):
    """A layer with one weight, whose first axis runs over the outputs."""

    def __init__(
        self,
        shape: tuple[int, ...],
        device: torch.device | str | None,
        dtype: torch.dtype | None,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters(generator)

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draw weights that keep unitary input at about unit size."""
        torch.nn.init.normal_(self.weight, std=1 / math.sqrt(self.weight[0].numel()), generator=generator)

    def _weight_for(self, name: str, field: Tensor, channels: int) -> Tensor:
        checks.matrices(name, field)
        weight = checks.layer_weight("the layer's weight", self.weight, field)
        checks.channels(name, field, channels)
        return weight


class _Convolution(_Weighted):
    """A layer that reaches `kernel_size` - 1 sites along each axis."""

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
        self.in_channels = checks.count("in_channels", in_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        self.kernel_size = checks.count("kernel_size", kernel_size)
        self.dims = checks.count("dims", dims)
        super().__init__(self._weight_shape(), device, dtype, generator)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, dims={self.dims}"

    def _weight_shape(self) -> tuple[int, ...]:
        raise NotImplementedError


class BilinearConv(_Convolution):
    """`bilinear_conv` with its weight, called as `layer(links, field)`.

    Args:
        dims: the lattice's number of dimensions.
        dtype: that of the weight: float32 or complex64 for complex64 fields, float64 or complex128 for complex128.
        generator: draws the initial weight. Without one, torch's global generator does, as for any layer.
    """

    def forward(self, links: Tensor, field: Tensor) -> Tensor:
        return bilinear_conv(links, field, self.weight, self.kernel_size)

    def _weight_shape(self) -> tuple[int, ...]:
        return weight_shape(self.in_channels, self.out_channels, self.dims, self.kernel_size)


class Conv(_Convolution):
    """The L-CNN's convolution: weighted sums of local and transported channels, called as `layer(links, field)`.

    The weight is `[out, positions, in]`. The positions are the site itself, and then for each direction the backward
    offsets, nearest first, and the forward ones. The arguments are those of `BilinearConv`.
    """

    def forward(self, links: Tensor, field: Tensor) -> Tensor:
        if (dims := checks.links(links)) != self.dims:
            raise ValueError(f"links has {dims} dimensions, but the layer is for {self.dims}")
        links, field = checks.field_on(links, field)
        weight = self._weight_for("field", field, self.in_channels)
        return linear_conv(links, field, without_daggers(weight.flatten(1)), self.kernel_size)

    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_channels, positions(self.dims, self.kernel_size), self.in_channels


class Bilinear(_Weighted):
    """The L-CNN's bilinear layer: Σ w_omn · left_m · right_n at each site, called as `layer(left, right)`.

    The weight is `[out, left, right]`. The fields' other axes broadcast. The keywords are those of `BilinearConv`.
    """

    def __init__(
        self,
        left_channels: int,
        right_channels: int,
        out_channels: int,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        self.left_channels = checks.count("left_channels", left_channels)
        self.right_channels = checks.count("right_channels", right_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        super().__init__((out_channels, left_channels, right_channels), device, dtype, generator)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        weight = self._weight_for("left", left, self.left_channels)
        checks.matrices("right", right, left)
        checks.channels("right", right, self.right_channels)
        # The unit matrix is no left factor here.
        weight = torch.nn.functional.pad(without_daggers(weight), (0, 0, 0, 1))
        return local_layer(*checks.broadcast("left", left, "right", right, 3), weight)

    def extra_repr(self) -> str:
        return f"{self.left_channels}, {self.right_channels}, {self.out_channels}"


class Linear(_Weighted):
    """Combinations of a site's channels, their daggers and the unit matrix, called as `layer(field)`.

    The weight is `[out, 2·in + 1]`, in that order. The keywords are those of `BilinearConv`.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        self.in_channels = checks.count("in_channels", in_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        super().__init__((out_channels, 2 * in_channels + 1), device, dtype, generator)

    def forward(self, field: Tensor) -> Tensor:
        return local_layer(None, field, self._weight_for("field", field, self.in_channels)[:, None])

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}"


class Gate(torch.nn.Module):
    """Each matrix W times `activation(Re Tr W / N)`, called as `layer(field)`."""

    def __init__(self, activation: Callable[[Tensor], Tensor] = torch.sigmoid) -> None:
        super().__init__()
        self.activation = activation

    def forward(self, field: Tensor) -> Tensor:
        return self.activation(trace(field).real / field.shape[-1])[..., None, None] * field


class Trace(torch.nn.Module):
    """Invariant features for ordinary layers: Re and Im of each channel's Tr / N, `[*batch, *lattice, 2·channels]`."""

    def forward(self, field: Tensor) -> Tensor:
        return torch.view_as_real(trace(field)).flatten(-2) / field.shape[-1]


class ToAlgebra(torch.nn.Module):
    """`layouts.from_anti_hermitian`. Of a field with a channel per direction, that is a force or a score."""

    def __init__(self, group: str) -> None:
        super().__init__()
        self.group = group_named(group).name

    def forward(self, field: Tensor) -> Tensor:
        checks.matrices("field", field)
        return unchecked_algebra_part(field, False, checks.group(self.group, "field", field))

    def extra_repr(self) -> str:
        return repr(self.group)


class StoutFlow(torch.nn.Module):
    """A normalising flow that stacks `stout_layer` with learned ρ. `flow(links)` gives `(links, log_det)`.

    It begins as the identity, serves any lattice with even extents, and follows the links' precision.

    Args:
        sweeps: how often every link is smeared. A sweep has a layer for each direction and parity.
        dims: the lattice's number of dimensions.
    """

    def __init__(
        self,
        group: str,
        sweeps: int = 4,
        *,
        dims: int = 2,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.group, self.sweeps, self.dims = group_named(group).name, checks.count("sweeps", sweeps), dims
        if checks.count("dims", dims) < 2:
            raise ValueError(f"dims is {dims}, but must be at least 2")
        self.weight = torch.nn.Parameter(torch.zeros((sweeps, dims, 2), device=device, dtype=dtype))

    @property
    def rho(self) -> Tensor:
        """Each layer's ρ, `[sweeps, directions, parities]`. Whatever the weight, the layer can be inverted."""
        return _LARGEST_SHARE / (2 * (self.dims - 1)) * self.weight.tanh()

    def forward(self, links: Tensor) -> tuple[Tensor, Tensor]:
        return self._through_layers(links, inverse=False)

    def inverse(self, links: Tensor) -> tuple[Tensor, Tensor]:
        """The links that `forward` takes to these, and the `log_det` of this way back."""
        return self._through_layers(links, inverse=True)

    def extra_repr(self) -> str:
        return f"{self.group!r}, {self.sweeps}, dims={self.dims}"

    def _through_layers(self, links: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        if (dims := checks.links(links)) != self.dims:
            raise ValueError(f"links has {dims} dimensions, but the flow is for {self.dims}")
        layers, log_dets = list(enumerate(self.rho.to(links.device, checks.REAL[links.dtype]).flatten())), []
        for k, rho in reversed(layers) if inverse else layers:
            direction, parity = divmod(k % (2 * dims), 2)
            layer = rho.expand(links.shape[:-3]), for_staples(None, links), self.group, direction, parity
            links, log_det = bounded_layer(links, *layer, inverse)
            log_dets.append(log_det)
        return links, torch.stack(log_dets).sum(0)
