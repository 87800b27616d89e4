"""The Metropolis-adjusted annealed Langevin algorithm, with score rescaling. docs/method.md explains it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain, repeat
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import LEAPFROG, ActionForce, Batch, Chains, Drift, Guide, Integrator
from lgmodel.models.diffusion import check_times
from lgmodel.models.files import shipped_model
from lgmodel.models.model import Model
from lgmodel.models.score import RescaledScore
from lgmodel.sampling import starts
from lgmodel.sampling.methods import hmc
from lgmodel.sampling.methods.base import Dynamics, MarkovMethod
from lgmodel.sampling.scales import Scales, scales_of
from lgmodel.sampling.stages import COST_OF_ANY_ACTION, Plan, Stage, is_draw, pause, stretches, winding_sweep
from lgmodel.support import checks
from lgmodel.theory.phases import GENTLE_TIME, Start
from lgmodel.theory.theory import Theory

# Annealing from this diffusion time leaves nothing of the start.
_MELTING_TIME = 0.3
# At later diffusion times the field is hot enough for the charge to change by itself.
_WINDING_TIME = 0.05
# This many trajectories let the energy settle, even in a chain that rejects many.
_TRAJECTORIES = 40
_STEPS_PER_LEVEL = 20
_TRIAL_CHAINS, _TRIAL_ROUNDS, _TRIAL_TRAJECTORIES, _TRIAL_ACCEPTANCE = 8, 12, 4, 0.55


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The schedule of MAALA. The fields' defaults are the paper's.

    Attributes:
        levels: the number of diffusion times, spaced logarithmically from `t_max` to `t_min`. The last level is t = 0,
            where the action's force replaces the network. For a function of your own, the network at `t_min` stays.
            With fermions, only the adjusted levels take solves.
        steps_per_level: the Langevin steps at each.
        step_size: the ε of the steps that have no Metropolis test.
        metropolis_fraction: the share of the levels, at the end, whose steps are Metropolis-adjusted.
        metropolis_step_size: the ε of those steps. None means `step_size`.
        metropolis_drift: their drift. With "force", all adjusted levels lie at t = 0.
        winding: whether a winding sweep follows each level with t ≤ 0.05. Only U(N) has a charge to change.
        leapfrog_steps: above 1, the adjusted steps are trajectories. Each has between half and all of so many
            leapfrog steps of size √(2ε), and a level has enough of them to cover `steps_per_level`.
        integrator, substeps, shifts: those of `HMCSchedule`, for the trajectories.
    """

    levels: int = 800
    steps_per_level: int = 250
    step_size: float = 5e-3
    metropolis_fraction: float = 0.02
    metropolis_step_size: float | None = None
    metropolis_drift: Literal["network", "force"] = "network"
    winding: bool = False
    t_max: float = 1.0
    t_min: float = 1e-4
    leapfrog_steps: int = 1
    integrator: str = "leapfrog"
    substeps: tuple[int, ...] = ()
    shifts: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        checks.integer("levels", self.levels)
        checks.integer("leapfrog_steps", self.leapfrog_steps)
        checks.integer("steps_per_level", self.steps_per_level)
        checks.number("step_size", self.step_size, positive=True)
        if self.metropolis_step_size is not None:
            checks.number("metropolis_step_size", self.metropolis_step_size, positive=True)
        if checks.number("metropolis_fraction", self.metropolis_fraction) > 1:
            raise ValueError(f"metropolis_fraction is {self.metropolis_fraction}, but must be at most 1")
        if self.metropolis_drift not in ("network", "force"):
            raise ValueError(f"metropolis_drift is {self.metropolis_drift!r}, but must be 'network' or 'force'")
        check_times(self.t_min, self.t_max)
        checks.switch("winding", self.winding)
        hmc.settle_integrator(self)

    @classmethod
    def paper(cls) -> Self:
        """The paper's schedule: 200,000 steps of one size, with no winding sweeps."""
        return cls()

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default schedule for this theory: a short annealing, winding sweeps, and then trajectories."""
        scales = scales_of(group, beta, lattice)
        # In two dimensions the plaquettes are nearly independent, and so need less time to order. There, two
        # trajectories make up for half of the network's steps, which cost thirty times as much.
        annealing, steps = (15, _STEPS_PER_LEVEL // 2) if scales.dims == 2 else (25, _STEPS_PER_LEVEL)
        levels = annealing + _TRAJECTORIES
        leapfrog_step = 1.4 * scales.leapfrog_step
        # For a free field, a trajectory of length τ is worth a Langevin time of τ²/2. Interactions leave less.
        length = math.sqrt(8 * relaxation_time(scales) / _TRAJECTORIES)
        return cls(
            levels=levels,
            steps_per_level=steps,
            step_size=0.25 / (scales.curvature + 4),
            metropolis_fraction=_TRAJECTORIES / levels,
            metropolis_step_size=leapfrog_step**2 / 2,
            metropolis_drift="force",
            winding=scales.has_charge,
            t_max=_first_time(scales.start),
            t_min=1e-3,
            leapfrog_steps=max(_STEPS_PER_LEVEL, math.ceil(length / leapfrog_step)),
        )


def relaxation_time(scales: Scales) -> float:
    """The Langevin time in which the largest loops relax after the annealing: levels × steps × their size."""
    dims, terms = scales.dims, scales.noise_terms
    step_size = 0.7 * math.sqrt(dims - 1) / ((scales.curvature + 1) * terms ** (1 / 3))
    # A larger volume forces a smaller step. Beyond two dimensions, more levels must make up for all of that.
    growth = (terms / 256) ** (1 / 6) if dims == 2 else (terms / 128) ** (1 / 3)
    for_loops = math.ceil((30 + scales.su2_beta) * (dims - 1) ** 2 * max(1, growth))
    for_flux = math.ceil(0.055 * scales.flux_length**2 * terms ** (1 / 3))
    return max(for_loops, for_flux) * _STEPS_PER_LEVEL * step_size


def _first_time(start: Start) -> float:
    return _MELTING_TIME if start == "hot" else GENTLE_TIME


class MAALA(MarkovMethod[Schedule]):
    name = "maala"
    schedule_type = Schedule
    limits: ClassVar = {"levels": 10**6, "steps_per_level": 10**6, "leapfrog_steps": 10**5}
    remedy = "Raise the schedule's levels, or use hmc."
    uses_model = anneals = takes_fermions = True
    length_field, step_size_field = "levels", "metropolis_step_size"

    def plan(self, schedule: Schedule, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        assert dynamics.score is not None
        thin = thin or 1
        adjusted = _adjusted_levels(schedule)
        later = (draws - 1) * thin
        per_level = math.ceil(schedule.steps_per_level / schedule.leapfrog_steps)
        return Plan(
            partial(stages, dynamics.theory, schedule, dynamics.score, draws, thin),
            steps=(schedule.levels + later) * schedule.steps_per_level,
            proposals=(adjusted + later) * per_level if adjusted else 0,
        )

    def copies_chains(self, theory: Theory) -> bool:
        return not theory.is_fused and not theory.fermions

    def default_model(self, theory: Theory) -> Model | None:
        of_fermions = shipped_model(theory.group, "schwinger", len(theory.lattice)) if theory.fermions else None
        return of_fermions or super().default_model(theory)

    def fast_schedule(self, theory: Theory) -> Schedule:
        return self.for_start(super().fast_schedule(theory), theory.start)

    def tuned_schedule(self, dynamics: Dynamics, batch: Batch, progress: bool = False) -> Schedule:
        """For another action than Wilson's, anneal a few chains, and shorten the step until about half accept."""
        theory, score, _ = dynamics
        fast = self.fast_schedule(theory)
        if theory.is_wilson or score is None:
            return fast
        if theory.fermions:
            return ending_on(hmc.HMC().tuned_schedule(dynamics, batch, progress), fast)
        chains = Chains.blank(replace(batch, seed=0, first=0, size=_TRIAL_CHAINS), theory.action)
        starts.begin(chains, theory.start)
        annealing = fast.levels - _adjusted_levels(fast)
        for stage in stages(theory, replace(fast, levels=annealing, metropolis_fraction=0, winding=False), score):
            stage.update(chains)
        step_size = largest = _adjusted_step(fast)
        drift = _drift(theory, score, 0.0, fast)
        for _ in range(_TRIAL_ROUNDS):
            trial = replace(fast, metropolis_step_size=step_size)
            accepted = torch.stack([_trajectory(theory, trial, drift, chains) for _ in range(_TRIAL_TRAJECTORIES)])
            excess = accepted.double().mean().item() - _TRIAL_ACCEPTANCE
            step_size = min(largest, step_size * math.exp(2 * excess))
        return replace(fast, metropolis_step_size=step_size)

    def start_without_pilot(self, schedule: Schedule, theory: Theory) -> Start | None:
        # Annealing from a later time would melt an ordered start.
        return super().start_without_pilot(schedule, theory) if schedule.t_max <= GENTLE_TIME else None

    def for_start(self, schedule: Schedule, start: Start | None) -> Schedule:
        if start is None:
            return replace(schedule, metropolis_fraction=1)
        return replace(schedule, t_max=_first_time(start))

    def with_length(self, schedule: Schedule, updates: int) -> Schedule:
        levels = schedule.levels - _adjusted_levels(schedule) + updates
        return replace(schedule, levels=levels, metropolis_fraction=updates / levels)


