"""Hybrid Monte Carlo, with winding sweeps."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lgkernels.chains import Batch, Chains, Guide, shared_uniforms
from lgmodel.sampling import starts
from lgmodel.sampling.stage import Stage, pause, winding_sweep
from lgmodel.schedules import HMCSchedule
from lgmodel.theory import Theory

_TRIAL_CHAINS, _TRIAL_TRAJECTORIES, _LOWEST_ACCEPTANCE = 8, 4, 0.5
_SHORTER_STEPS = [0.7**k for k in range(8)]


def leapfrog_steps(chains: Chains, most: int) -> int:
    """Between half and all, so that no mode comes back to where it was."""
    return math.ceil((1 + shared_uniforms(chains.batch.seed, chains.step)[0]) / 2 * most)


def _trajectory(chains: Chains, beta: float, schedule: HMCSchedule, guide: Guide | None, adjust: bool) -> Tensor | None:
    size = schedule.step_size, leapfrog_steps(chains, schedule.steps)
    if guide is None:
        return chains.hmc(beta, *size, adjust)
    if adjust:
        return chains.guided_hmc(guide, beta, *size).accepted
    chains.drift_along(guide, *size)
    return None


def stages(
    theory: Theory, schedule: HMCSchedule, draws: int = 1, thin: int = 1, guide: Guide | None = None
) -> Iterator[Stage]:
    first_draw = schedule.warmup + schedule.trajectories
    for number in range(1, first_draw + (draws - 1) * thin + 1):
        adjust = number > schedule.warmup
        update = partial(_trajectory, beta=theory.beta, schedule=schedule, guide=guide, adjust=adjust)
        yield Stage(update, proposals=int(adjust))
        yield from winding_sweep(theory, schedule.winding)
        halfway = number == first_draw - schedule.trajectories // 2 and number < first_draw
        yield pause(number, 0.0, halfway=halfway, keeps=number >= first_draw and (number - first_draw) % thin == 0)


def tuned(fast: HMCSchedule, theory: Theory, batch: Batch) -> HMCSchedule:
    """The default for another action than Wilson's, which may be stiffer away from unit links than at them."""
    chains = Chains(replace(batch, seed=0, first=0, size=_TRIAL_CHAINS), theory.action)
    for share in _SHORTER_STEPS:
        schedule = replace(fast, step_size=share * fast.step_size, steps=math.ceil(fast.steps / share))
        starts.begin(chains, "mixed")
        trial = stages(theory, replace(schedule, trajectories=_TRIAL_TRAJECTORIES, winding=False))
        accepted = [count for stage in trial if (count := stage.update(chains)) is not None and stage.proposals]
        if torch.stack(accepted).double().mean() >= _LOWEST_ACCEPTANCE:
            return schedule
    raise ValueError(
        f"hmc rejects most trajectories of the action {theory.action_name}, even with the step_size "
        f"{schedule.step_size:.3g}: see to it that the action is smooth and has the right gradient, or give a schedule"
    )
