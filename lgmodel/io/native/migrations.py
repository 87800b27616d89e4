"""All that depends on what earlier releases have stored: files, unfinished runs, checkpoints and pickles.

A file takes the oldest format that can hold it, so that older releases read as much as they can. docs/files.md says
what each format added. tests/lgmodel/files keeps what each release wrote.
"""

import math
import pkgutil
import re
import sys
import warnings
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from lgkernels.chains import LEAPFROG
from lgkernels.nn import BilinearConv
from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.choice import built_in
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.observables.own import OwnObservable
from lgmodel.analysis.observables.potential import Potential, SmearedLoop
from lgmodel.analysis.results.evaluation import Evaluation, Remarks
from lgmodel.analysis.results.flow import Flow
from lgmodel.analysis.results.flow_evaluation import FlowEvaluation
from lgmodel.analysis.results.measurements import Measurements
from lgmodel.models.model import Model
from lgmodel.models.network import Layer
from lgmodel.sampling.methods.base import AnySchedule, Method
from lgmodel.sampling.methods.hmc import fields_of
from lgmodel.sampling.methods.maala import MAALA, Schedule
from lgmodel.sampling.settings import Settings
from lgmodel.theory.theory import Theory

# Settings in files

_ADDED_IN_FORMAT = {
    2: ("guide", "guide_probe", "guide_couplings", "given_weights"),
    3: (
        *("noise_seed", "sector_moves", "piloted", "frozen_charge", "slowest_time"),
        *("defect", "given_ladder", "ladder", "local_sweeps"),
    ),
    4: ("kappa", "csw"),
}


def in_oldest_format(settings: Settings) -> tuple[int, dict[str, Any]]:
    """The oldest format that can hold these settings, and their record in it."""
    record = settings.record()
    # Format 1 has neither weights nor MAALA's trajectories, and so no field for their steps.
    if record.get("schedule", {}).get("leapfrog_steps") == 1:
        del record["schedule"]["leapfrog_steps"]
    is_beyond_1 = settings.has_weights or "leapfrog_steps" in record.get("schedule", {})
    needed = [version for version, names in _ADDED_IN_FORMAT.items() if record.keys() & names]
    # Before format 4 all trajectories are leapfrog, and schedules have no fields for any other.
    if "integrator" in (schedule := record.get("schedule", {})):
        if (leapfrog := fields_of(LEAPFROG)).items() <= schedule.items():
            record["schedule"] = {name: value for name, value in schedule.items() if name not in leapfrog}
        else:
            needed.append(4)
    return max([2 if is_beyond_1 else 1, *needed]), record


def settings_in_format(version: int) -> list[str]:
    """The names of a file's settings. In an older format, attributes with the later names are the user's own."""
    later = [name for since, names in _ADDED_IN_FORMAT.items() if since > version for name in names]
    return [field.name for field in fields(Settings) if field.name not in later]


# Unfinished runs


def complete_run_record(record: dict[str, Any]) -> dict[str, Any]:
    """Fill in what the first records of unfinished runs lack."""
    return {"replaces": not record["reused"], "proposals": 0} | record


def folder_beside_link(path: Path) -> Path:
    """Where an earlier release kept the work of a run whose `path` is a symbolic link."""
    return path.with_name(f"{path.name}.unfinished")


def earlier_default_method(earlier: Settings | None, theory: Theory, seed: int | None, draws: int) -> Method | None:
    """MAALA, if this call continues a run from when that was the default in every dimension."""
    if earlier and earlier.method == MAALA() and earlier.default_schedule and seed in (None, earlier.seed):
        same = earlier.group, earlier.lattice, earlier.beta, earlier.action, earlier.draws
        if same == (theory.group, theory.lattice, theory.beta, theory.action_name, draws):
            return earlier.method
    return None


def schedule_in_format_1(schedule: AnySchedule, theory: Theory) -> AnySchedule:
    """What the user's changes to `Schedule.fast` gave in the release of format 1, whose runs store the result."""
    if not isinstance(schedule, Schedule):
        return schedule
    now = Schedule.fast(theory.group.name, theory.stiffness, theory.lattice)
    if schedule.leapfrog_steps != now.leapfrog_steps:
        return schedule
    changes = {name: value for name, value in asdict(schedule).items() if value != getattr(now, name)}
    return Schedule(**asdict(fast_schedule_of_format_1(theory)) | changes)


