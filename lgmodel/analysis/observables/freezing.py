"""Whether the topological charge has moved enough to give χ_top."""

import math

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import by_chain, has_histories
from lgmodel.sampling.settings import Settings
from lgmodel.theory.phases import coupling_scale

_ENOUGH_CHANGES = 10
# For U(2) in two dimensions, only the winding move changes the charge from this β on.
_FREEZING_BETA = 8.0
# For the Wilson action in four dimensions, the charge changes within some tens of sweeps below this t₀/a².
_FREEZING_T0 = 3.0


def in_two_dimensions(charges: np.ndarray, chain: np.ndarray, settings: Settings) -> str | None:
    """The reason to withhold χ_top of U(N) in two dimensions, or None."""
    if not np.ptp(charges**2):
        return "all configurations have one |Q|. It is frozen, or others are rare: use winding=True, or raise n"
    if _moves_along_chains(charges, chain):
        return None
    winding = getattr(settings.schedule, "winding", True)
    is_fine = (settings.stiffness or settings.beta or 0) >= _FREEZING_BETA * coupling_scale(settings.group)
    is_stuck = not settings.piloted and _is_long(chain)
    if is_stuck or (is_fine and not winding):
        return "the charge is frozen. Use a schedule with winding=True, or longer chains"
    return None


def in_four_dimensions(charges: np.ndarray, chain: np.ndarray, settings: Settings, t0: float) -> str | None:
    """The reason to withhold χ_top in four dimensions, from the rounded charges at t₀, or None."""
    if _moves_along_chains(charges, chain):
        return None
    if not charges.any():
        return "no configuration has any charge. It is frozen or rare: use a coarser or larger lattice, or more draws"
    if settings.frozen_charge is not None:
        is_independent = not settings.frozen_charge
    else:
        # The user vouches for chains of one draw that come from elsewhere.
        is_independent = settings.method is None or (settings.action == "wilson" and t0 < _FREEZING_T0)
    if is_independent and (not has_histories(chain) or len(np.unique(chain)) >= _ENOUGH_CHANGES):
        return None
    return "the charge is frozen, or nothing shows that it moves. Keep more draws of each chain, further apart"


def _moves_along_chains(charges: np.ndarray, chain: np.ndarray) -> bool:
    """Whether the charge often changes, and each chain covers about half of its spread or more."""
    steps = np.diff(charges)[np.diff(chain) == 0]
    if np.count_nonzero(steps) < np.clip(math.ceil(len(steps) / 3), 2, _ENOUGH_CHANGES):
        return False
    histories = [each for each in by_chain(charges, chain) if len(each) > 1]
    spread = np.average([each.var(ddof=1) for each in histories], weights=list(map(len, histories)))
    return bool(spread > 0.4 * np.mean(charges**2.0))


def _is_long(chain: np.ndarray) -> bool:
    """Whether the chains are long enough to show a charge that moves."""
    count = len(np.unique(chain))
    return len(chain) - count >= 10 * _ENOUGH_CHANGES and len(chain) >= _ENOUGH_CHANGES * count
