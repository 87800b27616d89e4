"""Layers for lattice gauge equivariant networks and flows. Fields are `[*batch, *lattice, channels, N, N]`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lgkernels.groups import group_named
from lgkernels.ops import checks
from lgkernels.ops.conv import bilinear_conv, weight_shape
from lgkernels.ops.matrix import trace, unchecked_algebra_part
from lgkernels.ops.smearing import bounded_layer

__all__ = ["BilinearConv", "Gate", "Linear", "StoutFlow", "ToAlgebra", "Trace"]

# A flow's ρ reaches this share of the largest invertible one. Nearer to that, the inverse takes ever more iterations.
_LARGEST_SHARE = 0.98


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


class Linear(torch.nn.Module):
    """Real combinations of a site's channels, their daggers and the unit matrix, called as `layer(field)`.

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
        super().__init__()
        self.in_channels = checks.count("in_channels", in_channels)
        self.out_channels = checks.count("out_channels", out_channels)
        self.weight = torch.nn.Parameter(torch.empty((out_channels, 2 * in_channels + 1), device=device, dtype=dtype))
        self.reset_parameters(generator)

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draw weights that keep unitary input at about unit size."""
        torch.nn.init.normal_(self.weight, std=1 / math.sqrt(self.weight.shape[1]), generator=generator)

    def forward(self, field: Tensor) -> Tensor:
        checks.matrices("field", field)
        checks.reals("the layer's weight", self.weight, field)
        if field.shape[-3:-2] != (self.in_channels,):
            raise ValueError(f"field has shape {tuple(field.shape)}, but needs [..., {self.in_channels}, N, N]")
        # With real weights, a combination of daggers is the dagger of a combination.
        mixing = self.weight[:, :-1].unflatten(1, (2, -1)).to(field.dtype)
        plain, daggered = torch.einsum("osc,...cij->s...oij", mixing, field)
        unit = torch.eye(field.shape[-1], dtype=field.dtype, device=field.device)
        return plain + daggered.mH + self.weight[:, -1, None, None] * unit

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
            links, log_det = bounded_layer(links, rho.expand(links.shape[:-3]), self.group, direction, parity, inverse)
            log_dets.append(log_det)
        return links, torch.stack(log_dets).sum(0)