def fast_schedule_of_format_1(theory: Theory) -> Schedule:
    """`Schedule.fast` of that release, which had single adjusted steps. This copy must never change."""
    beta, dims = theory.stiffness, len(theory.lattice)
    curvature, noise_terms = (dims - 1) * beta, math.prod(theory.lattice) * dims * theory.group.dimension / 8
    growth = (noise_terms / 256) ** (1 / 6) if dims == 2 else (noise_terms / 128) ** (1 / 3)
    adjusted = math.ceil((30 + beta) * (dims - 1) ** 2 * max(1, growth))
    return Schedule(
        levels=25 + adjusted,
        steps_per_level=20,
        step_size=0.25 / (curvature + 4),
        metropolis_fraction=adjusted / (25 + adjusted),
        metropolis_step_size=0.7 * math.sqrt(dims - 1) / ((curvature + 1) * noise_terms ** (1 / 3)),
        metropolis_drift="force",
        winding=theory.group.has_charge(dims),
        t_max=0.3,
        t_min=1e-3,
    )


def warn_of_unprobed_action(asked: Settings, earlier: Settings) -> None:
    """The first runs with the user's own action recorded no probe of it."""
    if asked.action_probe and not earlier.action_probe:
        warning = f"the earlier run recorded only its action's name, {earlier.action}: it is taken to be this one"
        warnings.warn(warning, RuntimeWarning, stacklevel=2)


# Checkpoints of training


def recipe_record(recipe: dict[str, Any]) -> dict[str, Any]:
    """The recipe as it is recorded. Format 1 knows only the paper's objective, and does not name it."""
    return {name: value for name, value in recipe.items() if (name, value) != ("objective", "denoising")}


def trains_on_hmc(checkpoint: dict[str, Any]) -> bool:
    """Whether a checkpoint's fresh configurations come from HMC, as all did before the heatbath was named there."""
    return bool(checkpoint) and "data_method" not in checkpoint["run"]


# Pickles, which name the modules of the release that wrote them


class _PickledSettings:
    """Their state was the plain record that files hold."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Settings.from_record(state)))
        self.__class__ = Settings  # type: ignore[assignment]


class _PickledModel(Model):
    """The first models had plain layers, which would pass for a change by the user."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__class__ = Model  # type: ignore[assignment]
        for layer in self.modules():
            if type(layer) is BilinearConv:
                layer.__class__ = Layer


class _PickledMeasurements(Measurements):
    """Observables were text. The estimates are found again, since the first pickles lack what is withheld."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        remarks, kinds = state.get("_remarks") or (Remarks(state["warnings"], state["_notes"]), {})
        observables = {name: _observable(kinds.get(name, name)) for name in state["_estimates"]}
        draws = Draws(state["_series"], state["_chain"], state["_settings"])
        vars(self).update(vars(Measurements(Evaluation(observables, draws, remarks))))
        self.__class__ = Measurements  # type: ignore[assignment]


class _PickledRemarks:
    """The observables' text was their fifth field."""

    def __new__(cls, *values: Any) -> Any:
        return Remarks(*values[:4], *values[5:]), values[4]


class _PickledFlow:
    def __setstate__(self, state: dict[str, Any]) -> None:
        evaluation = FlowEvaluation(state["_histories"], state["_settings"], state["_levels"], state["_doubts"])
        vars(self).update(vars(Flow(evaluation)))
        self.__class__ = Flow  # type: ignore[assignment]


def _observable(kind: str) -> Observable:
    if found := re.fullmatch(r"([WV])\((\d+)(?:,(\d+))?\)", kind):
        r, t = int(found[2]), int(found[3] or 0)
        return SmearedLoop(r, t) if found[1] == "W" else Potential(r, t or None)
    return built_in(kind) or OwnObservable(kind.removeprefix("own "))


# By the old module: the stand-in for each class, or where the class is now. Names are looked up only as a pickle opens.
_MOVED: dict[str, dict[str, Any]] = {
    "lgmodel.ensemble": {"Ensemble": "lgmodel"},
    "lgmodel.settings": {"Settings": _PickledSettings},
    "lgmodel.schedules": dict.fromkeys(
        ["Schedule", "HMCSchedule", "HeatbathSchedule", "LangevinSchedule", "ReverseSDESchedule", "WeightedSchedule"],
        "lgmodel",
    ),
    "lgmodel.model": {"Model": _PickledModel},
    "lgmodel.network": {"_Layer": Layer},
    "lgmodel.fading_model": {"FadingModel": "lgmodel.models.fading"},
    "lgmodel.own_model": {"OwnModel": "lgmodel.models.own"},
    "lgmodel.analysis.statistics": {"Estimate": "lgmodel"},
    "lgmodel.analysis.measurements": {"Measurements": _PickledMeasurements, "Remarks": _PickledRemarks},
    "lgmodel.analysis.flow": {
        "Flow": _PickledFlow,
        **dict.fromkeys(["Histories", "Levels"], "lgmodel.analysis.observables.flow"),
    },
}


def _moved_class(module: str, name: str) -> Any:
    if (place := _MOVED[module].get(name)) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{place}:{name}") if isinstance(place, str) else place


# Opening any of these pickles first imports lgmodel, and so this module.
for _module in _MOVED:
    vars(sys.modules.setdefault(_module, ModuleType(_module)))["__getattr__"] = partial(_moved_class, _module)
