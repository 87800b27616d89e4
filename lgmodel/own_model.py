"""The user's own network as a model, and what must hold of it."""

import warnings
from typing import Any

import torch
from torch import Tensor

from lgkernels import layouts
from lgkernels.chains import group_named
from lgmodel._modes import uncompiled
from lgmodel.io.safetensors import can_hold
from lgmodel.model import Model
from lgmodel.network import time_of_each

_TRIAL_TIMES = 1e-4, 0.03, 1.0
_LARGEST_ASYMMETRY = 1e-2


class OwnModel(Model):
    """`network` has none of the paper's layers, and is evaluated in its own precision."""

    _kind, _is_unchanged, _architecture = "own", False, ("network_name",)

    def __init__(self, network: torch.nn.Module, *, group: str, dims: int, **training: Any) -> None:
        self.check(network)
        torch.nn.Module.__init__(self)
        self.network, self.group, self.dims = network, group, dims
        self.network_name = type(uncompiled(network)).__name__
        self._note(**training)

    @staticmethod
    def check(network: torch.nn.Module) -> None:
        if not isinstance(network, torch.nn.Module):
            raise TypeError(f"network is {network!r}, but must be an instance of torch.nn.Module")
        for name, value in network.state_dict().items():
            if not can_hold(value):
                kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(f"the network's {name} is a {kind}, which a model file cannot hold")

    def forward(self, links: Tensor, t: float | Tensor) -> Tensor:
        t, batch = time_of_each(links, t, self.group, self.dims), links.shape[: -3 - self.dims]
        is_double = any(each.dtype == torch.float64 for each in self.parameters())
        flat = links.reshape(-1, *links.shape[len(batch) :]).to(torch.complex128 if is_double else torch.complex64)
        # The network may write into its arguments, or reuse its result.
        score = self.network(flat.clone(), t.expand(batch).reshape(-1).to(flat.real.dtype, copy=True))
        shape = *flat.shape[:-2], group_named(self.group).dimension
        if not isinstance(score, Tensor) or score.shape != shape or not score.is_floating_point():
            got = f"{score.dtype} of shape {tuple(score.shape)}" if isinstance(score, Tensor) else type(score).__name__
            raise ValueError(f"the network {self.network_name} returns {got}, but must return real algebra, {shape}")
        return score.to(links.real.dtype, copy=True).reshape(*batch, *shape[1:])

    def _warn_of_what_is_not_saved(self, path: object) -> None:
        """Its code comes with the network that `load_model` is given."""

    @torch.no_grad()
    def _try_on(self, lattice: tuple[int, ...], device: torch.device) -> None:
        t = torch.tensor(_TRIAL_TIMES, dtype=torch.float32, device=device)
        links = layouts.random_links(lattice, self.group, batch=len(t), seed=0, device=device)
        if not (score := self(links, t)).isfinite().all():
            raise ValueError(f"the network {self.network_name} returns NaN or infinity for random links")
        omega = layouts.random_elements(links.shape[:-3], self.group, seed=1, device=device)
        wanted = layouts.gauge_transform_field(layouts.to_hermitian(score), omega)
        change = (layouts.to_hermitian(self(layouts.gauge_transform(links, omega), t)) - wanted).norm()
        if not change <= _LARGEST_ASYMMETRY * wanted.norm():
            doubt = (
                f"the network {self.network_name} is not gauge equivariant. Metropolis tests and weights stay exact, "
                "but it learns slowly: build it of the layers in lgkernels.nn"
            )
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
