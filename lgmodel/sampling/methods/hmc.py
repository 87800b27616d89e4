"""Hybrid Monte Carlo, along the action's force or a guide, with winding sweeps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from lgkernels.chains import Batch, Chains, Guide, Integrator, separate_terms, shared_uniforms
from lgmodel.sampling import starts
from lgmodel.sampling.methods import time_scales
from lgmodel.sampling.methods.base import Dynamics, MarkovMethod
from lgmodel.sampling.scales import scales_of
from lgmodel.sampling.stages import Plan, Stage, is_draw, pause, winding_sweep
from lgmodel.support import checks
from lgmodel.theory.phases import Start
from lgmodel.theory.theory import Theory

_TRIAL_CHAINS, _TRIAL_TRAJECTORIES, _LOWEST_ACCEPTANCE = 8, 4, 0.5
_SHORTER_STEPS = [0.7**k for k in range(8)]


@dataclass(frozen=True, kw_only=True)
class HMCSchedule:
    """The schedule of hybrid Monte Carlo.

    Attributes:
        trajectories: how many face a Metropolis test before the first configuration is kept.
        steps: the steps of the longest trajectory. Each takes between half and all of them at random,
            so that no mode comes back to where it was.
        step_size: the size of a step.
        warmup: trajectories that come first and are always accepted, because a hot start may reject for ever.
        winding: whether a winding sweep follows each trajectory. Only U(N) has a charge to change.
        integrator, substeps, shifts: as for `lgkernels.Chains.hmc`: the kind of step, nested time scales, and
            Hasenbusch's splitting.
    """

    trajectories: int
    steps: int
    step_size: float
    warmup: int = 0
    winding: bool = True
    integrator: str = "leapfrog"
    substeps: tuple[int, ...] = ()
    shifts: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        checks.integer("trajectories", self.trajectories)
        checks.integer("steps", self.steps)
        checks.number("step_size", self.step_size, positive=True)
        checks.integer("warmup", self.warmup, lowest=0)
        checks.switch("winding", self.winding)
        settle_integrator(self)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """A leapfrog schedule for this gauge theory. A run without a schedule takes Omelyan's steps in its place."""
        scales = scales_of(group, beta, lattice)
        length = max(2.0, 6 / math.sqrt(scales.curvature + 1))
        return cls(
            trajectories=max(80 * (scales.dims - 1), math.ceil(scales.flux_length**2 / (scales.curvature + 1))),
            steps=math.ceil(length / scales.leapfrog_step),
            step_size=scales.leapfrog_step,
            warmup=20,
            winding=scales.has_charge,
        )


class HMC(MarkovMethod[HMCSchedule]):
    name = "hmc"
    schedule_type = HMCSchedule
    limits: ClassVar = {"steps": 10**5}
    remedy = "Raise the schedule's trajectories."
    takes_guide = takes_defect = takes_fermions = needs_force = True
    length_field = "trajectories"

    def plan(self, schedule: HMCSchedule, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        thin = thin or 1
        tested = schedule.trajectories + (draws - 1) * thin
        run = partial(stages, dynamics.theory, schedule, draws, thin, dynamics.guide)
        return Plan(run, schedule.warmup + tested, tested)

    def tuned_schedule(self, dynamics: Dynamics, batch: Batch, progress: bool = False) -> HMCSchedule:
        """Another action than Wilson's may be stiffer away from unit links than at them, so try shorter steps."""
        theory = dynamics.theory
        fast = self.fast_schedule(theory)
        length = fast.steps * fast.step_size
        if theory.fermions or len(separate_terms(theory.action)) > 1:
            found = time_scales.tuned(theory, length, batch, progress)
            return replace(fast, steps=found.steps, step_size=found.step_size, **fields_of(found.integrator))
        step_size = scales_of(theory.group.name, theory.stiffness, theory.lattice).omelyan_step
        # A step of Omelyan's takes two forces.
        if step_size > 2 * fast.step_size:
            fast = replace(fast, integrator="omelyan", step_size=step_size, steps=math.ceil(length / step_size))
        if theory.is_wilson:
            return fast
        chains = Chains.blank(replace(batch, seed=0, first=0, size=_TRIAL_CHAINS), theory.action)
        for share in _SHORTER_STEPS:
            schedule = replace(fast, step_size=share * fast.step_size, steps=math.ceil(fast.steps / share))
            starts.begin(chains, "mixed")
            trial = stages(theory, replace(schedule, trajectories=_TRIAL_TRAJECTORIES, winding=False))
            accepted = [count for stage in trial if (count := stage.update(chains)) is not None and stage.proposals]
            if torch.stack(accepted).double().mean() >= _LOWEST_ACCEPTANCE:
                return schedule
        raise ValueError(
            f"hmc rejects most trajectories of the action {theory.action_name}, even with the step_size "
            f"{schedule.step_size:.3g}: see to it that the action is smooth and has the right gradient, or give a "
            "schedule"
        )

    def start_without_pilot(self, schedule: HMCSchedule, theory: Theory) -> Start | None:
        # Near unit plaquettes every Metropolis test fails, so only a warm-up can leave an ordered start.
        return super().start_without_pilot(schedule, theory) if schedule.warmup else None

    def for_start(self, schedule: HMCSchedule, start: Start | None) -> HMCSchedule:
        return replace(schedule, warmup=0) if start is None else schedule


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
        yield pause(number, 0.0, halfway=halfway, keeps=is_draw(number, first_draw, thin))


def integrator_of(schedule: Any) -> Integrator:
    return Integrator(schedule.integrator, schedule.substeps, schedule.shifts)


def fields_of(integrator: Integrator) -> dict[str, Any]:
    """The reverse of `integrator_of`."""
    return {"integrator": integrator.name, "substeps": integrator.substeps, "shifts": integrator.shifts}


def settle_integrator(schedule: Any) -> None:
    """Check those fields of a new schedule, and turn its lists into tuples, so that it stays frozen."""
    vars(schedule).update(fields_of(integrator_of(schedule)))


def leapfrog_steps(chains: Chains, most: int) -> int:
    """Draw the next trajectory's steps: between half and all of `most`, so that no mode comes back to where it was."""
    return math.ceil((1 + shared_uniforms(chains.batch.seed, chains.step)[0]) / 2 * most)


def _trajectory(chains: Chains, beta: float, schedule: HMCSchedule, guide: Guide | None, adjust: bool) -> Tensor | None:
    steps, integrator = leapfrog_steps(chains, schedule.steps), integrator_of(schedule)
    if guide is None:
        return chains.trajectory(beta, schedule.step_size, steps, None, adjust, integrator)
    guide = guide._replace(integrator=integrator)
    if adjust:
        return chains.guided_hmc(guide, beta, schedule.step_size, steps).accepted
    chains.drift_along(guide, schedule.step_size, steps)
    return None
