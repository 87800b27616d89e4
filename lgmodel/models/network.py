"""The paper's score network."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import group_named
from lgkernels.layouts import from_anti_hermitian
from lgkernels.nn import BilinearConv

_FREQUENCY_SCALE = 3.0


class Layer(BilinearConv):
    """An L-CNN layer whose weights follow the links' precision and device."""

    def forward(self, links: Tensor, field: Tensor) -> Tensor:
        weight = self.weight.to(links.device, links.dtype.to_real())
        return lgkernels.bilinear_conv(links, field, weight, self.kernel_size)


class ScoreNetwork(torch.nn.Module):
    """Plaquettes → `depth - 1` layers of `hidden` channels → one channel per direction.

    The time joins every hidden layer.
    """

    frequencies: Tensor

    def __init__(
        self,
        group: str,
        dims: int,
        hidden: int,
        depth: int,
        kernel_size: int,
        frequencies: int,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.group, self.dims, self.hidden, self.depth, self.kernel_size = group, dims, hidden, depth, kernel_size
        # A seed gives the same weights whatever torch's defaults.
        place: dict[str, Any] = {"dtype": torch.float32, "device": generator.device}
        layer: Callable[[int, int], Layer] = partial(
            Layer, kernel_size=kernel_size, dims=dims, generator=generator, **place
        )
        self.first = layer(dims * (dims - 1) // 2, hidden)
        self.middle = torch.nn.ModuleList(layer(hidden, hidden) for _ in range(depth - 2))
        self.second = layer(hidden, dims)
        self.register_buffer("frequencies", _FREQUENCY_SCALE * torch.randn(frequencies, generator=generator, **place))
        self.time_weight = torch.nn.Parameter(torch.zeros((depth - 1) * hidden, 2 * frequencies, **place))
        self.time_bias = torch.nn.Parameter(torch.zeros((depth - 1) * hidden, **place))

    @property
    def _is_built_in(self) -> bool:
        """Whether the weights alone fix the score: no subclass, hook or other layer alters what is computed."""
        layers = [self.first, *self.middle, self.second]
        modules = torch.nn.modules.module
        return (
            (type(self).forward, type(self).embed) == (ScoreNetwork.forward, ScoreNetwork.embed)
            and type(self).__call__ is torch.nn.Module.__call__
            and all(type(layer) is Layer for layer in layers)
            and not (modules._global_forward_hooks or modules._global_forward_pre_hooks)
            and not any(
                each._forward_hooks or each._forward_pre_hooks or {"forward", "embed"} & vars(each).keys()
                for each in (self, *layers)
            )
        )

    def embed(self, t: Tensor) -> Tensor:
        """The multiples of the unit matrix that the hidden channels gain, `[*t.shape, (depth - 1) · hidden]`."""
        angles = 2 * math.pi * t[..., None] * self.frequencies.to(t)
        features = torch.nn.functional.silu(torch.cat((angles.sin(), angles.cos()), -1))
        # Unlike a matrix product, this sum has one order whatever the thread count.
        return (features[..., None, :] * self.time_weight.to(t)).sum(-1) + self.time_bias.to(t)

    def forward(self, links: Tensor, t: float | Tensor) -> Tensor:
        """The score as algebra, `[*batch, *lattice, D, generators]`, at one time or one per lattice."""
        return self._score(links, lgkernels.plaquettes(links), time_of_each(links, t, self.group, self.dims))

    def _fading(self, t: Tensor) -> Tensor:
        """The factor on the output at this time."""
        return torch.ones_like(t)

    def _modulation(self, t: Tensor) -> Tensor:
        """The three numbers by which time changes each hidden channel, as `lgkernels.chains.Score` takes them."""
        shift = self.embed(t)
        return torch.stack((torch.ones_like(shift), torch.zeros_like(shift), shift), -1)

    def _score(self, links: Tensor, field: Tensor, t: Tensor) -> Tensor:
        # torch sums real numbers several times as fast, and the shifts' gradient is a sum over the lattice.
        unit = torch.view_as_real(torch.eye(links.shape[-1], dtype=links.dtype, device=links.device))
        shifts = self.embed(t).view(*t.shape, *[1] * self.dims, len(self.time_bias), 1, 1, 1) * unit
        for layer, shift in zip((self.first, *self.middle), shifts.split(self.hidden, -4), strict=True):
            field = torch.view_as_complex(torch.view_as_real(layer(links, field).resolve_conj()) + shift)
        return self._output(links, field)

    def _output(self, links: Tensor, field: Tensor) -> Tensor:
        return from_anti_hermitian(self.second(links, field), self.group)


def time_of_each(links: Tensor, t: float | Tensor, group: str, dims: int) -> Tensor:
    """Check that the links suit the model, and return t as a tensor: one number, or one per lattice."""
    if links.shape[-1] != group_named(group).size:
        raise ValueError(f"links has shape {tuple(links.shape)}, but the model is for {group}")
    if links.shape[-3] != dims:
        raise ValueError(f"links has {links.shape[-3]} dimensions, but the model is for {dims}")
    real = links.new_empty(0, dtype=links.dtype.to_real())
    # Copying a number to a GPU would wait for all that is queued there.
    t = real.new_full((), t) if isinstance(t, float) else torch.as_tensor(t, dtype=real.dtype, device=real.device)
    batch = links.shape[: -3 - dims]
    if t.ndim and t.shape != batch:
        raise ValueError(f"t has shape {tuple(t.shape)}, but must be one number or one per lattice, {tuple(batch)}")
    return t
