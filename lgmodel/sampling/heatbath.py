"""The heatbath, with overrelaxation and winding sweeps."""

from collections.abc import Iterator
from functools import partial

from lgkernels.chains import Chains
from lgmodel.sampling.stage import Stage, pause, winding_sweep
from lgmodel.schedules import HeatbathSchedule
from lgmodel.theory import Theory


def stages(theory: Theory, schedule: HeatbathSchedule, draws: int = 1, thin: int = 1) -> Iterator[Stage]:
    update = partial(Chains.heatbath, beta=theory.beta, overrelaxations=schedule.overrelaxations)
    first_draw = schedule.sweeps
    for number in range(1, first_draw + (draws - 1) * thin + 1):
        yield Stage(update)
        yield from winding_sweep(theory, schedule.winding)
        keeps = number >= first_draw and (number - first_draw) % thin == 0
        yield pause(number, 0.0, halfway=number == first_draw // 2, keeps=keeps)
