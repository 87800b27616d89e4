"""The reverse process, by the Euler method. Nothing corrects the network's errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
import torch

from lgkernels.chains import Chains
from lgmodel.models.diffusion import check_times, noise_scale
from lgmodel.models.model import Model
from lgmodel.models.score import RescaledScore
from lgmodel.sampling.methods.base import Dynamics, Method
from lgmodel.sampling.stages import Plan, Stage, pause
from lgmodel.support import checks
from lgmodel.theory.theory import Theory


@dataclass(frozen=True, kw_only=True)
class ReverseSDESchedule:
    """The schedule of the reverse process: `steps` times spaced logarithmically from `t_max` to `t_min`, then 0."""

    steps: int = 799
    t_max: float = 1.0
    t_min: float = 1e-4

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps)
        check_times(self.t_min, self.t_max)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default schedule, which is the paper's grid of times for every theory."""
        return cls()


class ReverseSDE(Method[ReverseSDESchedule]):
    name = "reverse-sde"
    schedule_type = ReverseSDESchedule
    limits: ClassVar = {"steps": 10**6}
    remedy = "This method has a bias that nothing corrects: use maala."
    uses_model = takes_fermions = True

    def plan(self, schedule: ReverseSDESchedule, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        assert dynamics.score is not None
        return Plan(partial(stages, dynamics.theory.beta, schedule, dynamics.score), schedule.steps)

    def check_model(self, model: Model, theory: Theory) -> None:
        """Rescaling the score by β/β₀ is right only as t → 0, and here no Metropolis test follows."""
        if (model.beta, model.action, model.stiffness) != (theory.beta, theory.action_name, theory.stiffness):
            raise ValueError(
                f"reverse-sde samples only what its model was trained on, the action {model.action} at beta "
                f"{model.beta:g}, and not {theory.action_name} at beta {theory.beta:g}: train a model for that, or use "
                "weighted-sde or maala"
            )


def stages(beta: float, schedule: ReverseSDESchedule, score: RescaledScore) -> Iterator[Stage]:
    times = [*np.geomspace(schedule.t_max, schedule.t_min, schedule.steps).tolist(), 0.0]
    variances = (noise_scale(torch.tensor(times, dtype=torch.float64, device="cpu"), score.noise_base) ** 2).tolist()
    for step in range(1, schedule.steps + 1):
        # Δσ²·score + √(Δσ²)·η is a Langevin step of half that size along twice the score.
        step_size = max(0.0, variances[step - 1] - variances[step]) / 2
        yield Stage(partial(Chains.langevin, beta=beta, drift=score.at(times[step - 1], 2.0), step_size=step_size))
        if score.has_failed:
            raise FloatingPointError("the network has returned NaN or infinity, and nothing here can correct that")
        yield pause(step, times[step], keeps=step == schedule.steps)
