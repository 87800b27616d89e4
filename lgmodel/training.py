"""Denoising score matching on configurations from our own HMC."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import GENERATORS, Batch, canonical_group, chains_type
from lgmodel import _checks, _memory
from lgmodel._progress import show_progress
from lgmodel.diffusion import score_matching_loss
from lgmodel.model import Model
from lgmodel.sampling import hmc
from lgmodel.sampling.schedules import HMCSchedule

_SITES_PER_STEP = 1024
_EARLIEST_TIME = 1e-4
_FINAL_RATE = 0.01
_STEPS_PER_SNAPSHOT = 10

# The chains serve this many training steps, and then move on by this many trajectories.
_STEPS_PER_DRAW = 16
_TRAJECTORIES_PER_DRAW = 2


def train(
    *,
    group: str,
    beta: float,
    lattice: Sequence[int] | str,
    hidden: int = 16,
    steps: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> Model:
    """Train the paper's network on the Wilson action at `beta`.

    Args:
        hidden: the number of hidden channels. The paper has 16, and the small models 4.
        steps: of the optimizer, by default 3,000·√hidden. Each sees about 1,024 fresh sites.
        seed: without one, one is drawn and recorded in the model's file.
    """
    group, lattice, seed = canonical_group(group), _checks.lattice(lattice), _checks.seed(seed)
    beta, hidden = _checks.number("beta", beta, positive=True), _checks.integer("hidden", hidden)
    steps = round(3000 * math.sqrt(hidden)) if steps is None else _checks.integer("steps", steps)
    device, dims, volume = _checks.device(device), len(lattice), math.prod(lattice)
    size = max(1, _SITES_PER_STEP // volume)
    batch = Batch(group=group, lattice=lattice, seed=seed, size=size * _STEPS_PER_DRAW, device=device)
    activations = 64 * volume * (size * 6 * (hidden + 2 * dims) + batch.size * dims)
    weights = 4096 * dims * hidden**2
    needed = chains_type(batch).memory(batch, 0) + activations + weights
    _memory.require(needed, device, "training", "use a smaller lattice or network")

    generator = torch.Generator().manual_seed(seed)
    recipe = {"lattice": list(lattice), "steps": steps, "seed": seed, "version": lgkernels.__version__}
    model = Model(group=group, beta=beta, dims=dims, hidden=hidden, recipe=recipe, generator=generator).to(device)
    optimizer = _optimizer(model)
    decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, _FINAL_RATE ** (1 / steps))
    # The mean of the second half's weights is much nearer to the true score than the last ones.
    average = torch.optim.swa_utils.AveragedModel(model)

    with torch.enable_grad(), show_progress("training", steps, progress) as advance:
        for step, links in zip(range(steps), _ensemble(batch, beta, size), strict=False):
            # Log-uniform times, one from each stratum.
            t = _EARLIEST_TIME ** ((torch.arange(size) + torch.rand(size, generator=generator)) / size)
            noise = torch.randn((*links.shape[:-2], GENERATORS[group]), generator=generator)
            loss = score_matching_loss(model, links, t.to(device), noise.to(device))
            if not loss.isfinite():
                raise FloatingPointError(f"the loss is not finite at step {step}: train at a smaller beta")
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            decay.step()
            if 2 * (step + 1) > steps and (steps - 1 - step) % _STEPS_PER_SNAPSHOT == 0:
                average.update_parameters(model)
            advance(1)
    optimizer.zero_grad()
    model.load_state_dict(average.module.state_dict())
    return model


def _optimizer(model: Model) -> torch.optim.Optimizer:
    return torch.optim.Adam(
        [
            {"params": [model.first.weight], "lr": 9e-3},
            {"params": [model.second.weight], "lr": 8e-3 / math.sqrt(model.hidden)},
            {"params": [model.time_weight, model.time_bias], "lr": 3e-3},
        ]
    )


def _ensemble(batch: Batch, beta: float, size: int) -> Iterator[Tensor]:
    """Endless batches. Fresh configurations cost less than a training step, so none is used twice."""
    chains = chains_type(batch)(batch)
    chains.randomize()
    schedule = HMCSchedule.fast(batch.group, beta, batch.lattice)
    for _ in hmc.run(chains, beta, schedule):
        pass
    while True:
        yield from chains.links().split(size)
        for _ in range(_TRAJECTORIES_PER_DRAW):
            hmc.trajectory(chains, beta, schedule)
