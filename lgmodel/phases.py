"""Where the end of a run depends on its start. docs/sampling.md has the reasons and the evidence."""

import math
from typing import Literal

from lgkernels.chains import group_named

Start = Literal["hot", "mixed", "ordered"]

# Annealing from a later time than this melts an ordered start.
GENTLE_TIME = 0.003

# By group and dimension: the couplings between which the Wilson action has a transition of first order,
_WILSON_TRANSITIONS = {("U2", 4): (2.9, 3.5)}
# where neither it nor the improved actions have one,
_WITHOUT_TRANSITION = {("U2", 3), ("SU2", 3), ("SU2", 4)}
# and from which coupling a hot start traps flux, if that is not just above the transition.
_TRAPS_FLUX = {("U2", 3): 6.0}
# Of (D - 1)·β. It holds the known first-order transitions, with room on both sides.
_ANY_TRANSITION = 3.0, 18.0


def suitable_start(group: str, stiffness: float, lattice: tuple[int, ...], action: str = "wilson") -> Start:
    """With "mixed", every other chain starts ordered, so that the two halves can be compared."""
    if (dims := len(lattice)) == 2:
        return "hot"
    low, high = _transition(group, dims, action)
    if low <= stiffness < high:
        return "mixed"
    traps_flux = not group_named(group).is_special and stiffness >= _TRAPS_FLUX.get((group, dims), high)
    has_domains = max(lattice) > 2 * min(lattice) and stiffness >= _deconfinement(dims, min(lattice))
    return "ordered" if traps_flux or has_domains else "hot"


def _transition(group: str, dims: int, action: str) -> tuple[float, float]:
    """The couplings between which there may be one of first order."""
    if action in ("wilson", "symanzik", "iwasaki") and (group, dims) in _WITHOUT_TRANSITION:
        return math.inf, math.inf
    if action == "wilson" and (group, dims) in _WILSON_TRANSITIONS:
        return _WILSON_TRANSITIONS[group, dims]
    return _ANY_TRANSITION[0] / (dims - 1), _ANY_TRANSITION[1] / (dims - 1)


def _deconfinement(dims: int, extent: int) -> float:
    """Roughly the critical coupling of SU(2) with so short an axis."""
    return 1.5 * extent + 0.3 if dims == 3 else 2.3 + 0.25 * math.log((extent - 1.5) / 2.5)
