"""An observable that is an array, as its entries. Each has its own error and autocorrelation."""

from dataclasses import dataclass

import numpy as np

from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.draws import Draws


@dataclass(frozen=True)
class Entry(Observable):
    array: Observable
    index: int

    @property
    def name(self) -> str:
        return entry_name(self.array.name, self.index)

    def measures(self) -> dict[str, Measure]:
        return self.array.measures()

    def values(self, draws: Draws) -> np.ndarray:
        return draws.series[self.array.name][:, self.index]


def entry_name(name: str, index: int) -> str:
    return f"{name}[{index}]"


def entries_of(name: str, observable: Observable, draws: Draws) -> dict[str, Observable]:
    """The entries of the observable that the user knows by `name`, or none if it is one number."""
    series = draws.series.get(observable.name)
    length = 0 if series is None or series.ndim == 1 else series.shape[1]
    return {entry_name(name, index): Entry(observable, index) for index in range(length)}
