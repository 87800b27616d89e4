"""The logarithm of the partition function, which is that of the mean importance weight."""

from dataclasses import dataclass

import numpy as np

from lgkernels.chains import Group
from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.statistics import weights
from lgmodel.analysis.statistics.estimates import Estimate


@dataclass(frozen=True)
class LogZ(Observable):
    name = "log_z"

    def measures(self) -> dict[str, Measure]:
        return {}

    def check(self, group: Group, lattice: tuple[int, ...], has_weights: bool) -> None:
        if not has_weights:
            raise ValueError("log_z needs an ensemble with weights: draw one by the method weighted-sde")

    def values(self, draws: Draws) -> None:
        return None

    def samples(self, draws: Draws) -> np.ndarray:
        log_weights = draws.series["log_weights"]
        return weights.log_mean(log_weights) + weights.relative(log_weights) - 1

    def exact(self, expansion: Expansion) -> float:
        return expansion.log_z()

    def warning(self, name: str, estimate: Estimate, draws: Draws) -> str | None:
        # Equal weights are ideal, and no sign of chains that have not moved.
        return super().warning(name, estimate, draws) if np.ptp(self.samples(draws)) else None
