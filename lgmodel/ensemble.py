"""A set of configurations, and how they were drawn."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lgmodel import _checks
from lgmodel.analysis.measurement import measure
from lgmodel.analysis.report import Measurements, acceptance_alarms, pull_alarms

_SITES_PER_MEASUREMENT = 2**17


class Ensemble:
    """The configurations that `sample` returns.

    Attributes:
        group, beta, lattice, seed, method, schedule: the settings of the run.
        acceptance: of the Metropolis-adjusted steps or trajectories, or None if there were none.
    """

    def __init__(
        self, links: Tensor, *, group: str, beta: float, seed: int, method: str, schedule: Any, acceptance: float | None
    ) -> None:
        self._links = links
        self.group, self.beta, self.lattice = group, beta, tuple(links.shape[1:-3])
        self.seed, self.method, self.schedule, self.acceptance = seed, method, schedule, acceptance

    @property
    def links(self) -> Tensor:
        """`[n, *lattice, D, 2, 2]`"""
        return self._links

    @property
    def chain(self) -> Tensor:
        """The number of each configuration's chain."""
        return torch.arange(len(self))

    def __len__(self) -> int:
        return len(self._links)

    def __repr__(self) -> str:
        lattice = "x".join(map(str, self.lattice))
        return (
            f"Ensemble({len(self)} of {self.group} on {lattice}, beta={self.beta:g}, {self.method}, seed={self.seed})"
        )

    def batches(self, size: int) -> Iterator[Tensor]:
        """The links, `size` configurations at a time."""
        return iter(self._links.split(_checks.integer("size", size)))

    def measure(self) -> Measurements:
        """The square Wilson loops up to 4×4 and, for U(2), χ_top, with errors and beside their exact values."""
        size = max(1, _SITES_PER_MEASUREMENT // self._links.shape[1:-3].numel())
        estimates = measure(self.batches(size), self.group, self.beta, self.lattice)
        alarms = acceptance_alarms(self.acceptance, self.method) + pull_alarms(estimates, len(self), self.method)
        return Measurements(estimates, alarms)
