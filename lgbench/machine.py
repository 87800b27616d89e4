"""The machine: its name, its clock, and the yardstick of its speed."""

import ctypes
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from pytest_benchmark.plugin import get_cpu_info

from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.threads import run_tasks
from lgkernels.backends.cpu.simd.fields import Field, aligned_zeros, load, packed_field, store
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.backends.cpu.simd.translation import compiled
from lgkernels.tracing.vectors import Vector

Call = Callable[[], object]

_SUMS_PER_TRIP = 12
_MATRIX_SIZE = 4096
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def clock(device: torch.device) -> Callable[[], float]:
    """On a GPU, a reading waits for all that is queued there."""

    def when_idle() -> float:
        torch.cuda.synchronize(device)
        return time.perf_counter()

    return time.perf_counter if device.type == "cpu" else when_idle


def hardware(device: torch.device) -> dict[str, str | int]:
    name = "cpu" if device.type == "cpu" else torch.cuda.get_device_name(device)
    return {"processor": _processor(), "device": name, "threads": torch.get_num_threads()}


@cache
def _processor() -> str:
    cpu = get_cpu_info()
    # A virtual machine may give several generations one name.
    return f"{cpu.get('brand_raw', cpu['arch'])} (family {cpu.get('family')}, model {cpu.get('model')})"


@contextmanager
def steady(device: torch.device, threads: int) -> Iterator[None]:
    """Meanwhile, a benchmark's time depends neither on the site's settings nor on what has run before it."""
    if platform.libc_ver()[0] == "glibc":
        # By default it adapts how much freed memory it keeps, and the rest must be faulted in anew.
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)
    before = torch.get_num_threads(), torch.get_float32_matmul_precision()
    torch.set_num_threads(threads)
    torch.set_float32_matmul_precision("highest")
    with torch.cuda.device(device if device.type == "cuda" else -1):
        yield
    torch.set_num_threads(before[0])
    torch.set_float32_matmul_precision(before[1])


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


def multiply_adds(device: torch.device, trips: int = 500_000) -> tuple[Call, int]:
    """Nothing but single-precision multiply-adds on the whole device, and how many. The call returns ones.

    A CPU takes `trips` through a loop, and a GPU one matrix product.
    """
    if device.type != "cpu":
        matrix = torch.full((_MATRIX_SIZE,) * 2, _MATRIX_SIZE**-0.5, device=device)
        return lambda: matrix @ matrix, _MATRIX_SIZE**3
    threads, lanes = torch.get_num_threads(), lane_count(np.float32)
    sums = aligned_zeros((threads, _SUMS_PER_TRIP, lanes), np.float32)

    def call() -> torch.Tensor:
        run_tasks(lambda task: _multiply_add(packed_field(sums), task, trips), threads)
        return torch.from_numpy(sums)

    return call, sums.size * trips
