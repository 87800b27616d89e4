"""The network for weights and guides. It begins as the Wilson force, which fades as the noise grows."""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import group_named
from lgmodel.models.diffusion import fading_rate, noise_scale
from lgmodel.models.model import Model

_INITIAL_SIZE = 0.3


class FadingModel(Model):
    """The paper's layers. Time also scales each hidden channel and its trace, and the output fades as a plaquette."""

    _kind = "fading"

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        planes = self.first.in_channels
        count = len(self.frequencies)
        if self.hidden < planes or self.kernel_size < 2:
            raise ValueError(
                f"hidden is {self.hidden} and kernel_size {self.kernel_size}, but in {self.dims} dimensions "
                f"the Wilson force takes at least {planes} and 2"
            )
        self.frequencies = torch.arange(count).to(self.frequencies)
        self.time_bias = torch.nn.Parameter(self.time_bias.new_zeros(3 * len(self.time_bias)))
        self.time_weight = torch.nn.Parameter(self.time_bias.new_zeros(len(self.time_bias), count))
        self._become_the_force()

    @torch.no_grad()
    def _become_the_force(self) -> None:
        """Set the weights so that the network gives the Wilson force.

        The first channels pass the plaquettes on, and each link takes those on its two sides.
        """
        group = group_named(self.group)
        planes = list(combinations(range(self.dims), 2))
        for layer in self.first, *self.middle:
            layer.weight *= _INITIAL_SIZE
            layer.weight[: len(planes)] = 0
            layer.weight[:, :, -1].diagonal()[: len(planes)] = 1
        linear = self.second.weight.zero_()[:, -1]
        size = self.stiffness * group.norm / group.size
        for channel, (mu, nu) in enumerate(planes):
            for along, across, sign in (mu, nu, -1), (nu, mu, 1):
                behind = (1 + 2 * across * (self.kernel_size - 1)) * self.hidden
                linear[along, channel], linear[along, behind + channel] = sign * size, -sign * size

    def _fading(self, t: Tensor) -> Tensor:
        return torch.exp(-fading_rate(group_named(self.group)) * noise_scale(t, self.noise_base) ** 2)

    def _modulation(self, t: Tensor) -> Tensor:
        orders = self.frequencies.to(t)
        chebyshev = torch.cos(orders * torch.acos(2 * self._fading(t) - 1)[..., None]) / (1 + orders)
        # Unlike a matrix product, this sum has one order whatever the thread count.
        values = (chebyshev[..., None, :] * self.time_weight.to(t)).sum(-1) + self.time_bias.to(t)
        gain, of_trace, shift = values.chunk(3, -1)
        return torch.stack((1 + gain, of_trace, shift), -1)

    def _score(self, links: Tensor, field: Tensor, t: Tensor) -> Tensor:
        unit = torch.eye(links.shape[-1], dtype=links.dtype, device=links.device)
        modulations = self._modulation(t).view(*t.shape, *[1] * self.dims, -1, 3)
        for layer, modulation in zip((self.first, *self.middle), modulations.split(self.hidden, -2), strict=True):
            gain, of_trace, shift = modulation.unbind(-1)
            field = layer(links, field)
            diagonal = of_trace / len(unit) * lgkernels.trace(field) + shift
            scaled = (torch.view_as_real(field).flatten(-3) * gain[..., None]).view(*field.shape, 2)
            field = torch.view_as_complex(scaled) + diagonal[..., None, None] * unit
        return self._fading(t).view(*t.shape, *[1] * (self.dims + 2)) * self._output(links, field)
