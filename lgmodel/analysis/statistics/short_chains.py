"""The errors of chains that are too short to show the slowest mode that their pilot run saw."""

import math

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import chain_lengths, has_histories, has_many_chains

# With this weight on the hidden variance, three errors cover 99% near transitions: see validation/short_chains.py.
_WEIGHT = 8
_WORTH_A_NOTE = 1.05


def widening(chain: np.ndarray, slowest_time: float | None) -> tuple[float, list[str]]:
    """The factor on every error, and a note that explains it. It is NaN if the draws are too few for any error."""
    if not slowest_time or not has_histories(chain) or has_many_chains(chain):
        return 1.0, []
    lengths = chain_lengths(chain)
    remedy = "raise n, draws or thin"
    cause = f"the pilot run saw an autocorrelation time of up to {slowest_time:.3g} draws"
    if len(lengths) == 1 and len(chain) <= slowest_time:
        return math.nan, [f"the errors are unknown, since {cause}: {remedy}"]
    # This share of the slow mode's variance lies in the mean of all draws, where they cannot show it.
    hidden = sum(_sum_of_correlations(length, slowest_time) for length in lengths) / len(chain) ** 2
    # The scatter between the chains reveals the mode, the better the more there are.
    chains = len(chain) ** 2 / (lengths**2).sum()
    factor = math.sqrt(1 + _WEIGHT * hidden / (1 - hidden) / chains)
    return factor, [f"errors are widened {factor:.2f} times, since {cause}: {remedy}"] if factor > _WORTH_A_NOTE else []


def _sum_of_correlations(length: int, time: float) -> float:
    """The sum of exp(-|i - j| / time) over all pairs of draws in a chain."""
    lags = np.arange(1, length)
    return length + 2 * float((length - lags) @ np.exp(-lags / time))
