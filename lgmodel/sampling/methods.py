"""From the arguments of `sample` to a method's stages."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

from lgkernels.chains import Batch, Guide
from lgmodel import _checks
from lgmodel.model import Model
from lgmodel.model_files import default_model, load_model
from lgmodel.phases import GENTLE_TIME, Start, coupling_scale
from lgmodel.sampling import guides, heatbath, hmc, langevin, maala, reverse_sde, weighted_sde
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Plan
from lgmodel.schedules import (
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


def choose_model(method: str, model: Model | str | os.PathLike[str] | None, guide: Any, theory: Theory) -> Model | None:
    """The method's own, or the one that guides it."""
    group, dims = theory.group, len(theory.lattice)
    if guide is not None and method != "hmc":
        raise ValueError(f"the method {method} takes no guide: leave it out, or choose the method hmc")
    if method not in WITH_MODEL:
        if model is not None:
            remedy = "leave it out, give it as the guide of hmc, or choose the method maala"
            raise ValueError(f"the method {method} uses no model: {remedy}")
        if not guides.is_model(model := guide):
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
    fast = schedule_type(method).fast(theory.group, theory.stiffness, theory.lattice)
    return replace(fast, t_max=GENTLE_TIME) if isinstance(fast, Schedule) and theory.start != "hot" else fast


def default_schedule(method: str, theory: Theory, model: Model | None, batch: Batch) -> AnySchedule:
    fast = fast_schedule(method, theory)
    if isinstance(fast, Schedule) and theory.action and model:
        return maala.piloted(fast, theory, RescaledScore(model, theory, batch.device), batch)
    return fast


def default_start(theory: Theory, schedule: AnySchedule) -> Start | None:
    """None stands for the Haar measure, from which the diffusion process runs."""
    melts = isinstance(schedule, ReverseSDESchedule | WeightedSchedule) or getattr(schedule, "t_max", 0) > GENTLE_TIME
    # Near unit plaquettes every Metropolis test fails, so some steps must do without.
    stalls = isinstance(schedule, HMCSchedule) and not schedule.warmup
    return None if melts or stalls or theory.start == "hot" else theory.start


def plan(
    theory: Theory,
    schedule: AnySchedule,
    model: Model | None,
    guide: Guide | None,
    batch: Batch,
    draws: int,
    thin: int | None,
) -> Plan:
    if isinstance(schedule, HMCSchedule):
        return partial(hmc.stages, theory, schedule, draws, thin or 1, guide)
    if isinstance(schedule, HeatbathSchedule):
        return partial(heatbath.stages, theory, schedule, draws, thin or 1)
    if isinstance(schedule, LangevinSchedule):
        return partial(langevin.stages, theory, schedule, draws, thin or schedule.interval)
    assert model is not None
    score = RescaledScore(model, theory, batch.device)
    # A list, so that each time's embedding is computed once for all batches.
    if isinstance(schedule, Schedule):
        return list(maala.stages(theory, schedule, score, draws, thin or 1)).__iter__
    if isinstance(schedule, WeightedSchedule):
        return list(weighted_sde.stages(theory, schedule, score, model.noise_base)).__iter__
    return list(reverse_sde.stages(schedule, score, model.noise_base)).__iter__
