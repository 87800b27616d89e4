"""The Polyakov loop round the last axis, its modulus, and the susceptibility of that modulus."""

import math
from dataclasses import dataclass

import numpy as np

from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.configurations import Configurations
from lgmodel.analysis.observables.draws import Draws


@dataclass(frozen=True)
class PolyakovLoop(Observable):
    """Its series is complex, and its estimate is the real part."""

    name = "polyakov"

    def measures(self) -> dict[str, Measure]:
        return {"polyakov": Configurations.polyakov_loop}


class PolyakovModulus(PolyakovLoop):
    name = "abs_polyakov"

    def values(self, draws: Draws) -> np.ndarray:
        return np.abs(draws.series["polyakov"])


class PolyakovSusceptibility(PolyakovLoop):
    name = "chi_polyakov"

    def values(self, draws: Draws) -> None:
        return None

    def samples(self, draws: Draws) -> np.ndarray:
        modulus = np.abs(draws.series["polyakov"])
        space = math.prod(draws.settings.lattice[:-1])
        return draws.reweighted(space * (modulus - draws.reweighted(modulus).mean()) ** 2)
