"""One step of training, the validation, and the state that a checkpoint holds."""

from contextlib import nullcontext

import torch
from torch import Tensor

from lgmodel.models.diffusion import FORCE_TIME
from lgmodel.models.fading import FadingModel
from lgmodel.models.model import Model
from lgmodel.models.own import OwnModel
from lgmodel.support.ranks import Ranks
from lgmodel.theory.theory import Theory
from lgmodel.training.objectives import objective_of
from lgmodel.training.recipe import Recipe

_STEPS_PER_SNAPSHOT = 10


class Trainer:
    def __init__(
        self, model: Model, recipe: Recipe, theory: Theory, steps: int, generator: torch.Generator, ranks: Ranks
    ) -> None:
        self.model = model
        self.step = 0
        self._theory = theory
        self._objective = objective_of(recipe, theory)
        self._recipe, self._steps, self._generator, self._ranks = recipe, steps, generator, ranks
        groups, tuned = zip(*_tuned_rates(model), strict=True)
        self._rates = [recipe.learning_rate or rate for rate in tuned]
        # On a CPU, the unfused Adam makes a dozen calls for each tensor. The fused one refuses complex weights, which a
        # user's network may have.
        fused = not isinstance(model, OwnModel) and groups[0][0].is_cpu
        self._optimizer = torch.optim.Adam([{"params": group} for group in groups], fused=fused or None)
        self._parameters = list(model.parameters())
        self._mean, self._averaged = self._weights(), 0
        self.last_good = self._weights()

    @torch.enable_grad()
    def advance(self, links: Tensor, *force: Tensor) -> bool:
        """One step of the optimizer. Returns False, and takes none, if the loss or a gradient is not finite."""
        problem = links, *force, *self._objective.draw(links, self._generator)
        own = (each[self._ranks.rank :: self._ranks.size] for each in problem)
        self._optimizer.zero_grad()
        loss = self._objective.losses(self.model.train(), *own).sum() / len(links)
        loss.backward()
        results = [loss.detach(), *(p.grad for p in self._parameters if p.grad is not None)]
        self._ranks.add_up(results)
        if not torch.stack([result.sum() for result in results]).isfinite().all():
            return False
        if self.step % _STEPS_PER_SNAPSHOT == 0:
            self.last_good = self._weights()
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * self._recipe.decay ** (self.step / self._steps)
        # torch 2.11's Adam would create its step counts on the default device. The context slows every torch call, so
        # it is left once they exist.
        with torch.device("cpu") if len(self._optimizer.state) < len(self._parameters) else nullcontext():
            self._optimizer.step()
        self.step += 1
        if (
            self._recipe.averaging
            and 2 * self.step > self._steps
            and (self._steps - self.step) % _STEPS_PER_SNAPSHOT == 0
        ):
            self._averaged += 1
            for name, weight in self.model.state_dict().items():
                is_count = not (weight.is_floating_point() or weight.is_complex())
                self._mean[name] = weight.clone() if is_count else self._mean[name].lerp(weight, 1 / self._averaged)
        if self.step == self._steps:
            self._optimizer.zero_grad()
            self.model.load_state_dict(self._mean if self._averaged else self.model.state_dict())
        return True

    @torch.no_grad()
    def validate(self, links: Tensor, *known: Tensor) -> dict[str, float]:
        """The loss with the same noise every time, and the score's rms distance from the force over its size."""
        drawn = self._objective.draw(links, torch.Generator().manual_seed(0))
        loss = self._objective.losses(self.model.eval(), links, *known, *drawn).mean()
        force = known[0] if known else self._theory.force(links)
        error = (self.model(links, FORCE_TIME) - force).norm() / force.norm()
        return {"step": self.step, "validation_loss": loss.item(), "force_error": error.item()}

    def state(self) -> dict[str, Tensor]:
        state = {"step": torch.tensor(self.step, device="cpu"), "averaged": torch.tensor(self._averaged, device="cpu")}
        state["generator"] = self._generator.get_state()
        for kind, weights in ("weights", self.model.state_dict()), ("mean", self._mean), ("good", self.last_good):
            state |= {f"{kind}/{name}": weight for name, weight in weights.items()}
        for name, parameter in self.model.named_parameters():
            state |= {f"adam/{name}/{key}": value for key, value in self._optimizer.state.get(parameter, {}).items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        self.step, self._averaged = int(state["step"]), int(state["averaged"])
        self._generator.set_state(state["generator"])
        for kind, weights in ("weights", self.model.state_dict()), ("mean", self._mean), ("good", self.last_good):
            for name, weight in weights.items():
                weight.copy_(state[f"{kind}/{name}"])
        for name, parameter in self.model.named_parameters():
            # One that is frozen or unused has no state.
            if f"adam/{name}/step" not in state:
                continue
            moments = {key: state[f"adam/{name}/{key}"].to(parameter) for key in ("exp_avg", "exp_avg_sq")}
            self._optimizer.state[parameter] = moments | {"step": state[f"adam/{name}/step"]}

    def _weights(self) -> dict[str, Tensor]:
        return {name: weight.clone() for name, weight in self.model.state_dict().items()}


def _tuned_rates(model: Model) -> list[tuple[list[torch.nn.Parameter], float]]:
    if isinstance(model, OwnModel | FadingModel):
        return [(list(model.parameters()), 3e-3)]
    # A layer's rate falls with the number of its inputs.
    return [
        ([model.first.weight], 9e-3 / (model.dims * (model.dims - 1) / 2)),
        ([model.second.weight, *model.middle.parameters()], 8e-3 / model.hidden**0.5),
        ([model.time_weight, model.time_bias], 3e-3),
    ]
