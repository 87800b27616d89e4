"""Hybrid Monte Carlo, with winding sweeps."""

import math
from collections.abc import Iterator
from functools import partial

from torch import Tensor

from lgkernels.chains import Chains, Guide, shared_uniforms
from lgmodel.sampling.stage import Stage, pause, winding_sweep
from lgmodel.schedules import HMCSchedule
from lgmodel.theory import Theory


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
        yield Stage(update, schedule.steps, proposals=int(adjust))
        yield from winding_sweep(theory, schedule.winding)
        halfway = number == first_draw - schedule.trajectories // 2 and number < first_draw
        yield pause(number, 0.0, halfway=halfway, keeps=number >= first_draw and (number - first_draw) % thin == 0)
