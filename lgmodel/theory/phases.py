"""A guess at where the end of a run depends on its start, for chains that have no pilot run to tell."""

import math
from typing import Literal

from lgkernels.chains import Group

Start = Literal["hot", "mixed", "ordered"]

# Annealing from a later time than this melts an ordered start.
GENTLE_TIME = 0.003

# By group and dimension, the couplings between which the Wilson action has a transition of first order.
_WILSON_TRANSITIONS = {("U1", 4): (0.9, 1.1), ("U2", 4): (2.9, 3.5), ("U3", 4): (6.0, 7.8)}
# Here neither the Wilson action nor the improved ones have a bulk transition.
_WITHOUT_TRANSITION = {("U1", 3), ("U2", 3), ("U3", 3), ("SU2", 3), ("SU2", 4), ("SU3", 3), ("SU3", 4)}

# The couplings below are for N = 2, and scale with `coupling_scale`. From this one on, a hot start traps flux in three
# dimensions.
_TRAPS_FLUX = 6.0
# This range of (D - 1)·β holds the known first-order transitions, with a margin on both sides.
_ANY_TRANSITION = 3.0, 18.0
# From this β per plaquette on, a charge of U(3) in two dimensions is rare, and winding hardly removes it.
_TRAPS_CHARGE = 2.0


def coupling_scale(group: Group) -> float:
    """The factor that takes a β of N = 2 to one of this group with similar physics."""
    return (group.size / 2) ** 2


def suitable_start(group: Group, stiffness: float, lattice: tuple[int, ...], action: str = "wilson") -> Start:
    """The start that avoids traps here. With "mixed", every other chain is ordered, and the halves are compared."""
    if (dims := len(lattice)) == 2:
        return "ordered" if group.name == "U3" and stiffness >= _TRAPS_CHARGE * math.prod(lattice) else "hot"
    scale = coupling_scale(group)
    low, high = _transition(group, dims, action)
    if low <= stiffness < high:
        return "mixed"
    traps_flux = not group.is_special and stiffness >= (scale * _TRAPS_FLUX if dims == 3 else high)
    has_domains = max(lattice) > 2 * min(lattice) and stiffness >= scale * _deconfinement(dims, min(lattice))
    return "ordered" if traps_flux or has_domains else "hot"


def _transition(group: Group, dims: int, action: str) -> tuple[float, float]:
    """The couplings between which there may be a transition of first order."""
    if action in ("wilson", "symanzik", "iwasaki") and (group.name, dims) in _WITHOUT_TRANSITION:
        return math.inf, math.inf
    if action == "wilson" and (group.name, dims) in _WILSON_TRANSITIONS:
        return _WILSON_TRANSITIONS[group.name, dims]
    low, high = (coupling_scale(group) * end / (dims - 1) for end in _ANY_TRANSITION)
    return low, high


def _deconfinement(dims: int, extent: int) -> float:
    """Roughly the critical coupling of SU(2) with so short an axis."""
    return 1.5 * extent + 0.3 if dims == 3 else 2.3 + 0.25 * math.log((extent - 1.5) / 2.5)
