"""The Metropolis-adjusted annealed Langevin algorithm, with score rescaling."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from lgkernels.chains import Chains, Drift, Network, Score, WilsonForce
from lgmodel.model import Model
from lgmodel.sampling.schedules import Schedule
from lgmodel.sampling.stage import Stage

# Earlier than this the field is hot enough for the charge to change by itself.
_WINDING_TIME = 0.05


class Level(NamedTuple):
    t: float
    drift: Drift
    adjusted: bool
    work: int


def plan(model: Model, beta: float, schedule: Schedule) -> list[Level]:
    adjusted = max(round(schedule.levels * schedule.metropolis_fraction), schedule.metropolis_fraction > 0)
    at_zero = max(adjusted, 1) if schedule.metropolis_drift == "force" else 1
    times = np.geomspace(schedule.t_max, schedule.t_min, schedule.levels - at_zero).tolist() + [0.0] * at_zero
    network = Network(model.first.weight.detach(), model.second.weight.detach())

    def level(number: int, t: float) -> Level:
        is_adjusted = number >= schedule.levels - adjusted
        if t == 0:
            return Level(t, WilsonForce(beta), is_adjusted, work=1)
        shift = model.embed(torch.tensor(t, dtype=torch.float64)).detach()
        return Level(t, Score(network, shift, beta / model.beta), is_adjusted, work=2 + model.hidden**2 // 8)

    return [level(number, t) for number, t in enumerate(times)]


def run(chains: Chains, beta: float, schedule: Schedule, levels: list[Level]) -> Iterator[Stage]:
    steps = schedule.steps_per_level
    for number, (t, drift, adjusted, work) in enumerate(levels, 1):
        stage = Stage(number * steps, t, work)
        if adjusted:
            step_size = schedule.metropolis_step_size or schedule.step_size
            stage = stage._replace(proposed=steps, accepted=chains.metropolis(drift, beta, step_size, steps))
        else:
            chains.langevin(drift, schedule.step_size, steps)
        if schedule.winding and chains.has_charge and t <= _WINDING_TIME:
            chains.wind(beta)
        yield stage
