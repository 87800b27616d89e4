"""The largest runs that `sample` takes. docs/long-runs.md lists them."""

import torch

from lgmodel.schedules import AnySchedule, HMCSchedule, ReverseSDESchedule, WeightedSchedule

MOST_CHAINS = 10**8
# Rounding biases 1 - plaquette by about β times the precision.
_LARGEST_SINGLE_BETA = 10**4
_MOST_BATCHES = 10**6
# The noise counts a chain's updates in 32 bits, and a step may take several of them.
_MOST_STEPS = 10**9
# The steps of a trajectory, and the overrelaxations of a sweep, are one call of a kernel, which Ctrl-C cannot end.
_MOST_BY_FIELD = {"levels": 10**6, "steps_per_level": 10**6, "leapfrog_steps": 10**5, "overrelaxations": 10**3}
_MOST_STEPS_OF: dict[type, int] = {HMCSchedule: 10**5, ReverseSDESchedule: 10**6, WeightedSchedule: 10**6}


def check_schedule(schedule: AnySchedule) -> None:
    for name, most in (_MOST_BY_FIELD | {"steps": _MOST_STEPS_OF.get(type(schedule), _MOST_STEPS)}).items():
        if (value := getattr(schedule, name, 0)) > most:
            raise ValueError(f"the schedule's {name} is {value:,}, but must be at most {most:,}")


def check_precision(stiffness: float, dtype: torch.dtype) -> None:
    if dtype == torch.complex64 and stiffness > _LARGEST_SINGLE_BETA:
        raise ValueError(
            f"the action is as stiff as Wilson's at beta {stiffness:g}, and beyond {_LARGEST_SINGLE_BETA:,} single "
            "precision would bias it: give dtype=torch.complex128"
        )


def check_steps(steps: int) -> None:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"each chain would take {steps:,} steps, and may take at most {_MOST_STEPS:,}: "
            "lower draws, thin or the schedule's length"
        )


def check_batches(n: int, size: int) -> None:
    if n > size * _MOST_BATCHES:
        raise ValueError(
            f"n is {n:,} and the batch size {size:,}, but a run has at most {_MOST_BATCHES:,} batches: raise batch_size"
        )
