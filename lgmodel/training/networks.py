"""The untrained model that the arguments of `train` describe."""

import math
from dataclasses import replace
from typing import Any

import torch

from lgkernels.chains import Batch, backend_chains
from lgmodel.models.fading import FadingModel
from lgmodel.models.model import Model
from lgmodel.models.own import OwnModel, try_on
from lgmodel.support import checks, memory
from lgmodel.support.ranks import Ranks
from lgmodel.support.torch_modes import uncompiled
from lgmodel.theory.theory import Theory
from lgmodel.training.data import STEPS_PER_DRAW
from lgmodel.training.recipe import Recipe

_PAPERS_CHANNELS, _CHANNELS_BESIDE_PLAQUETTES = 16, 7
_LARGEST_SIZE = 10**4


def architecture_of(
    network: torch.nn.Module | None, hidden: int | None, depth: int, kernel_size: int, recipe: Recipe, dims: int
) -> dict[str, Any]:
    """Check the network's sizes, or the user's own network, and describe it as a checkpoint records it."""
    if network is None:
        if hidden is None:
            is_papers = recipe.objective == "denoising"
            hidden = _PAPERS_CHANNELS if is_papers else math.comb(dims, 2) + _CHANNELS_BESIDE_PLAQUETTES
        sizes = {
            "hidden": checks.integer("hidden", hidden, 1, _LARGEST_SIZE),
            "depth": checks.integer("depth", depth, 2, _LARGEST_SIZE),
        }
        return sizes | {"kernel_size": checks.integer("kernel_size", kernel_size, 1, _LARGEST_SIZE)}
    if (hidden, depth, kernel_size) != (None, 2, 2):
        raise ValueError("hidden, depth and kernel_size describe the built-in network: leave them out, or `network`")
    OwnModel.check(network)
    if not any(each.requires_grad for each in network.parameters()):
        raise ValueError(f"the network {type(network).__name__} has no parameter to train")
    shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in network.state_dict().items())
    return {"network": f"{type(network).__name__}({shapes})"}


def built_in_model(
    architecture: dict[str, Any], recipe: Recipe, batch: Batch, generator: torch.Generator, facts: dict[str, Any]
) -> Model:
    _require_memory(batch, **architecture)
    kind = Model if recipe.objective == "denoising" else FadingModel
    return kind(**architecture, **facts, frequencies=recipe.frequencies, generator=generator).to(batch.device)


def own_model(
    network: torch.nn.Module, theory: Theory, device: torch.device, ranks: Ranks, facts: dict[str, Any]
) -> Model:
    model = OwnModel(network, **facts).to(device).eval()
    if isinstance(tuned := uncompiled(network), Model):
        # The network for weights reads this while it is trained.
        tuned.noise_base = model.noise_base
    # Each rank has drawn its own weights.
    model.load_state_dict(ranks.from_first(lambda: {name: x.cpu() for name, x in model.state_dict().items()}))
    try_on(model, theory.lattice, device)
    return model


def _require_memory(batch: Batch, hidden: int, depth: int, kernel_size: int) -> None:
    dims = len(batch.lattice)
    chains = replace(batch, size=batch.size * STEPS_PER_DRAW)
    activations = (
        16
        * batch.group.size**2
        * math.prod(batch.lattice)
        * (batch.size * 3 * depth * (hidden + 2 * dims) + chains.size * dims)
    )
    weights = 256 * (dims + (depth - 2) * hidden) * hidden**2 * (1 + 2 * dims * (kernel_size - 1))
    needed = backend_chains(chains).memory(chains, 0) + activations + weights
    memory.require(needed, batch.device, "training", "use a smaller lattice, batch or network")
