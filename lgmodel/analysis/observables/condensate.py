"""The quarks' condensate, from noisy sources."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import SolveFailed
from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.configurations import Configurations

_SOURCES, _TOLERANCE = 4, 1e-8


@dataclass(frozen=True)
class Condensate(Observable):
    """Re Tr D⁻¹ / V for one flavour, with no subtraction. The sources' noise has no bias, and is part of the error."""

    kappa: float
    csw: float
    name = "condensate"

    def measures(self) -> dict[str, Measure]:
        return {self.name: self._measure}

    def _measure(self, batch: Configurations) -> Tensor:
        links = batch.links.to(torch.complex128)
        shape = _SOURCES, *batch.lattice, lgkernels.gamma_matrices(len(batch.lattice)).shape[-1], links.shape[-1], 2
        # A configuration seeds its own sources, so that it gives the same value in any batch.
        generators = (torch.Generator().manual_seed(seed) for seed in batch.digest().remainder(2**32 - 5).tolist())
        bits = torch.stack([torch.randint(2, shape, generator=each, device="cpu") for each in generators])
        sources = torch.view_as_complex((2 * bits - 1).to(links.real) / math.sqrt(2))
        dirac, total = lgkernels.WilsonDirac(links, self.kappa, self.csw), links.real.new_zeros(len(links))
        for source in sources.unbind(1):
            try:
                total += (source.conj() * dirac.solve(source, _TOLERANCE)).real.flatten(1).sum(1)
            except SolveFailed as error:
                raise FloatingPointError(f"a solve for the condensate {error.cause}") from None
        return total / (_SOURCES * math.prod(batch.lattice))
