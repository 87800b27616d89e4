"""Whether the topological charge has moved enough to give χ_top."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import by_chain, error_of_mean, has_histories
from lgmodel.sampling.settings import Settings
from lgmodel.theory.phases import coupling_scale

_ENOUGH_CHANGES = 10
# For U(2) in two dimensions, only the winding move changes the charge from this β on.
_FREEZING_BETA = 8.0
# For the Wilson action in four dimensions, the charge changes within some tens of sweeps below this t₀/a².
_FREEZING_T0 = 3.0


class Descent(NamedTuple):
    """Where each configuration of a tempered ensemble came from.

    Swaps alone change the charge of a chain, even if every replica keeps its own. So it is followed replica by replica.
    """

    replica: np.ndarray
    round_trips: np.ndarray  # of the configuration's chain

    @classmethod
    def in_series(cls, series: Mapping[str, np.ndarray]) -> Self | None:
        return cls(*(series[name] for name in cls._fields)) if "replica" in series else None

    @classmethod
    def joined(cls, parts: Sequence[Self | None], counts: Iterable[int]) -> Self | None:
        """The descent in several ensembles of so many configurations. A plain chain counts as one replica."""
        if not any(parts):
            return None
        filled = [part or (np.zeros(n, int), np.ones(n, int)) for part, n in zip(parts, counts, strict=True)]
        return cls(*map(np.concatenate, zip(*filled, strict=True)))

    def by_replica(self, values: np.ndarray, chain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values in the order of the replicas' histories, and the number of each one's history."""
        history = chain * (1 + self.replica.max()) + self.replica
        order = np.argsort(history, kind="stable")
        return values[order], history[order]

    def widening(self, samples: np.ndarray, chain: np.ndarray) -> float:
        """The factor on the error of a mean, for a slow mode that only the replicas' own histories show."""
        error = error_of_mean(samples, chain)
        return max(1.0, error_of_mean(*self.by_replica(samples, chain)) / error) if error > 0 else 1.0


def of_ladder(descent: Descent | None) -> str | None:
    """The reason to withhold χ_top if over a tenth of the chains have had no round trip, or None."""
    if descent and np.mean(descent.round_trips == 0) > 0.1:
        return (
            "too few replicas have crossed the ladder. Give it more rungs or leave it to the pilot run, or run longer"
        )
    return None


def in_two_dimensions(
    charges: np.ndarray, chain: np.ndarray, settings: Settings, descent: Descent | None
) -> str | None:
    """The reason to withhold χ_top of U(N) in two dimensions, or None."""
    if not np.ptp(charges**2):
        return (
            "all configurations have one |Q|. It is frozen, or others are rare: use winding=True or defect=, or raise n"
        )
    if _moves_along_chains(charges, chain, descent):
        return None
    winding = getattr(settings.schedule, "winding", True)
    is_fine = (settings.stiffness or settings.beta or 0) >= _FREEZING_BETA * coupling_scale(settings.group)
    is_stuck = not settings.piloted and _is_long(chain)
    if is_stuck or (is_fine and not winding):
        return "the charge is frozen. Use a schedule with winding=True, tempering with defect=, or longer chains"
    return None


def in_four_dimensions(
    charges: np.ndarray, chain: np.ndarray, settings: Settings, t0: float, descent: Descent | None = None
) -> str | None:
    """The reason to withhold χ_top in four dimensions, from the rounded charges at t₀, or None."""
    if cause := of_ladder(descent):
        return cause
    if _moves_along_chains(charges, chain, descent):
        return None
    remedy = "a larger defect" if descent else "tempering with defect="
    if not charges.any():
        return f"no configuration has any charge. It is frozen or rare: use {remedy}, a larger lattice, or more draws"
    if settings.frozen_charge is not None:
        is_independent = not settings.frozen_charge
    else:
        # The user vouches for chains of one draw that come from elsewhere.
        is_independent = settings.method is None or (settings.action == "wilson" and t0 < _FREEZING_T0)
    if is_independent and (not has_histories(chain) or len(np.unique(chain)) >= _ENOUGH_CHANGES):
        return None
    return f"the charge is frozen, or nothing shows that it moves. Use {remedy}, or keep more draws further apart"


def _moves_along_chains(charges: np.ndarray, chain: np.ndarray, descent: Descent | None) -> bool:
    """Whether the charge often changes, and each chain or replica covers about half of its spread or more."""
    if descent:
        charges, chain = descent.by_replica(charges, chain)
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
