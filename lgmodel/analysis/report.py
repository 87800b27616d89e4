"""Estimates as a table, with a warning wherever they cannot be trusted."""

import math
from collections.abc import Iterator, Mapping

from lgmodel.analysis.statistics import Estimate

_LARGEST_PULL = 4
_LOWEST_ACCEPTANCE = 0.2
_FEW_CONFIGURATIONS = 30

_STEP_SIZE = {"maala": "metropolis_step_size", "hmc": "step_size"}
_LENGTH = {"maala": "levels", "hmc": "trajectories"}


class Measurements(Mapping[str, Estimate]):
    """Estimates by name, which print as a table. `warnings` lists the reasons to distrust them."""

    def __init__(self, estimates: dict[str, Estimate], warnings: list[str]) -> None:
        self._estimates, self.warnings = estimates, tuple(warnings)

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __repr__(self) -> str:
        lines = [f"{'':8}{'value':>12}{'error':>12}{'exact':>12}{'pull':>8}"]
        for name, e in self.items():
            lines.append(
                f"{name:8}{_decimal(e.value):>12}{_decimal(e.error):>12}{_decimal(e.exact):>12}{_signed(e.pull):>8}"
            )
        return "\n".join(lines + [f"warning: {warning}" for warning in self.warnings])


def acceptance_alarms(acceptance: float | None, method: str) -> list[str]:
    if acceptance is None or acceptance >= _LOWEST_ACCEPTANCE:
        return []
    return [
        f"only {acceptance:.1%} of the Metropolis proposals were accepted, so the ensemble may be biased. "
        f"Lower the schedule's {_STEP_SIZE[method]}, or use the default schedule."
    ]


def pull_alarms(estimates: dict[str, Estimate], count: int, method: str) -> list[str]:
    alarms = []
    for name, estimate in estimates.items():
        if not math.isfinite(estimate.value):
            alarms.append(f"{name} is not finite. Lower the schedule's step_size.")
        elif estimate.pull is not None and abs(estimate.pull) > _LARGEST_PULL:
            remedy = f"Raise the schedule's {_LENGTH[method]}, or use the default schedule."
            if name == "chi_top":
                remedy = f"The charge may have frozen: use a schedule with winding=True, and more {_LENGTH[method]}."
            elif count < _FEW_CONFIGURATIONS:
                remedy = f"An error from {count} configurations is rough: raise n."
            alarms.append(f"{name} is {abs(estimate.pull):.1f}σ from exact. {remedy}")
    return alarms


def _decimal(x: float | None) -> str:
    if x is None or math.isnan(x):
        return "-"
    return f"{x:.6f}" if x == 0 or abs(x) >= 1e-5 else f"{x:.2e}"


def _signed(x: float | None) -> str:
    return "-" if x is None or math.isnan(x) else f"{x:+.1f}"
