"""The reverse process with importance weights, which are exact whatever the network.

Steps without a drift leave the Haar measure as it is. So the chance of the way back by such steps, over that of the
way taken, times exp(-S) at its end, has the mean Z.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Chains, action_value
from lgmodel.diffusion import fading_rate, time_of, variance_along_path
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Stage, pause
from lgmodel.schedules import WeightedSchedule
from lgmodel.theory import Theory

# Of a step: the end of the path lies at infinite variance.
_SHORT_OF_THE_END = 0.2


def stages(theory: Theory, schedule: WeightedSchedule, score: RescaledScore) -> Iterator[Stage]:
    noise_base = score.noise_base
    places = torch.arange(schedule.steps, -1, -1, dtype=torch.float64, device="cpu")
    variances = variance_along_path(places / (schedule.steps + _SHORT_OF_THE_END), theory.group, theory.stiffness)
    middles = (variances[:-1] + variances[1:]) / 2
    couplings = theory.stiffness * torch.exp(-fading_rate(theory.group) * middles)
    columns = -variances.diff(), couplings, time_of(middles, noise_base), time_of(variances[1:], noise_base)
    for step, (drop, beta, t, end) in enumerate(torch.stack(columns, 1).tolist(), 1):
        # Δσ²·score + √(Δσ²)·η is a Langevin step of half that size along twice the score.
        update = partial(Chains.weighted_step, drift=score.at(t, 2.0), beta=2 * beta, step_size=drop / 2)
        yield Stage(update, weighs=True)
        if step == schedule.steps:
            yield Stage(partial(_minus_action, theory), weighs=True)
        yield pause(step, end, keeps=step == schedule.steps)


@torch.no_grad()
def _minus_action(theory: Theory, chains: Chains) -> Tensor:
    if theory.action is None:
        return -lgkernels.wilson_action(chains.links().to(torch.complex128), theory.beta)
    return -action_value(theory.action, chains.links(), theory.beta).double()
