"""Stochastic quantization: Langevin steps along the action's force, with no Metropolis test."""

from collections.abc import Iterator
from functools import partial

from lgkernels.chains import ActionForce, Chains
from lgmodel.sampling.stage import Stage, pause, pieces, winding_sweep
from lgmodel.schedules import LangevinSchedule
from lgmodel.theory import Theory


def stages(theory: Theory, schedule: LangevinSchedule, draws: int, thin: int) -> Iterator[Stage]:
    drift = ActionForce(theory.beta)
    work, interval, done = 40 if theory.action else 1, schedule.interval, 0
    halfway = schedule.steps // 2 // interval * interval
    for draw in range(schedule.steps, schedule.steps + draws * thin, thin):
        while done < draw:
            stop = min(draw, done + interval - done % interval)
            for count in pieces(stop - done, work, theory):
                yield Stage(partial(Chains.langevin, drift=drift, step_size=schedule.step_size, steps=count))
            done = stop
            yield from winding_sweep(theory, schedule.winding and done % interval == 0)
            yield pause(done, 0.0, halfway=done == halfway, keeps=done == draw)
