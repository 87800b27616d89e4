"""The user's own network as a model, and what must hold of it."""

import warnings
from typing import Any

import torch
from torch import Tensor

from lgkernels import layouts
from lgkernels.chains import group_named
from lgmodel.models.model import Model
from lgmodel.models.network import time_of_each
from lgmodel.support.tensor_file import can_hold
from lgmodel.support.torch_modes import uncompiled

_TRIAL_TIMES = 1e-4, 0.03, 1.0
_LARGEST_ASYMMETRY = 1e-2


class OwnModel(Model):
    """A model round the user's `network`, which is evaluated in its own precision."""

    _kind = "own"
    _is_built_in = False
    _architecture = ("network_name",)

    def __init__(self, network: torch.nn.Module, *, group: str, dims: int, **training: Any) -> None:
        self.check(network)
        torch.nn.Module.__init__(self)
        self.network, self.group, self.dims = network, group, dims
        self.network_name = type(uncompiled(network)).__name__
        self._record_training(**training)

    @staticmethod
    def check(network: torch.nn.Module) -> None:
        if not isinstance(network, torch.nn.Module):
            raise TypeError(f"network is {network!r}, but must be an instance of torch.nn.Module")
        for name, value in network.state_dict().items():
            if not can_hold(value):
                kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(f"the network's {name} is a {kind}, which a model file cannot hold")

    def forward(self, links: Tensor, t: float | Tensor) -> Tensor:
        t = time_of_each(links, t, self.group, self.dims)
        batch = links.shape[: -3 - self.dims]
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
        """No warning is due, since the user gives the network's code to `load_model`."""


@torch.no_grad()
def try_on(model: Model, lattice: tuple[int, ...], device: torch.device) -> None:
    """Refuse a user's network that fails on this lattice, and warn of one that is not gauge equivariant."""
    if not isinstance(model, OwnModel):
        return
    t = torch.tensor(_TRIAL_TIMES, dtype=torch.float32, device=device)
    links = layouts.random_links(lattice, model.group, batch=len(t), seed=0, device=device)
    if not (score := model(links, t)).isfinite().all():
        raise ValueError(f"the network {model.network_name} returns NaN or infinity for random links")
    omega = layouts.random_elements(links.shape[:-3], model.group, seed=1, device=device)
    wanted = layouts.gauge_transform_field(layouts.to_hermitian(score), omega)
    change = (layouts.to_hermitian(model(layouts.gauge_transform(links, omega), t)) - wanted).norm()
    if not change <= _LARGEST_ASYMMETRY * wanted.norm():
        warning = (
            f"the network {model.network_name} is not gauge equivariant. Metropolis tests and weights stay exact, "
            "but it learns slowly: build it of the layers in lgkernels.nn"
        )
        warnings.warn(warning, RuntimeWarning, stacklevel=2)


def as_trained(model: Model) -> Model:
    """Unwrap a model that was given to `train` as the network, so that it samples and is saved as before."""
    if not isinstance(model, OwnModel) or not isinstance(tuned := uncompiled(model.network), Model):
        return model
    # A file of the built-in kind would lose the user's hooks and methods.
    if not (tuned._is_built_in or isinstance(tuned, OwnModel)):
        return model
    tuned._record_training(model.beta, model._recipe, model.noise_base, model.action, model.stiffness, model.history)
    return tuned
