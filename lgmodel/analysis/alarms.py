"""The reasons to distrust an ensemble, each with what to change."""

import math
from collections.abc import Mapping

import numpy as np

from lgmodel.analysis.statistics import Estimate, mean_estimate
from lgmodel.settings import Settings

_LARGEST_PULL = 4
_LOWEST_ACCEPTANCE = 0.2
_FEW_CONFIGURATIONS = 30

_LENGTH = {"maala": "levels", "hmc": "trajectories", "langevin": "steps"}
_REMEDY = {
    "maala": "Raise the schedule's levels, or use the default schedule.",
    "hmc": "Raise the schedule's trajectories, or use the default schedule.",
    "langevin": "This method has a bias: lower the schedule's step_size and raise its steps, or use maala.",
    "reverse-sde": "This method has a bias that nothing corrects: use maala.",
}


def has_exact_values(settings: Settings) -> bool:
    return settings.beta is not None and settings.action == "wilson" and len(settings.lattice) == 2


def plaquette_drift(changes: np.ndarray) -> Estimate | None:
    """The chains' mean change over the second half of their thermalization, which should be zero."""
    if len(changes) < 3 or not np.isfinite(changes).all():
        return None
    estimate, count = mean_estimate(changes, 0.0), len(changes)
    # From Student's t to a normal deviate, so that a few chains raise no false alarm.
    normal = math.sqrt((count - 1.5) * math.log1p((estimate.pull or 0) ** 2 / (count - 1)))
    return Estimate(estimate.value, estimate.error, 0.0, math.copysign(normal, estimate.value))


def of_run(settings: Settings, acceptance: float | None, drift: Estimate | None) -> list[str]:
    alarms = []
    if acceptance is not None and acceptance < _LOWEST_ACCEPTANCE:
        step_size = "metropolis_step_size" if settings.method == "maala" else "step_size"
        alarms.append(
            f"only {acceptance:.1%} of the Metropolis proposals were accepted, so the ensemble may be biased. "
            f"Lower the schedule's {step_size}, or use the default schedule."
        )
    if drift and abs(drift.pull or 0) > _LARGEST_PULL and not has_exact_values(settings):
        alarms.append(
            f"the plaquette was still drifting ({drift.pull:+.1f}σ), so the ensemble may be biased. "
            f"Raise the schedule's {_LENGTH.get(settings.method or '', 'length')}."
        )
    return alarms


def of_estimates(estimates: Mapping[str, Estimate], count: int, method: str | None) -> list[str]:
    alarms = []
    for name, estimate in estimates.items():
        if not math.isfinite(estimate.value):
            cause = (
                "One of its loops is not positive: raise n." if name.startswith("creutz") else "Lower the step_size."
            )
            alarms.append(f"{name} is not finite. {cause}")
        elif estimate.pull is not None and abs(estimate.pull) > _LARGEST_PULL:
            remedy = _REMEDY.get(method or "", "Check beta, and the run that made these links.")
            if name == "chi_top" and method in _LENGTH:
                remedy = f"The charge may have frozen: use a schedule with winding=True, and more {_LENGTH[method]}."
            elif count < _FEW_CONFIGURATIONS:
                remedy = f"An error from {count} configurations is rough: raise n."
            alarms.append(f"{name} is {abs(estimate.pull):.1f}σ from exact. {remedy}")
    return alarms
