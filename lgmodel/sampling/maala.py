"""The Metropolis-adjusted annealed Langevin algorithm, with score rescaling."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lgkernels.chains import Batch, Chains, Drift, WilsonForce
from lgmodel.sampling import starts
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Stage, pause, pieces, winding_sweep
from lgmodel.schedules import Schedule
from lgmodel.theory import Theory

# Earlier than this the field is hot enough for the charge to change by itself.
_WINDING_TIME = 0.05

_PILOT_CHAINS, _PILOT_ROUNDS, _PILOT_STEPS, _PILOT_ACCEPTANCE = 8, 12, 10, 0.55
_MOST_SLOWDOWN = 8


def stages(theory: Theory, schedule: Schedule, score: RescaledScore) -> Iterator[Stage]:
    levels, steps = schedule.levels, schedule.steps_per_level
    adjusted = max(round(levels * schedule.metropolis_fraction), schedule.metropolis_fraction > 0)
    at_zero = max(adjusted, 1) if schedule.metropolis_drift == "force" else 1
    times = np.geomspace(schedule.t_max, schedule.t_min, levels - at_zero).tolist() + [0.0] * at_zero
    for level, t in enumerate(times, 1):
        is_adjusted = level > levels - adjusted
        drift, work = _drift(theory, score, t, schedule.t_min, is_adjusted), _work(theory, score, t, is_adjusted)
        for count in pieces(steps, work, theory):
            if is_adjusted:
                step_size = schedule.metropolis_step_size or schedule.step_size
                update = partial(Chains.metropolis, drift=drift, beta=theory.beta, step_size=step_size, steps=count)
                yield Stage(update, count * work, proposals=count)
            else:
                yield Stage(
                    partial(Chains.langevin, drift=drift, step_size=schedule.step_size, steps=count), count * work
                )
        yield from winding_sweep(theory, schedule.winding and t <= _WINDING_TIME)
        yield pause(level * steps, t, halfway=adjusted > 1 and level == levels - adjusted // 2, keeps=level == levels)


def _drift(theory: Theory, score: RescaledScore, t: float, t_min: float, adjusted: bool) -> Drift:
    if theory.is_fused:
        return score.at(t) if t else WilsonForce(theory.beta)
    return score.function(t or t_min) if adjusted else score.at(t or t_min)


def _work(theory: Theory, score: RescaledScore, t: float, adjusted: bool) -> int:
    """Of a step. It decides where stages are cut, and a stored run knows its stage by number: this cannot change."""
    if theory.action:
        return 4 * score.work + 40 if adjusted else score.work
    return score.work if t else 1


def piloted(fast: Schedule, theory: Theory, score: RescaledScore, batch: Batch) -> Schedule:
    """The default for another action than Wilson's. Which step suits it shows only in a trial.

    That trial is the same for every run, so that chains still depend on their seed alone.
    """
    chains = Chains(replace(batch, seed=0, first=0, size=_PILOT_CHAINS), theory.action)
    starts.begin(chains, theory.start)
    annealing = round(fast.levels * (1 - fast.metropolis_fraction))
    for stage in stages(theory, replace(fast, levels=annealing, metropolis_fraction=0, winding=False), score):
        stage.update(chains)
    step_size = largest = fast.metropolis_step_size or fast.step_size
    drift = _drift(theory, score, 0.0, fast.t_min, adjusted=True)
    for _ in range(_PILOT_ROUNDS):
        accepted = chains.metropolis(drift, theory.beta, step_size, _PILOT_STEPS)
        excess = accepted.double().mean().item() / _PILOT_STEPS - _PILOT_ACCEPTANCE
        step_size = min(largest, step_size * math.exp(2 * excess))
    adjusted = math.ceil((fast.levels - annealing) * min(largest / step_size, _MOST_SLOWDOWN))
    levels = annealing + adjusted
    return replace(fast, levels=levels, metropolis_fraction=adjusted / levels, metropolis_step_size=step_size)
