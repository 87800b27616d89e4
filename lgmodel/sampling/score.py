"""A model as the drift of a sampler."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from lgkernels.chains import Drift, Network, Score
from lgmodel.model import Model
from lgmodel.theory import Theory


class RescaledScore:
    """The model's score times β/β₀."""

    def __init__(self, model: Model, theory: Theory, device: torch.device) -> None:
        self._model, self._scale = copy.deepcopy(model).requires_grad_(False).cpu(), theory.stiffness / model.stiffness
        self._network = Network(self._model.first.weight, self._model.second.weight)
        self._on_device = copy.deepcopy(self._model).to(device)
        self._fused = (model.depth, model.kernel_size) == (2, 2)
        weights = sum(parameter.numel() for parameter in model.parameters()) - model.time_weight.numel()
        self.work = (2 + weights // 400) * (1 if self._fused else 4)

    def at(self, t: float, factor: float = 1.0) -> Drift:
        """In the fused kernels' form, where they can run this network."""
        if not self._fused:
            return self.function(t, factor)
        return Score(self._network, self._model.embed(torch.tensor(t, dtype=torch.float64)), factor * self._scale)

    def function(self, t: float, factor: float = 1.0) -> Callable[[Tensor], Tensor]:
        return lambda links: factor * self._scale * self._on_device(links, t)
