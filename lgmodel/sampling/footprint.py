"""The memory that a run takes, apart from what the user's own functions do."""

import math
from dataclasses import dataclass, replace

from lgkernels import TwoFlavours
from lgkernels.chains import Batch, backend_chains, pseudofermion_memory
from lgmodel.support import checks, memory

_LESS = "write to a file, or lower n, the batch size or the lattice"


@dataclass(frozen=True)
class Footprint:
    kept: int  # configurations that stay in memory
    hidden: int  # the network's channels
    is_guided: bool
    replicas: int = 1  # of each chain
    fermions: tuple[TwoFlavours, ...] = ()

    def nbytes(self, batch: Batch) -> int:
        batch = replace(batch, size=batch.size * self.replicas)
        # A guided trajectory runs on a second set of chains, and its test chooses between copies of both.
        sets, copies = (2, 4) if self.is_guided else (1, 2)
        entries = (self.kept + copies * batch.size) * math.prod(batch.shape[1:])
        of_fermions = sum(pseudofermion_memory(quarks, batch) for quarks in self.fermions)
        return entries * batch.dtype.itemsize + of_fermions + sets * backend_chains(batch).memory(batch, self.hidden)

    def size_that_fits(self, batch: Batch) -> int:
        available = memory.available(batch.device)
        while batch.size > 1 and self.nbytes(batch) > available:
            batch = replace(batch, size=batch.size // 2)
        return batch.size

    def require(self, batch: Batch, purpose: str = "", remedy: str = _LESS) -> None:
        count = self.kept or batch.size * self.replicas
        what = f"{purpose}{count:,} configurations of {checks.lattice_name(batch.lattice)}"
        memory.require(self.nbytes(batch), batch.device, what, remedy)
