"""What a measurement asks of an observable."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from torch import Tensor

from lgkernels.chains import Group
from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.analysis.observables.configurations import Configurations
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.statistics.estimates import Estimate, as_normal

# It gives a number or an array for each configuration of a batch.
Measure = Callable[[Configurations], Tensor]

LARGEST_PULL = 4
# The same limit as a normal deviate, where the error is itself uncertain.
_LARGEST_ROUGH_PULL = 3.5
_FEW_CONFIGURATIONS = 30


class Observable(ABC):
    """A quantity to estimate. Subclasses are frozen dataclasses, so two are equal if they are the same quantity.

    A plain mean needs only `name` and `measures`. Errors, weights, `derive`, `combine` and the plots then follow.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """Its usual name, which is also the key of its series if it is a plain mean."""

    @abstractmethod
    def measures(self) -> dict[str, Measure]:
        """The series that it needs, by their keys. A key that several observables share is measured once."""

    def check(self, group: Group, lattice: tuple[int, ...], has_weights: bool) -> None:  # noqa: B027 (most suit all)
        """Refuse an ensemble on which it has no meaning."""

    def fits(self, group: Group, lattice: tuple[int, ...]) -> bool:
        """Whether the lattice is large enough for it."""
        return True

    def wraps(self, lattice: tuple[int, ...]) -> bool:
        """Whether it is a loop that spans the lattice in every plane."""
        return False

    def fitted_to(self, draws: Draws) -> Self:
        """The observable with whatever it leaves to the data filled in."""
        return self

    def values(self, draws: Draws) -> np.ndarray | None:
        """What each configuration gave, or None for a function of means."""
        return draws.series[self.name].real

    def samples(self, draws: Draws) -> np.ndarray:
        """A number for each configuration, whose mean and its error are the estimate's. A function is linearised."""
        values = self.values(draws)
        assert values is not None
        return draws.reweighted(values)

    def exact(self, expansion: Expansion) -> float | None:
        return None

    def estimate(self, draws: Draws) -> Estimate:
        expansion = draws.expansion
        return draws.mean(self.samples(draws), self.exact(expansion) if expansion else None)

    def why_withheld(self, estimate: Estimate, draws: Draws) -> str | None:
        """The reason why the data cannot support this estimate, with its remedy, or None if they can."""
        return None

    def warning(self, name: str, estimate: Estimate, draws: Draws) -> str | None:
        """A reason to distrust the estimate, which the user knows by `name`."""
        samples = self.samples(draws)
        pull = abs(estimate.pull or 0)
        if len(samples) < 2:
            return None
        if not np.ptp(samples):
            return never_changes(name)
        if pull > LARGEST_PULL and as_normal(pull, len(samples) - 1) > _LARGEST_ROUGH_PULL:
            return far_from_exact(name, pull, remedy_for(draws))
        return None


def never_changes(name: str, cause: str = "The chains may not have moved") -> str:
    return f"{name} is the same in every configuration, so its error is unknown. {cause}."


def far_from_exact(name: str, pull: float, remedy: str) -> str:
    return f"{name} is {pull:.1f}σ from exact. {remedy}"


def remedy_for(draws: Draws) -> str:
    if (count := len(draws.chain)) < _FEW_CONFIGURATIONS:
        return f"An error from {count} configurations is rough: raise n."
    method = draws.settings.method
    return method.remedy if method else "Check beta, and the run that made these links."
