"""From the arguments of `sample` to a method's stages."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

from lgkernels.chains import Batch, Guide, linear_loops
from lgmodel import _checks
from lgmodel._modes import uncompiled
from lgmodel.model import Model
from lgmodel.model_files import default_model, load_model
from lgmodel.phases import GENTLE_TIME, Start, coupling_scale
from lgmodel.sampling import guides, heatbath, hmc, langevin, maala, reverse_sde, weighted_sde
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Plan
from lgmodel.schedules import (
    MELTING_TIME,
    SCHEDULES,
    AnySchedule,
    HeatbathSchedule,
    HMCSchedule,
    LangevinSchedule,
    ReverseSDESchedule,
    Schedule,
    WeightedSchedule,
    schedule_type,
)
from lgmodel.theory import Theory

WITH_MODEL = "maala", "reverse-sde", "weighted-sde"


def implied_method(schedule: AnySchedule | None, model: object, guide: object) -> str | None:
    """The one that the other arguments call for, if any."""
    if schedule is not None:
        return next((method for method, kind in SCHEDULES.items() if isinstance(schedule, kind)), "maala")
    return "maala" if model is not None else "hmc" if guide is not None else None


def default_method(theory: Theory) -> str:
    if len(theory.lattice) == 2:
        return "maala"
    return "heatbath" if suits_heatbath(theory) else "hmc"


def suits_heatbath(theory: Theory) -> bool:
    """Where it does, that is cheaper than HMC."""
    try:
        return bool(linear_loops(theory.action, theory.lattice))
    except ValueError:
        return False


def choose_model(method: str, model: Model | str | os.PathLike[str] | None, guide: Any, theory: Theory) -> Model | None:
    """The method's own, or the one that guides it."""
    group, dims, model = theory.group, len(theory.lattice), uncompiled(model)
    if guide is not None and method != "hmc":
        raise ValueError(f"the method {method} takes no guide: leave it out, or choose the method hmc")
    if method not in WITH_MODEL:
        if model is not None:
            remedy = "leave it out, give it as the guide of hmc, or choose the method maala"
            raise ValueError(f"the method {method} uses no model: {remedy}")
        if not guides.is_model(model := uncompiled(guide)):
            return None
    beta, lattice = 2 * coupling_scale(group), _checks.lattice_name([4] * dims)
    train = f"lgmodel train --group {group} --beta {beta:g} --lattice {lattice} --hidden 4 --out FILE"
    if model is None:
        model = default_model(group, dims, theory.stiffness if method == "weighted-sde" else None)
        if model is None:
            raise ValueError(f"no model is shipped for {group} in {dims} dimensions: make one with `{train}`")
    model = model if isinstance(model, Model) else load_model(model)
    if model.group != group:
        raise ValueError(f"the model was trained for {model.group}, not {group}: leave it out, or train one")
    if model.dims != dims:
        raise ValueError(f"the model is for {model.dims} dimensions, not {dims}: make one with `{train}`")
    return model


def check_schedule(method: str, schedule: AnySchedule | None) -> None:
    kind = schedule_type(method)
    if schedule is not None and not isinstance(schedule, kind):
        raise TypeError(f"schedule is {schedule!r}, but the method {method} needs an lgmodel.{kind.__name__}")


def fast_schedule(method: str, theory: Theory) -> AnySchedule:
    return for_start(schedule_type(method).fast(theory.group, theory.stiffness, theory.lattice), theory.start)


def tuned_schedule(method: str, theory: Theory, score: RescaledScore | None, batch: Batch) -> AnySchedule:
    """The fast one, with a step that suits the action."""
    fast = fast_schedule(method, theory)
    if isinstance(fast, Schedule) and theory.action and score:
        return maala.tuned(fast, theory, score, batch)
    return hmc.tuned(fast, theory, batch) if isinstance(fast, HMCSchedule) and theory.action else fast


def for_start(schedule: AnySchedule, start: Start | None) -> AnySchedule:
    """A default schedule, for chains from this start. With None they are under way, and need no warm-up."""
    if isinstance(schedule, Schedule):
        if start is None:
            return replace(schedule, metropolis_fraction=1)
        return replace(schedule, t_max=MELTING_TIME if start == "hot" else GENTLE_TIME)
    return replace(schedule, warmup=0) if isinstance(schedule, HMCSchedule) and start is None else schedule


def with_length(schedule: AnySchedule, updates: int) -> AnySchedule:
    """A default schedule, with so many updates between its warm-up and the first draw."""
    if isinstance(schedule, Schedule):
        levels = schedule.levels - maala.adjusted_levels(schedule) + updates
        return replace(schedule, levels=levels, metropolis_fraction=updates / levels)
    if isinstance(schedule, HMCSchedule):
        return replace(schedule, trajectories=updates)
    if isinstance(schedule, LangevinSchedule):
        return replace(schedule, steps=updates * schedule.interval)
    assert isinstance(schedule, HeatbathSchedule)
    return replace(schedule, sweeps=updates)


def updates_per_draw(schedule: AnySchedule, thin: int | None) -> float:
    """Langevin's `thin` counts steps, and its update is an interval of them."""
    return thin / schedule.interval if thin and isinstance(schedule, LangevinSchedule) else thin or 1


def start_without_pilot(theory: Theory, schedule: AnySchedule) -> Start | None:
    """None stands for the Haar measure, from which the diffusion process runs."""
    melts = isinstance(schedule, ReverseSDESchedule | WeightedSchedule) or getattr(schedule, "t_max", 0) > GENTLE_TIME
    # Near unit plaquettes every Metropolis test fails, so some steps must do without.
    stalls = isinstance(schedule, HMCSchedule) and not schedule.warmup
    return None if melts or stalls or theory.start == "hot" else theory.start


def plan(
    theory: Theory,
    schedule: AnySchedule,
    score: RescaledScore | None,
    guide: Guide | None,
    draws: int,
    thin: int | None,
) -> Plan:
    if isinstance(schedule, LangevinSchedule):
        thin = thin or schedule.interval
        return Plan(partial(langevin.stages, theory, schedule, draws, thin), schedule.steps + (draws - 1) * thin)
    later = (draws - 1) * (thin := thin or 1)
    if isinstance(schedule, HMCSchedule):
        tested = schedule.trajectories + later
        return Plan(partial(hmc.stages, theory, schedule, draws, thin, guide), schedule.warmup + tested, tested)
    if isinstance(schedule, HeatbathSchedule):
        return Plan(partial(heatbath.stages, theory, schedule, draws, thin), schedule.sweeps + later)
    assert score is not None
    if isinstance(schedule, Schedule):
        steps, proposals = (schedule.levels + later) * schedule.steps_per_level, maala.proposals(schedule, later)
        return Plan(partial(maala.stages, theory, schedule, score, draws, thin), steps, proposals)
    if isinstance(schedule, WeightedSchedule):
        return Plan(partial(weighted_sde.stages, theory, schedule, score), schedule.steps)
    return Plan(partial(reverse_sde.stages, schedule, score), schedule.steps)
