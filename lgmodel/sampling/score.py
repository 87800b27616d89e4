"""A model as the drift of a sampler."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

import lgkernels
from lgkernels import layouts
from lgkernels.chains import Drift, Network, Score
from lgmodel.model import Model
from lgmodel.theory import Theory


class RescaledScore:
    """The model's score times β/β₀."""

    def __init__(self, model: Model, theory: Theory, device: torch.device) -> None:
        self._scale, self._on_device = theory.stiffness / model.stiffness, _on(device, model)
        self._fused = (model.depth, model.kernel_size) == (2, 2) and model._is_unchanged
        if self._fused:
            self._model = copy.deepcopy(model).requires_grad_(False).cpu()
            self._network = Network(self._model.first.weight, self._model.second.weight)
        weights = sum(parameter.numel() for parameter in model.parameters()) - model.time_weight.numel()
        self.work = (2 + weights // 400) * (1 if self._fused else 4)

    def at(self, t: float, factor: float = 1.0) -> Drift:
        """In the fused kernels' form, where they can run this network."""
        if not self._fused:
            return self.function(t, factor)
        shift = self._model.embed(torch.tensor(t, dtype=torch.float64, device="cpu"))
        return Score(self._network, torch.stack((shift * 0 + 1, shift * 0, shift), -1), factor * self._scale)

    def function(self, t: float, factor: float = 1.0) -> Callable[[Tensor], Tensor]:
        return lambda links: factor * self._scale * self._on_device(links, t)


@torch.no_grad()
def probe(model: Model, theory: Theory, device: torch.device) -> list[float] | None:
    """Numbers that tell one changed model from another with the same weights."""
    if model._is_unchanged:
        return None
    links = layouts.random_links(theory.lattice, theory.group, batch=1, seed=0, device=device)
    force, model = lgkernels.wilson_force(links, 1, theory.group).double(), _on(device, model)
    # The distance from the force tells the sign too.
    return [(model(links, t).double() - side * force).norm().item() for t in (0.001, 0.03, 0.3) for side in (0, 1)]


def _on(device: torch.device, model: Model) -> Model:
    """The user's own object if it is there already, so that hooks keep their state."""
    return model if model.time_bias.device == device else copy.deepcopy(model).to(device)
