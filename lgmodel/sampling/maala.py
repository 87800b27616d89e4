"""The Metropolis-adjusted annealed Langevin algorithm, with score rescaling."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain, repeat

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import ActionForce, Batch, Chains, Drift, Guide
from lgmodel.sampling import hmc, starts
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Stage, pause, pieces, winding_sweep
from lgmodel.schedules import Schedule
from lgmodel.theory import Theory

# Earlier than this the field is hot enough for the charge to change by itself.
_WINDING_TIME = 0.05

_PILOT_CHAINS, _PILOT_ROUNDS, _PILOT_TRAJECTORIES, _PILOT_ACCEPTANCE = 8, 12, 4, 0.55


def stages(theory: Theory, schedule: Schedule, score: RescaledScore, draws: int = 1, thin: int = 1) -> Iterator[Stage]:
    """Further draws repeat the last level."""
    levels, steps, adjusted = schedule.levels, schedule.steps_per_level, adjusted_levels(schedule)
    at_zero = (max(adjusted, 1) if schedule.metropolis_drift == "force" else 1) + (later := (draws - 1) * thin)
    times = chain(np.geomspace(schedule.t_max, schedule.t_min, levels + later - at_zero).tolist(), repeat(0.0, at_zero))
    at = lru_cache(1)(partial(_level, theory, schedule, score))
    for level, t in enumerate(times, 1):
        yield from at(t, adjusted > 0 and level > levels - adjusted)
        halfway, keeps = adjusted > 1 and level == levels - adjusted // 2, (level - levels) % thin == 0
        yield pause(level * steps, t, halfway=halfway, keeps=keeps and level >= levels)


def adjusted_levels(schedule: Schedule) -> int:
    return max(round(schedule.levels * schedule.metropolis_fraction), schedule.metropolis_fraction > 0)


def proposals(schedule: Schedule, later_levels: int) -> int:
    """How many each chain makes."""
    adjusted = adjusted_levels(schedule)
    return (adjusted and adjusted + later_levels) * math.ceil(schedule.steps_per_level / schedule.leapfrog_steps)


def _level(theory: Theory, schedule: Schedule, score: RescaledScore, t: float, is_adjusted: bool) -> list[Stage]:
    steps, work = schedule.steps_per_level, _work(theory, score, t, is_adjusted)
    if not is_adjusted:
        langevin = partial(Chains.langevin, drift=_drift(theory, score, t, schedule), step_size=schedule.step_size)
        updates = [Stage(partial(langevin, steps=count)) for count in pieces(steps, work, theory)]
    elif (longest := schedule.leapfrog_steps) > 1:
        trajectory = partial(_trajectory, theory, schedule, _drift(theory, score, t, schedule))
        updates = [Stage(trajectory, proposals=1)] * math.ceil(steps / longest)
    else:
        drift = _drift(theory, score, t, schedule) if theory.is_fused else score.function(t or schedule.t_min)
        metropolis = partial(Chains.metropolis, drift=drift, beta=theory.beta, step_size=_adjusted_step(schedule))
        updates = [Stage(partial(metropolis, steps=n), proposals=n) for n in pieces(steps, work, theory)]
    return [*updates, *winding_sweep(theory, schedule.winding and t <= _WINDING_TIME)]


def _adjusted_step(schedule: Schedule) -> float:
    return schedule.metropolis_step_size or schedule.step_size


def _trajectory(theory: Theory, schedule: Schedule, drift: Drift, chains: Chains) -> Tensor:
    """With one leapfrog step, it would be the adjusted Langevin step."""
    size = math.sqrt(2 * _adjusted_step(schedule)), hmc.leapfrog_steps(chains, schedule.leapfrog_steps)
    if theory.is_fused:
        return chains.hmc(theory.beta, *size, drift=drift)
    return chains.guided_hmc(Guide(drift), theory.beta, *size).accepted


def _drift(theory: Theory, score: RescaledScore, t: float, schedule: Schedule) -> Drift:
    return ActionForce(theory.beta) if theory.is_fused and not t else score.at(t or schedule.t_min)


def _work(theory: Theory, score: RescaledScore, t: float, adjusted: bool) -> int:
    """Of a step. It decides where stages are cut, and a stored run knows its stage by number: this cannot change."""
    if theory.action:
        return 4 * score.work + 40 if adjusted else score.work
    return score.work if t else 1


def tuned(fast: Schedule, theory: Theory, score: RescaledScore, batch: Batch) -> Schedule:
    """The default for another action than Wilson's. Which step suits it shows only in a trial.

    That trial is the same for every run, so that chains still depend on their seed alone.
    """
    chains = Chains(replace(batch, seed=0, first=0, size=_PILOT_CHAINS), theory.action)
    starts.begin(chains, theory.start)
    annealing = fast.levels - adjusted_levels(fast)
    for stage in stages(theory, replace(fast, levels=annealing, metropolis_fraction=0, winding=False), score):
        stage.update(chains)
    step_size = largest = _adjusted_step(fast)
    drift = _drift(theory, score, 0.0, fast)
    for _ in range(_PILOT_ROUNDS):
        trial = replace(fast, metropolis_step_size=step_size)
        accepted = torch.stack([_trajectory(theory, trial, drift, chains) for _ in range(_PILOT_TRAJECTORIES)])
        excess = accepted.double().mean().item() - _PILOT_ACCEPTANCE
        step_size = min(largest, step_size * math.exp(2 * excess))
    return replace(fast, metropolis_step_size=step_size)
