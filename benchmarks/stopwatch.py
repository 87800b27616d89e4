"""lgbench's stopwatch, with what the manual's tables need: the machine's limits, rivals and ratios."""

import statistics
from typing import Any

from benchmarks import limits
from lgbench import machine, stopwatch
from lgbench.machine import Call

# The peak is the best of a whole run, and a neighbour can take half of a core for seconds on end.
_PATIENT_SECONDS = 5.0


class Stopwatch(stopwatch.Stopwatch):
    def time(
        self,
        work: str,
        call: Call,
        *,
        multiply_adds: int = 0,
        moved: int = 0,
        patient: bool = False,
        rival: str | None = None,
        once: bool = False,
    ) -> Any:
        """Time the call, and return its result.

        Args:
            multiply_adds, moved: the arithmetic that it needs, and the bytes that it must read and write.
            patient: on a CPU, wait longer for an undisturbed round, so that its share of the peak is fair.
            rival: the contender's name, if it is not the back end.
        """
        result = super().time(work, call, once=once)
        if self.timed:
            seconds = self.benchmark.stats.stats.min
            if patient and self.backend == "cpu":
                seconds = min(seconds, limits.fastest(call, self.device, _PATIENT_SECONDS))
            copy = limits.fastest(limits.copy(moved, self.device), self.device, seconds=0.1) if moved else 0
            at_peak, count = machine.multiply_adds(self.device)
            self.benchmark.extra_info["peak"] = count / limits.fastest(at_peak, self.device, seconds=0.02)
            record = {"work": work, "contender": rival or self.backend, "device": self.device.type, "seconds": seconds}
            self.benchmark.extra_info |= record | {"multiply_adds": multiply_adds, "moved": moved, "copy": copy}
        return result

    def ratio(self, first: Call, second: Call) -> float:
        """How many times longer the first takes: the median over pairs of calls."""
        seconds, rounds = (1.5, 7) if self.timed else (0, 1)
        a, b = limits.turns(first, second, device=self.device, seconds=seconds, rounds=rounds).T
        return statistics.median(a / b)

    def figure(self, what: str, value: float, form: str) -> None:
        """Report a number that is no plain timing, such as a ratio. `form` formats it."""
        if self.device.type == "cpu":
            self.benchmark.extra_info.setdefault("figures", []).append({"what": what, "value": value, "form": form})
