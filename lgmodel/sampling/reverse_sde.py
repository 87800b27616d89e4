"""The reverse process, by the Euler method. Nothing corrects the network's errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from lgkernels.chains import Chains
from lgmodel.diffusion import noise_scale
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Stage, pause
from lgmodel.schedules import ReverseSDESchedule


def stages(schedule: ReverseSDESchedule, score: RescaledScore, noise_base: float) -> Iterator[Stage]:
    times = [*np.geomspace(schedule.t_max, schedule.t_min, schedule.steps).tolist(), 0.0]
    variances = (noise_scale(torch.tensor(times, dtype=torch.float64, device="cpu"), noise_base) ** 2).tolist()
    for step in range(1, schedule.steps + 1):
        # Δσ²·score + √(Δσ²)·η is a Langevin step of half that size along twice the score.
        step_size = max(0.0, variances[step - 1] - variances[step]) / 2
        yield Stage(partial(Chains.langevin, drift=score.at(times[step - 1], 2.0), step_size=step_size), score.work)
        yield pause(step, times[step], keeps=step == schedule.steps)