def ending_on(exact: hmc.HMCSchedule, fast: Schedule) -> Schedule:
    """An annealing in levels as short as one of these trajectories, which then follow it."""
    annealing = math.ceil((fast.levels - _adjusted_levels(fast)) * _STEPS_PER_LEVEL / exact.steps)
    return replace(
        fast,
        levels=annealing + _TRAJECTORIES,
        metropolis_fraction=_TRAJECTORIES / (annealing + _TRAJECTORIES),
        steps_per_level=exact.steps,
        leapfrog_steps=exact.steps,
        metropolis_step_size=exact.step_size**2 / 2,
        **hmc.fields_of(hmc.integrator_of(exact)),
    )


def stages(theory: Theory, schedule: Schedule, score: RescaledScore, draws: int = 1, thin: int = 1) -> Iterator[Stage]:
    """Anneal level by level down to t = 0. Further draws repeat that last level."""
    levels = schedule.levels
    adjusted = _adjusted_levels(schedule)
    at_zero = max(adjusted, 1) if schedule.metropolis_drift == "force" else 1
    annealing = np.geomspace(schedule.t_max, schedule.t_min, levels - at_zero).tolist()
    updates_at = lru_cache(1)(partial(_level, theory, schedule, score))
    for level, t in enumerate(chain(annealing, repeat(0.0, at_zero + (draws - 1) * thin)), 1):
        yield from updates_at(t, adjusted > 0 and level > levels - adjusted)
        halfway = adjusted > 1 and level == levels - adjusted // 2
        yield pause(level * schedule.steps_per_level, t, halfway=halfway, keeps=is_draw(level, levels, thin))


