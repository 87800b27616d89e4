"""Timing calls against each other, and against a plain copy."""

import time
from timeit import timeit

import numpy as np
import torch

from lgbench.machine import Call, clock


def turns(*functions: Call, device: torch.device, seconds: float, rounds: int = 3) -> np.ndarray:
    """Times, `[rounds, functions]`. They take turns, so that the machine's noise falls on all alike."""
    # On a GPU, each launch but the first hides behind the kernel before it.
    calls = 1 if device.type == "cpu" else 10
    times, stop = [], time.perf_counter() + seconds
    while len(times) < rounds or time.perf_counter() < stop:
        times.append([timeit(function, timer=clock(device), number=calls) / calls for function in functions])
    return np.array(times)


def fastest(function: Call, device: torch.device, seconds: float, rounds: int = 3) -> float:
    return turns(function, device=device, seconds=seconds, rounds=rounds).min()


def lattices(device: torch.device, on_a_cpu: int) -> int:
    """How many of 16×16 a benchmark takes. On a GPU, a few would time nothing but the launch."""
    return on_a_cpu if device.type == "cpu" else 1024


def copy(moved: int, device: torch.device) -> Call:
    """A plain copy that reads half of so many bytes, and writes the other half to memory already in use."""
    source, target = (torch.ones(max(1, moved // 8), device=device) for _ in range(2))
    return lambda: target.copy_(source)
