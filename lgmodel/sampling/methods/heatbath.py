"""The heatbath, with overrelaxation and winding sweeps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

from lgkernels.chains import Chains, linear_loops
from lgmodel.sampling.methods.base import Dynamics, MarkovMethod
from lgmodel.sampling.scales import scales_of
from lgmodel.sampling.stages import Plan, Stage, is_draw, pause, winding_sweep
from lgmodel.support import checks
from lgmodel.theory.theory import Theory


@dataclass(frozen=True, kw_only=True)
class HeatbathSchedule:
    """The schedule of the heatbath, which has no step size and rejects nothing.

    Attributes:
        sweeps: how many come before the first configuration is kept. Each draws every link anew.
        overrelaxations: sweeps that follow each of those, and move the links far at a constant action.
        winding: whether a winding sweep follows them. Only U(N) has a charge to change.
    """

    sweeps: int
    overrelaxations: int = 4
    winding: bool = True

    def __post_init__(self) -> None:
        checks.integer("sweeps", self.sweeps)
        checks.integer("overrelaxations", self.overrelaxations, lowest=0)
        checks.switch("winding", self.winding)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default schedule for this theory, before any pilot run."""
        scales = scales_of(group, beta, lattice)
        sweeps = max(80 * (scales.dims - 1), math.ceil(0.2 * scales.flux_length**2))
        return cls(sweeps=sweeps, overrelaxations=1 if scales.dims == 2 else 4, winding=scales.has_charge)


class Heatbath(MarkovMethod[HeatbathSchedule]):
    name = "heatbath"
    schedule_type = HeatbathSchedule
    limits: ClassVar = {"overrelaxations": 10**3}
    remedy = "Raise the schedule's sweeps."
    takes_defect = True
    length_field = "sweeps"

    def plan(self, schedule: HeatbathSchedule, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        thin = thin or 1
        return Plan(partial(stages, dynamics.theory, schedule, draws, thin), schedule.sweeps + (draws - 1) * thin)

    def check(self, theory: Theory, draws: int, thin: int | None, has_start: bool) -> None:
        linear_loops(theory.action, theory.lattice)


def suits_heatbath(theory: Theory) -> bool:
    """Whether the action is linear in each link. The heatbath is then cheaper than HMC."""
    try:
        return bool(linear_loops(theory.action, theory.lattice))
    except ValueError:
        return False


def stages(theory: Theory, schedule: HeatbathSchedule, draws: int = 1, thin: int = 1) -> Iterator[Stage]:
    update = partial(Chains.heatbath, beta=theory.beta, overrelaxations=schedule.overrelaxations)
    first_draw = schedule.sweeps
    for number in range(1, first_draw + (draws - 1) * thin + 1):
        yield Stage(update)
        yield from winding_sweep(theory, schedule.winding)
        yield pause(number, 0.0, halfway=number == first_draw // 2, keeps=is_draw(number, first_draw, thin))
