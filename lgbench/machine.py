"""The machine's own limits, and the clock that measures them."""

import time
from collections.abc import Callable
from functools import cache
from timeit import timeit

import numpy as np
import torch

from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.threads import run_tasks
from lgkernels.backends.cpu.simd.fields import Field, aligned_zeros, load, packed_field, store
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.backends.cpu.simd.translation import compiled
from lgkernels.tracing.vectors import Vector

Call = Callable[[], object]

_TRIPS, _SUMS_PER_TRIP = 500_000, 12
_MATRIX_SIZE = 4096


class EventClock:
    """Seconds as CUDA events tell them. A reading waits for all that is queued on the current stream."""

    def __init__(self) -> None:
        self._seconds, self._last = 0.0, None

    def __call__(self) -> float:
        event = torch.cuda.Event(enable_timing=True)
        event.record()
        event.synchronize()
        # Each span is in single precision, so one origin for all would lose the microseconds.
        if self._last is not None:
            self._seconds += self._last.elapsed_time(event) / 1000
        self._last = event
        return self._seconds


def turns(*functions: Call, device: torch.device, seconds: float, rounds: int = 3) -> np.ndarray:
    """Times, `[rounds, functions]`. They take turns, so that the machine's noise falls on all alike."""
    # On a GPU, each launch but the first hides behind the kernel before it.
    clock, calls = (time.perf_counter, 1) if device.type == "cpu" else (EventClock(), 10)
    times, stop = [], time.perf_counter() + seconds
    while len(times) < rounds or time.perf_counter() < stop:
        times.append([timeit(function, timer=clock, number=calls) / calls for function in functions])
    return np.array(times)


def fastest(function: Call, device: torch.device, seconds: float, rounds: int = 3) -> float:
    return turns(function, device=device, seconds=seconds, rounds=rounds).min()


def lattices(device: torch.device, on_a_cpu: int) -> int:
    """How many of 16×16 a benchmark takes. On a GPU, a few would time nothing but the launch."""
    return on_a_cpu if device.type == "cpu" else 1024


@compiled
def _one_trip(sums: Vector) -> Vector:
    return Vector(*(0.4 * x + 0.6 for x in sums))


@kernel
def _multiply_add(field: Field, task: int, trips: int) -> None:
    """Twelve independent chains fill the pipelines, and still fit in sixteen registers. Each tends to 1."""
    sums = load(field, 0, task)
    for _ in range(trips):
        sums = _one_trip(sums)
    store(field, 0, task, sums)


@cache
def multiply_adds(device: torch.device) -> tuple[Call, int]:
    """Nothing but single-precision multiply-adds on the whole device, and how many. The call returns ones."""
    if device.type != "cpu":
        matrix = torch.full((_MATRIX_SIZE,) * 2, _MATRIX_SIZE**-0.5, device=device)
        return lambda: matrix @ matrix, _MATRIX_SIZE**3
    threads, lanes = torch.get_num_threads(), lane_count(np.float32)
    sums = aligned_zeros((threads, _SUMS_PER_TRIP, lanes), np.float32)

    def call() -> torch.Tensor:
        run_tasks(lambda task: _multiply_add(packed_field(sums), task, _TRIPS), threads)
        return torch.from_numpy(sums)

    return call, sums.size * _TRIPS


def peak(device: torch.device) -> float:
    """Multiply-adds per second, now."""
    call, count = multiply_adds(device)
    return count / fastest(call, device, seconds=0.05)


def copy(moved: int, device: torch.device) -> Call:
    """A plain copy that reads half of so many bytes, and writes the other half to memory already in use."""
    source, target = (torch.ones(max(1, moved // 8), device=device) for _ in range(2))
    return lambda: target.copy_(source)
