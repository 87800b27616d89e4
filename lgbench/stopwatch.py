"""Timing a call in turn with the yardstick. pytest-benchmark keeps the times, and compares them with saved ones."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from timeit import repeat, timeit
from typing import Any, TypeVar, cast

import pytest
import torch
from pytest_benchmark.fixture import BenchmarkFixture
from pytest_benchmark.stats import Metadata

from lgbench import machine
from lgbench.comparison import Comparison, full_name
from lgbench.machine import Call
from lgbench.second_opinion import passes_anew
from lgbench.setting import described
from lgkernels.chains import Batch

T = TypeVar("T")

# On a GPU, a round has as many calls as fill this time, so that their launches hide behind the kernels.
_ROUND_SECONDS = 0.005
# A neighbour can take a share of the core or of its cache for a minute, and hardly slow the yardstick.
_PATIENT_SECONDS = 60.0
# After so many confirmed slowdowns the verdict stands, so later ones get no second opinion from a new process.
_SECOND_OPINIONS = 3
# On a CPU it is as brief as a small op. A longer one would miss the quiet moments that give an op its shortest time.
_YARDSTICK_TRIPS = 20_000
_FAILURES = pytest.StashKey[int]()


class Yardstick:
    """The shortest time of some multiply-adds, which take a turn after each round of a benchmark."""

    def __init__(self, device: torch.device) -> None:
        self._call, self._clock = machine.multiply_adds(device, _YARDSTICK_TRIPS)[0], machine.clock(device)
        self.seconds = math.inf

    def take_turn(self) -> None:
        # Two calls, since the benchmark may have pushed the yardstick out of the cache.
        self.seconds = min(self.seconds, *repeat(self._call, timer=self._clock, number=1, repeat=2))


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
        rounds, calls = (1, 1) if once else self._rounds_and_calls(call, yardstick)
        result = self.benchmark.pedantic(call, teardown=yardstick.take_turn, rounds=rounds, iterations=calls)
        if self.backend == "reference":
            # Its speed is torch's affair.
            comparison.leave_out()
        if not once:
            self._time_on_while_slower(call, calls, comparison, yardstick)
        comparison.scale_to(yardstick.seconds)
        self.benchmark.extra_info |= {"backend": self.backend, "setting": setting, "yardstick": yardstick.seconds}
        return result

    def _time_on_while_slower(self, call: Call, calls: int, comparison: Comparison, yardstick: Yardstick) -> None:
        """Noise passes, and a slow kernel stays slow. Each failure halves the patience, lest many take hours."""
        stats, stash = cast(Metadata, self.benchmark.stats), self.request.config.stash
        deadline = time.perf_counter() + _PATIENT_SECONDS / 2 ** stash.setdefault(_FAILURES, 0)
        fastest = min(stats.stats.data)
        while comparison.is_slower(fastest, yardstick.seconds):
            if time.perf_counter() > deadline:
                if stash[_FAILURES] < _SECOND_OPINIONS and passes_anew(self.request.node):
                    comparison.leave_out()
                else:
                    stash[_FAILURES] += 1
                return
            stats.update(seconds := timeit(call, timer=machine.clock(self.device), number=calls))
            fastest = min(fastest, seconds / calls)
            yardstick.take_turn()

    def _rounds_and_calls(self, call: Call, yardstick: Yardstick) -> tuple[int, int]:
        """The reference may take seconds for a call, and then gets a single round."""
        option, clock = self.request.config.getoption, machine.clock(self.device)
        seconds = timeit(call, timer=clock, number=1)
        if seconds < float(option("benchmark_max_time")):
            seconds = min(seconds, timeit(call, timer=clock, number=1))
        calls = 1 if self.device.type == "cpu" else math.ceil(_ROUND_SECONDS / seconds)
        fewest = 1 if self.backend == "reference" else option("benchmark_min_rounds")
        turn = min(repeat(yardstick.take_turn, timer=clock, number=1, repeat=2))
        return max(fewest, round(float(option("benchmark_max_time")) / (calls * seconds + turn))), calls
