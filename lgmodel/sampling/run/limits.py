"""The largest runs that `sample` takes. docs/long-runs.md lists them."""

import torch

MOST_CHAINS = 10**8
# Rounding biases 1 - plaquette by about β times the precision.
_LARGEST_SINGLE_BETA = 10**4
_MOST_BATCHES = 10**6
# The noise counts a chain's updates in 32 bits, and a step may take several of them.
_MOST_STEPS = 10**9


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


def check_replicas(n: int, replicas: int) -> None:
    if n * replicas > MOST_CHAINS:
        raise ValueError(f"n is {n:,} with {replicas:,} replicas each, but a run has at most {MOST_CHAINS:,} in all")


def check_batches(n: int, size: int) -> None:
    if n > size * _MOST_BATCHES:
        raise ValueError(
            f"n is {n:,} and the batch size {size:,}, but a run has at most {_MOST_BATCHES:,} batches: raise batch_size"
        )
