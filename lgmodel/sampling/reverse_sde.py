"""The reverse process, by the Euler method. Nothing corrects the network's errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from lgkernels.chains import Chains
from lgmodel.diffusion import noise_scale
from lgmodel.model import Model
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Stage, pause
from lgmodel.schedules import ReverseSDESchedule
from lgmodel.theory import Theory


def check_model(model: Model, theory: Theory) -> None:
    """Rescaling the score by β/β₀ is right only as t → 0, and here no Metropolis test follows."""
    if (model.beta, model.action, model.stiffness) != (theory.beta, theory.action_name, theory.stiffness):
        raise ValueError(
            f"reverse-sde samples only what its model was trained on, the action {model.action} at beta "
            f"{model.beta:g}, and not {theory.action_name} at beta {theory.beta:g}: train a model for that, or use "
            "weighted-sde or maala"
        )


def stages(schedule: ReverseSDESchedule, score: RescaledScore) -> Iterator[Stage]:
    times = [*np.geomspace(schedule.t_max, schedule.t_min, schedule.steps).tolist(), 0.0]
    variances = (noise_scale(torch.tensor(times, dtype=torch.float64, device="cpu"), score.noise_base) ** 2).tolist()
    for step in range(1, schedule.steps + 1):
        # Δσ²·score + √(Δσ²)·η is a Langevin step of half that size along twice the score.
        step_size = max(0.0, variances[step - 1] - variances[step]) / 2
        yield Stage(partial(Chains.langevin, drift=score.at(times[step - 1], 2.0), step_size=step_size))
        if score.has_failed:
            raise FloatingPointError("the network has returned NaN or infinity, and nothing here can correct that")
        yield pause(step, times[step], keeps=step == schedule.steps)
