"""Timing a call in turn with the yardstick. pytest-benchmark keeps the times, and compares them with saved ones."""

import bisect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from timeit import timeit
from typing import Any, TypeVar, cast

import pytest
import torch
from pytest_benchmark.fixture import BenchmarkFixture
from pytest_benchmark.stats import Metadata

from lgbench import machine
from lgbench.comparison import Comparison, full_name
from lgbench.machine import Call
from lgbench.setting import described
from lgkernels.chains import Batch

T = TypeVar("T")

# On a GPU, a round has as many calls as fill this time, so that their launches hide behind the kernels.
_ROUND_SECONDS = 0.005
# A neighbour on the machine can take the shared cache for many seconds, which no yardstick sees.
_PATIENT_SECONDS = 60.0
_FAILURES = pytest.StashKey[int]()


class Yardstick:
    """The machine's rate of multiply-adds while a benchmark runs."""

    def __init__(self, device: torch.device) -> None:
        self._call, self._count = machine.multiply_adds(device)
        self._clock, self._due = machine.clock(device), 0.0
        self._seconds: list[float] = []

    def take_turn(self) -> None:
        """It takes about a tenth of the time."""
        if time.perf_counter() >= self._due:
            bisect.insort(self._seconds, seconds := timeit(self._call, timer=self._clock, number=1))
            self._due = time.perf_counter() + min(10 * seconds, 0.05)

    @property
    def peak(self) -> float:
        """The rate that a tenth of the turns reach. The very best may be a brief burst of the processor's clock."""
        return self._count / self._seconds[len(self._seconds) // 10]


@dataclass
class Stopwatch:
    benchmark: BenchmarkFixture
    request: pytest.FixtureRequest
    backend: str
    device: torch.device
    batch: Batch | None = None

    @property
    def timed(self) -> bool:
        return not self.benchmark.disabled

    def time(self, work: str, call: Callable[[], T], *, once: bool = False) -> T:
        """Time the call, and return its result.

        Args:
            work: the name of its table, which it shares with the reference.
            once: it is a long run, which is not repeated.
        """
        if not self.timed:
            return self.benchmark(call)
        setting: dict[str, Any] = machine.hardware(self.device) | (described(self.batch) if self.batch else {})
        self.benchmark.group, self.benchmark.fullname = work, full_name(self.request.node)
        comparison, yardstick = Comparison(self.request, setting), Yardstick(self.device)
        rounds, calls = (1, 1) if once else self._rounds_and_calls(call)
        result = self.benchmark.pedantic(call, teardown=yardstick.take_turn, rounds=rounds, iterations=calls)
        if self.backend == "reference":
            # Its speed is torch's affair.
            comparison.leave_out()
        if not once:
            self._time_on_while_slower(call, calls, comparison, yardstick)
        comparison.scale_to(yardstick.peak)
        self.benchmark.extra_info |= {"backend": self.backend, "setting": setting, "peak": yardstick.peak}
        return result

    def _time_on_while_slower(self, call: Call, calls: int, comparison: Comparison, yardstick: Yardstick) -> None:
        """Noise passes, and a slow kernel stays slow. Each failure halves the patience, lest many take hours."""
        stats, stash = cast(Metadata, self.benchmark.stats), self.request.config.stash
        deadline = time.perf_counter() + _PATIENT_SECONDS / 2 ** stash.setdefault(_FAILURES, 0)
        fastest = min(stats.stats.data)
        while comparison.is_slower(fastest, yardstick.peak):
            if time.perf_counter() > deadline:
                stash[_FAILURES] += 1
                return
            stats.update(seconds := timeit(call, timer=machine.clock(self.device), number=calls))
            fastest = min(fastest, seconds / calls)
            yardstick.take_turn()

    def _rounds_and_calls(self, call: Call) -> tuple[int, int]:
        """The reference may take seconds for a call, and then gets a single round."""
        option, clock = self.request.config.getoption, machine.clock(self.device)
        seconds = timeit(call, timer=clock, number=1)
        if seconds < float(option("benchmark_max_time")):
            seconds = min(seconds, timeit(call, timer=clock, number=1))
        calls = 1 if self.device.type == "cpu" else math.ceil(_ROUND_SECONDS / seconds)
        fewest = 1 if self.backend == "reference" else option("benchmark_min_rounds")
        return max(fewest, round(float(option("benchmark_max_time")) / seconds / calls)), calls
