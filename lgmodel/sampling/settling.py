"""The settings of a run, from those that were asked for and those of the run that it continues."""

import warnings
from dataclasses import replace
from typing import Any

from lgkernels.chains import Batch
from lgmodel.model import Model
from lgmodel.sampling import guides, methods
from lgmodel.sampling.guides import Family
from lgmodel.schedules import Schedule, schedule_type
from lgmodel.settings import Settings, as_dict
from lgmodel.theory import Theory


def settled(
    asked: Settings, earlier: Settings | None, theory: Theory, model: Model | None, family: Family | None, batch: Batch
) -> Settings:
    """What the caller has left open is taken from the run that this one continues, or else chosen."""
    if asked.seed is None:
        asked = replace(asked, seed=batch.seed if earlier is None or earlier.seed is None else earlier.seed)
    if earlier is None or not _continues(asked, earlier, theory):
        method, couplings = str(asked.method), None
        chosen: Any = schedule_type(method)(**asked.schedule) if asked.schedule else None
        if family is not None:
            chosen, couplings = guides.piloted(family, theory, chosen, batch)
        chosen = chosen or methods.default_schedule(method, theory, model, batch)
        start = asked.start if asked.start_sha256 else methods.default_start(theory, chosen)
        settings = replace(asked, schedule=as_dict(chosen), start=start, guide_couplings=couplings or None)
        if earlier is None or earlier.differences(settings):
            return settings
    if asked.action_probe and not earlier.action_probe:
        doubt = f"the earlier run recorded only the name of its action, {earlier.action}: it is taken to be this one"
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return earlier


def _continues(asked: Settings, earlier: Settings, theory: Theory) -> bool:
    if asked.schedule is None:
        schedules = [earlier.schedule] * earlier.default_schedule
    elif asked.method == "maala":
        schedules = [asked.schedule, _before_trajectories(asked.schedule, theory)]
    else:
        schedules = [asked.schedule]
    return any(not earlier.differences(replace(asked, schedule=each)) for each in schedules)


def _before_trajectories(schedule: dict[str, Any], theory: Theory) -> dict[str, Any]:
    """What changes to `Schedule.fast` gave when it had single steps. Stored runs have such schedules."""
    physics = theory.group, theory.stiffness, theory.lattice
    now, then = as_dict(Schedule.fast(*physics)), as_dict(Schedule._by_steps(*physics))
    if schedule.get("leapfrog_steps") != now.get("leapfrog_steps"):
        return schedule
    return {name: then[name] if schedule[name] == now[name] else schedule[name] for name in then}
