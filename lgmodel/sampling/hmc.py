"""Hybrid Monte Carlo, with winding sweeps."""

import math
from collections.abc import Iterator

from torch import Tensor

from lgkernels.chains import Chains, shared_uniforms
from lgmodel.sampling.schedules import HMCSchedule
from lgmodel.sampling.stage import Stage


def trajectory(chains: Chains, beta: float, schedule: HMCSchedule, adjust: bool = True) -> Tensor:
    length = (1 + shared_uniforms(chains.batch.seed, chains.step)[0]) / 2
    accepted = chains.hmc(beta, schedule.step_size, math.ceil(length * schedule.steps), adjust)
    if schedule.winding and chains.has_charge:
        chains.wind(beta)
    return accepted


def run(chains: Chains, beta: float, schedule: HMCSchedule) -> Iterator[Stage]:
    for number in range(1, schedule.warmup + schedule.trajectories + 1):
        adjust = number > schedule.warmup
        accepted = trajectory(chains, beta, schedule, adjust)
        yield Stage(number, 0.0, 1, 1, accepted) if adjust else Stage(number, 0.0, 1)
