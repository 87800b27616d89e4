"""The paper's score network."""

import math

import torch
from torch import Tensor

import lgkernels
from lgkernels.layouts import from_anti_hermitian
from lgkernels.nn import BilinearConv

_FREQUENCIES = 128
_FREQUENCY_SCALE = 3.0


class ScoreNetwork(torch.nn.Module):
    """Plaquettes → `hidden` channels → one channel per direction. The time joins the hidden layer."""

    frequencies: Tensor

    def __init__(self, group: str, dims: int, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        self.group, self.dims, self.hidden = group, dims, hidden
        self.first = BilinearConv(dims * (dims - 1) // 2, hidden, dims=dims, generator=generator)
        self.second = BilinearConv(hidden, dims, dims=dims, generator=generator)
        self.register_buffer("frequencies", _FREQUENCY_SCALE * torch.randn(_FREQUENCIES, generator=generator))
        self.time_weight = torch.nn.Parameter(torch.zeros(hidden, 2 * _FREQUENCIES))
        self.time_bias = torch.nn.Parameter(torch.zeros(hidden))

    def embed(self, t: Tensor) -> Tensor:
        """The multiples of the unit matrix that the hidden channels gain, `[*t.shape, hidden]`."""
        angles = 2 * math.pi * t[..., None] * self.frequencies.to(t)
        features = torch.nn.functional.silu(torch.cat((angles.sin(), angles.cos()), -1))
        # Unlike a matrix product, this sum has one order whatever the thread count.
        return (features[..., None, :] * self.time_weight.to(t)).sum(-1) + self.time_bias.to(t)

    def forward(self, links: Tensor, t: float | Tensor) -> Tensor:
        """The score as algebra, `[*batch, *lattice, D, 3 or 4]`, at one time or one per lattice."""
        plaquettes = lgkernels.plaquettes(links)
        if links.shape[-3] != self.dims:
            raise ValueError(f"links has {links.shape[-3]} dimensions, but the model is for {self.dims}")
        real = links.new_empty(0, dtype=links.dtype.to_real())
        t = torch.as_tensor(t, dtype=real.dtype, device=real.device)
        batch = links.shape[: -3 - self.dims]
        if t.ndim and t.shape != batch:
            raise ValueError(f"t has shape {tuple(t.shape)}, but must be one number or one per lattice, {tuple(batch)}")
        shift = self.embed(t).view(*t.shape, *[1] * self.dims, self.hidden, 1, 1) * torch.eye(2).to(links)
        hidden = lgkernels.bilinear_conv(links, plaquettes, self.first.weight.to(real)) + shift
        return from_anti_hermitian(lgkernels.bilinear_conv(links, hidden, self.second.weight.to(real)), self.group)