def _level(theory: Theory, schedule: Schedule, score: RescaledScore, t: float, is_adjusted: bool) -> list[Stage]:
    steps = schedule.steps_per_level
    cost = _cost(theory, score, t, is_adjusted)
    if not is_adjusted:
        drift = _drift(theory, score, t, schedule)
        langevin = partial(Chains.langevin, beta=theory.beta, drift=drift, step_size=schedule.step_size)
        updates = [Stage(partial(langevin, steps=count)) for count in stretches(steps, cost, theory)]
    elif schedule.leapfrog_steps > 1 or theory.fermions or hmc.integrator_of(schedule) != LEAPFROG:
        trajectory = partial(_trajectory, theory, schedule, _tested_drift(theory, score, t, schedule))
        updates = [Stage(trajectory, proposals=1)] * math.ceil(steps / schedule.leapfrog_steps)
    else:
        drift = _drift(theory, score, t, schedule) if theory.is_fused else score.function(t or schedule.t_min)
        metropolis = partial(Chains.adjusted_steps, drift=drift, beta=theory.beta, step_size=_adjusted_step(schedule))
        updates = [Stage(partial(metropolis, steps=n), proposals=n) for n in stretches(steps, cost, theory)]
    return [*updates, *winding_sweep(theory, schedule.winding and t <= _WINDING_TIME, is_quenched=not is_adjusted)]


def _trajectory(theory: Theory, schedule: Schedule, drift: Drift | None, chains: Chains) -> Tensor:
    """One trajectory along the drift. With a single leapfrog step, it would be the adjusted Langevin step."""
    step_size, integrator = math.sqrt(2 * _adjusted_step(schedule)), hmc.integrator_of(schedule)
    steps = hmc.leapfrog_steps(chains, schedule.leapfrog_steps)
    if drift is None:
        return chains.trajectory(theory.beta, step_size, steps, integrator=integrator)
    # A network is one force, and so has one time scale.
    integrator = Integrator(integrator.name) if theory.fermions else integrator
    if theory.is_fused or theory.fermions:
        return chains.trajectory(theory.beta, step_size, steps, drift, integrator=integrator)
    return chains.guided_hmc(Guide(drift, integrator=integrator), theory.beta, step_size, steps).accepted


def _tested_drift(theory: Theory, score: RescaledScore, t: float, schedule: Schedule) -> Drift | None:
    """The drift of a trajectory. None is the force with that of the pseudofermions."""
    if theory.fermions:
        return score.function(t) if t else None
    return _drift(theory, score, t, schedule)


def _drift(theory: Theory, score: RescaledScore, t: float, schedule: Schedule) -> Drift:
    return ActionForce(theory.beta) if theory.is_fused and not t else score.at(t or schedule.t_min)


def _adjusted_levels(schedule: Schedule) -> int:
    return max(round(schedule.levels * schedule.metropolis_fraction), schedule.metropolis_fraction > 0)


def _adjusted_step(schedule: Schedule) -> float:
    return schedule.metropolis_step_size or schedule.step_size


def _cost(theory: Theory, score: RescaledScore, t: float, is_adjusted: bool) -> int:
    """The cost of one step, in Wilson forces. Stored runs depend on it: see `stretches`."""
    if not theory.is_wilson:
        return 4 * score.cost + COST_OF_ANY_ACTION if is_adjusted else score.cost
    return score.cost if t else 1
