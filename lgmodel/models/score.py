"""A model as the drift of a sampler."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain

import torch
from torch import Tensor

import lgkernels
from lgkernels import layouts
from lgkernels.chains import Drift, Group, Network, Score
from lgmodel.models.model import Model
from lgmodel.theory.theory import Theory


class RescaledScore:
    """The model's score times β/β₀, where β₀ is the coupling that it was trained at."""

    def __init__(self, model: Model, theory: Theory, device: torch.device) -> None:
        self._scale = theory.stiffness / model.stiffness
        self._on_device = on_device(device, model)
        self._fused = model._is_built_in and (model.depth, model.kernel_size) == (2, 2)
        self.has_failed = False
        if self._fused:
            self._model = copy.deepcopy(model).requires_grad_(False).cpu()
            self._network = Network(self._model.first.weight, self._model.second.weight)
        weights = sum(parameter.numel() for name, parameter in model.named_parameters() if name != "time_weight")
        # The cost of one score, in Wilson forces.
        self.cost = (2 + weights // 400) * (1 if self._fused else 4)
        self.noise_base = model.noise_base
        # Each time's embedding is computed once for all batches.
        self._scores: dict[tuple[float, float], Score] = {}

    def at(self, t: float, factor: float = 1.0) -> Drift:
        """The drift at time t, times `factor`. It has the fused kernels' form if they can run this network."""
        if not self._fused:
            return self.function(t, factor)
        if (t, factor) not in self._scores:
            self._scores[t, factor] = self._fused_at(t, factor)
        return self._scores[t, factor]

    def _fused_at(self, t: float, factor: float) -> Score:
        time = torch.tensor(t, dtype=torch.float64, device="cpu")
        strength = factor * self._scale * self._model._fading(time).item()
        return Score(self._network, self._model._modulation(time), strength)

    def function(self, t: float, factor: float = 1.0) -> Callable[[Tensor], Tensor]:
        """The drift at time t, times `factor`, as a function of the links."""
        return partial(self._drift, t, factor * self._scale)

    def _drift(self, t: float, factor: float, links: Tensor) -> Tensor:
        """Where the network gives NaN or infinity, the drift is zero. Tests and weights are exact with any drift."""
        drift = factor * self._on_device(links.clone(), t)
        if not self.has_failed and not drift.isfinite().all():
            self.has_failed = True
            warning = f"the network returned NaN or infinity at t = {t:.3g}. Such values count as no drift"
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        return drift.nan_to_num(0, 0, 0) if self.has_failed else drift


@torch.no_grad()
def probe(model: Model, theory: Theory, device: torch.device) -> list[float] | None:
    """The score on fixed links, which tells apart models with the same weights but other hooks or code."""
    if model._is_built_in:
        return None
    links = layouts.random_links(theory.lattice, theory.group.name, batch=1, seed=0, device=device)
    model = on_device(device, model)
    scores = [model(links.clone(), t).clone() for t in (0.001, 0.03, 0.3)]
    if not torch.stack(scores).isfinite().all():
        raise ValueError("the network returns NaN or infinity for random links")
    return [x for score in scores for x in fingerprint_of_force(score, links, theory.group)]


def fingerprint_of_force(force: Tensor, links: Tensor, group: Group) -> list[float]:
    """The force's norm, and its distance from the Wilson force, which tells its sign too."""
    wilson = lgkernels.wilson_force(links, 1, group.name).double()
    return [(force.double() - side * wilson).norm().item() for side in (0, 1)]


def on_device(device: torch.device, model: Model) -> Model:
    """The model on this device: the user's own object if it is there already, so that hooks keep their state."""
    is_there = all(each.device == device for each in chain(model.parameters(), model.buffers()))
    return model if is_there else copy.deepcopy(model).to(device)
