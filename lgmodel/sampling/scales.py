"""The scales of a theory, from which each method's `fast` schedule follows.

Those schedules are formulas in β and the lattice. They never look at a run's own acceptance, which would make a chain
depend on the others in its batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lgkernels.chains import PLAQUETTES_PER_BETA, group_named, tile_beta
from lgmodel.support import checks
from lgmodel.theory.phases import Start, suitable_start


class Scales(NamedTuple):
    dims: int
    su2_beta: float  # the β at which SU(2)'s plaquettes fluctuate as much along one generator
    curvature: float  # the action's curvature along one link's stiffest direction, up to a factor
    noise_terms: float  # the number of terms in a Metropolis test, up to a factor
    has_charge: bool
    flux_length: float  # the length of a winding tile on a thin lattice, across which U(1) flux must diffuse
    start: Start

    @property
    def leapfrog_step(self) -> float:
        """A step size at which most trajectories are accepted."""
        return 1.0 / (math.sqrt(self.curvature + 1) * self.noise_terms**0.25)

    @property
    def omelyan_step(self) -> float:
        """The same for Omelyan's integrator. On small lattices its limit is the stability of the stiffest mode."""
        return min(4 * self.leapfrog_step, 1 / math.sqrt(self.curvature + 1))


def scales_of(name: str, beta: float, lattice: Sequence[int] | str) -> Scales:
    """Check the arguments of a schedule's `fast`, and find the theory's scales."""
    group = group_named(name)
    beta = checks.number("beta", beta)
    lattice = checks.lattice(lattice)
    dims, volume = len(lattice), math.prod(lattice)
    tiles = max(1, round(volume / max(4, PLAQUETTES_PER_BETA * tile_beta(beta, group.size))))
    su2_beta = 4 * group.norm / group.size * beta
    return Scales(
        dims=dims,
        su2_beta=su2_beta,
        curvature=(dims - 1) * su2_beta,
        noise_terms=volume * dims * group.dimension / 8,
        has_charge=group.has_charge(dims),
        flux_length=max(lattice) / tiles if group.has_charge(dims) else 0.0,
        start=suitable_start(group, beta, lattice),
    )
