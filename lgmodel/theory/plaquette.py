"""The mean plaquette, by which files are verified and runs are watched."""

import math
from collections.abc import Sequence

from torch import Tensor

import lgkernels


def plaquette_count(lattice: Sequence[int]) -> int:
    return math.prod(lattice) * math.comb(len(lattice), 2)


def mean_plaquette(links: Tensor) -> Tensor:
    """Re Tr / N of the plaquettes, averaged over each lattice, in double precision."""
    lattice = links.shape[-3 - links.shape[-3] : -3]
    return 1 - lgkernels.wilson_action(links, 1).double() / plaquette_count(lattice)
