"""Stochastic quantization: Langevin steps along the action's force, with no Metropolis test."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from lgkernels.chains import Chains
from lgmodel.sampling.methods.base import Dynamics, MarkovMethod
from lgmodel.sampling.scales import scales_of
from lgmodel.sampling.stages import COST_OF_ANY_ACTION, Plan, Stage, pause, stretches, winding_sweep
from lgmodel.support import checks
from lgmodel.theory.theory import Theory


@dataclass(frozen=True, kw_only=True)
class LangevinSchedule:
    """The schedule of stochastic quantization. With no Metropolis test, it has a bias in proportion to `step_size`.

    Attributes:
        steps: how many come before the first configuration is kept.
        step_size: the ε of each.
        interval: the steps between callbacks and winding sweeps, and by default between draws.
        winding: whether there are winding sweeps. Only U(N) has a charge to change.
    """

    steps: int
    step_size: float
    interval: int = 250
    winding: bool = False

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps)
        checks.number("step_size", self.step_size, positive=True)
        checks.integer("interval", self.interval)
        checks.switch("winding", self.winding)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default schedule for this theory. Its plaquette lies about 0.3% of 1 - plaquette too low."""
        scales = scales_of(group, beta, lattice)
        steps = 250 * math.ceil(max((30 + scales.su2_beta) * (scales.dims - 1), 0.36 * scales.flux_length**2))
        return cls(steps=steps, step_size=0.005 / (scales.curvature + 1), winding=scales.has_charge)


class Langevin(MarkovMethod[LangevinSchedule]):
    """Its update is an interval of steps, while its length and `thin` count single steps."""

    name = "langevin"
    schedule_type = LangevinSchedule
    remedy = "This method has a bias: lower the schedule's step_size and raise its steps, or use maala."
    needs_force = True
    length_field = "steps"

    def plan(self, schedule: LangevinSchedule, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        thin = thin or schedule.interval
        return Plan(partial(stages, dynamics.theory, schedule, draws, thin), schedule.steps + (draws - 1) * thin)

    def with_length(self, schedule: LangevinSchedule, updates: int) -> LangevinSchedule:
        return replace(schedule, steps=updates * schedule.interval)

    def updates_per_draw(self, schedule: LangevinSchedule, thin: int | None) -> float:
        return thin / schedule.interval if thin else 1


def stages(theory: Theory, schedule: LangevinSchedule, draws: int, thin: int) -> Iterator[Stage]:
    langevin = partial(Chains.langevin, beta=theory.beta, step_size=schedule.step_size)
    cost = 1 if theory.is_wilson else COST_OF_ANY_ACTION
    interval, done = schedule.interval, 0
    halfway = schedule.steps // 2 // interval * interval
    for draw in range(schedule.steps, schedule.steps + draws * thin, thin):
        while done < draw:
            stop = min(draw, done + interval - done % interval)
            for count in stretches(stop - done, cost, theory):
                yield Stage(partial(langevin, steps=count))
            done = stop
            yield from winding_sweep(theory, schedule.winding and done % interval == 0)
            yield pause(done, 0.0, halfway=done == halfway, keeps=done == draw)
