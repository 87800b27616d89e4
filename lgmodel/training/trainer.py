"""Denoising score matching: one step, the validation, and the state that a checkpoint holds."""

import math
from typing import Any

import torch
from torch import Tensor

from lgkernels.chains import group_named
from lgmodel._ranks import Ranks
from lgmodel.diffusion import noise_scale, score_matching_loss
from lgmodel.model import Model
from lgmodel.theory import Theory
from lgmodel.training.recipe import Recipe

_STEPS_PER_SNAPSHOT = 10
_FORCE_TIME = 1e-3


class Trainer:
    def __init__(self, model: Model, recipe: Recipe, steps: int, generator: torch.Generator, ranks: Ranks) -> None:
        self.model, self.step = model, 0
        self._recipe, self._steps, self._generator, self._ranks = recipe, steps, generator, ranks
        wide = [model.second.weight, *model.middle.parameters()]
        groups = [[model.first.weight], wide, [model.time_weight, model.time_bias]]
        # A layer's rate falls with the number of its inputs.
        inputs = model.dims * (model.dims - 1) / 2, model.hidden**0.5
        tuned = [9e-3 / inputs[0], 8e-3 / inputs[1], 3e-3]
        self._rates = tuned if recipe.learning_rate is None else [recipe.learning_rate] * 3
        self._optimizer = torch.optim.Adam([{"params": group} for group in groups])
        self._mean, self._averaged = self._weights(), 0
        self.last_good = self._weights()

    @torch.enable_grad()
    def advance(self, links: Tensor) -> bool:
        """One step of the optimizer. Returns False, and takes none, if the loss or a gradient is not finite."""
        t, noise = self._draw(links, self._generator)
        own = slice(self._ranks.rank, None, self._ranks.size)
        self._optimizer.zero_grad()
        loss = self._losses(links[own], t[own], noise[own]).sum() / len(links)
        loss.backward()
        results = [loss.detach(), *(p.grad for p in self.model.parameters() if p.grad is not None)]
        self._ranks.add_up(results)
        if not torch.stack([result.sum() for result in results]).isfinite().all():
            return False
        if self.step % _STEPS_PER_SNAPSHOT == 0:
            self.last_good = self._weights()
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * self._recipe.decay ** (self.step / self._steps)
        # The Adam of torch 2.11 would keep its count of steps on the default device.
        with torch.device("cpu"):
            self._optimizer.step()
        self.step += 1
        if (
            self._recipe.averaging
            and 2 * self.step > self._steps
            and (self._steps - self.step) % _STEPS_PER_SNAPSHOT == 0
        ):
            self._averaged += 1
            for name, weight in self.model.state_dict().items():
                self._mean[name].lerp_(weight, 1 / self._averaged)
        if self.step == self._steps:
            self._optimizer.zero_grad()
            self.model.load_state_dict(self._mean if self._averaged else self.model.state_dict())
        return True

    @torch.no_grad()
    def validate(self, links: Tensor, theory: Theory) -> dict[str, float]:
        """The loss with the same noise every time, and the score's rms distance from the force over its size."""
        loss = self._losses(links, *self._draw(links, torch.Generator().manual_seed(0))).mean()
        force = theory.force(links)
        error = (self.model(links, _FORCE_TIME) - force).norm() / force.norm()
        return {"step": self.step, "validation_loss": loss.item(), "force_error": error.item()}

    def state(self) -> dict[str, Tensor]:
        state = {"step": torch.tensor(self.step, device="cpu"), "averaged": torch.tensor(self._averaged, device="cpu")}
        state["generator"] = self._generator.get_state()
        for kind, weights in ("weights", self.model.state_dict()), ("mean", self._mean), ("good", self.last_good):
            state |= {f"{kind}/{name}": weight for name, weight in weights.items()}
        for name, parameter in self.model.named_parameters():
            state |= {f"adam/{name}/{key}": value for key, value in self._optimizer.state[parameter].items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        self.step, self._averaged = int(state["step"]), int(state["averaged"])
        self._generator.set_state(state["generator"])
        for kind, weights in ("weights", self.model.state_dict()), ("mean", self._mean), ("good", self.last_good):
            for name, weight in weights.items():
                weight.copy_(state[f"{kind}/{name}"])
        for name, parameter in self.model.named_parameters():
            moments = {key: state[f"adam/{name}/{key}"].to(parameter) for key in ("exp_avg", "exp_avg_sq")}
            self._optimizer.state[parameter] = moments | {"step": state[f"adam/{name}/step"]}

    def _draw(self, links: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Log-uniform times, one from each stratum, and the noise."""
        source: dict[str, Any] = {"generator": generator, "dtype": torch.float32, "device": "cpu"}
        depth = (torch.arange(len(links), device="cpu") + torch.rand(len(links), **source)) / len(links)
        if points := self._recipe.time_points:
            depth = (depth * points).floor().clamp(max=points - 1) / (points - 1)
        noise = torch.randn((*links.shape[:-2], group_named(self.model.group).dimension), **source)
        return torch.exp(math.log(self._recipe.t_min) * depth).to(links.device), noise.to(links.device)

    def _losses(self, links: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        copies = 2 if self._recipe.paired_noise else 1
        links, t, noise = torch.cat((links,) * copies), torch.cat((t,) * copies), torch.cat((noise, -noise)[:copies])
        sigma = noise_scale(t, self._recipe.noise_base)
        losses = sigma**self._recipe.loss_weight * score_matching_loss(self.model, links, t, sigma, noise)
        return losses.view(copies, -1).mean(0)

    def _weights(self) -> dict[str, Tensor]:
        return {name: weight.clone() for name, weight in self.model.state_dict().items()}
