"""Timing a benchmark beside the machine's limits, and against saved results."""

import statistics
from dataclasses import dataclass
from typing import Any

import pytest
import torch

from benchmarks import machine
from benchmarks.machine import Call

_RETRIES, _RETRY_SECONDS = 5, 1.0
# The peak is the best of a whole run, and a neighbour can take half of a core for seconds on end.
_PATIENT_SECONDS = 10.0


@dataclass
class Stopwatch:
    benchmark: Any
    contender: str
    device: torch.device
    baseline: dict[str, Any] | None
    tolerance: float

    @property
    def timed(self) -> bool:
        return not self.benchmark.disabled

    def time(
        self,
        work: str,
        function: Call,
        *,
        multiply_adds: int = 0,
        moved: int = 0,
        patient: bool = False,
        rival: str | None = None,
        once: bool = False,
    ) -> Any:
        """Time `function`, and return its result.

        Args:
            work: its row in the report, which it shares with the other contenders.
            multiply_adds, moved: the arithmetic that it needs, and the bytes that it must read and write.
            patient: on a CPU, wait longer for an undisturbed round, so that its share of the peak is fair.
            rival: the contender's name, if it is not the back end.
            once: a long run, which is not repeated.
        """
        self.benchmark.group = work
        before = self._yardsticks(moved)
        result = self.benchmark.pedantic(function) if once else self.benchmark(function)
        if self.timed:
            yardsticks = {name: min(seconds, before[name]) for name, seconds in self._yardsticks(moved).items()}
            seconds = self.benchmark.stats.stats.min
            if patient and self.contender == "cpu":
                seconds = min(seconds, machine.fastest(function, self.device, _PATIENT_SECONDS))
            record = {"work": work, "contender": rival or self.contender, "device": self.device.type}
            record |= {"multiply_adds": multiply_adds, "moved": moved, "seconds": seconds, "yardsticks": yardsticks}
            self.benchmark.extra_info |= record
            self._guard(function, moved)
        return result

    def ratio(self, first: Call, second: Call) -> float:
        """How many times longer the first takes: the median over pairs of calls."""
        a, b = machine.turns(
            first, second, device=self.device, seconds=1.5 * self.timed, rounds=7 if self.timed else 1
        ).T
        return statistics.median(a / b)

    def figure(self, what: str, value: float, form: str) -> None:
        """Report a number that is no plain timing, such as a ratio. `form` formats it."""
        if self.contender == "cpu":
            self.benchmark.extra_info.setdefault("figures", []).append({"what": what, "value": value, "form": form})

    def _yardsticks(self, moved: int) -> dict[str, float]:
        """The seconds of one multiply-add at the peak, and of a copy of so many bytes."""
        if not self.timed:
            return {}
        found = {"multiply_add": 1 / machine.peak(self.device)}
        if moved:
            found["copy"] = machine.fastest(machine.copy(moved, self.device), self.device, seconds=0.05)
        return found

    def _guard(self, function: Call, moved: int) -> None:
        if self.baseline is None:
            return
        now = self.benchmark.extra_info
        excess = slowdown(now, self.baseline)
        # Noise passes, and a slow kernel stays slow.
        for _ in range(_RETRIES):
            if excess > self.tolerance:
                seconds = machine.fastest(function, self.device, seconds=_RETRY_SECONDS, rounds=1)
                excess = slowdown({"seconds": seconds, "yardsticks": self._yardsticks(moved)}, self.baseline)
        if excess > self.tolerance:
            pytest.fail(f"{now['work']} ({now['contender']}) is {excess:.0%} slower than saved", pytrace=False)


def slowdown(now: dict[str, Any], saved: dict[str, Any]) -> float:
    """The growth of a time that no yardstick explains. Each run's time counts in units of its own yardsticks."""
    machine_slowdown = max(now["yardsticks"][name] / seconds for name, seconds in saved["yardsticks"].items())
    return now["seconds"] / saved["seconds"] / machine_slowdown - 1
