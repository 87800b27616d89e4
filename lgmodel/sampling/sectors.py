"""Moves between the sectors that no local update leaves: those of the centre, and of the U(1) flux."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations, count, cycle

from lgkernels.chains import Chains
from lgmodel.sampling.stages import Plan, Stage
from lgmodel.theory.theory import Theory

Plane = tuple[int, int]

# A move costs a few updates, so it comes only after so many. Stored runs number their stages, so these must not change.
_UPDATES_PER_FLUX, _UPDATES_PER_CENTRE = 4, 8
# A plane gets no flux move if that would cost more action than this.
_DEAREST_FLUX = 12.0


def flux_cost(theory: Theory, plane: Plane) -> float:
    """The action of turning the phase once across the plane, which is N units of flux, on smooth links."""
    area = math.prod(theory.lattice[mu] for mu in plane)
    return 2 * math.pi**2 * theory.stiffness * math.prod(theory.lattice) / area**2


def with_moves(plan: Plan, theory: Theory) -> Plan:
    """Insert the moves into a plan. A loop action needs no centre move: each draw is turned as it is kept."""
    flux, centre = _flux_moves(theory) if theory.has_cheap_value else [], _centre_moves(theory)

    def stages() -> Iterator[Stage]:
        updates, in_turn = count(1), cycle(flux)
        for stage in plan.stages():
            if stage.report:
                number = next(updates)
                if flux and number % _UPDATES_PER_FLUX == 0:
                    yield next(in_turn)
                if number % _UPDATES_PER_CENTRE == 0:
                    yield from centre
            yield stage

    return plan._replace(stages=stages) if flux or centre else plan


def _centre_moves(theory: Theory) -> list[Stage]:
    if theory.has_cheap_value:
        return [] if theory.has_centre_symmetry else [Stage(partial(Chains.turn_centre, beta=theory.beta))]
    return [Stage(partial(Chains.turn_centre_along, beta=theory.beta, mu=mu)) for mu in range(len(theory.lattice))]


def _flux_moves(theory: Theory) -> list[Stage]:
    """A move for each plane with cheap flux. In two dimensions the winding move does that work."""
    if theory.group.is_special or len(theory.lattice) == 2:
        return []
    costs = {plane: flux_cost(theory, plane) for plane in combinations(range(len(theory.lattice)), 2)}
    # The longest jump is about the width of the flux's distribution.
    return [
        Stage(partial(Chains.add_flux, beta=theory.beta, plane=plane, most=1 + int(max(cost, 0.01) ** -0.5)))
        for plane, cost in costs.items()
        if cost < _DEAREST_FLUX
    ]
