"""The topological susceptibility and its pull, which must hold even where charges other than zero are rare."""

import math

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import integrated_time, standard_error, widened
from lgmodel.analysis.statistics.estimates import Estimate
from lgmodel.analysis.statistics.weights import effective_share, reweighted


def susceptibility_estimate(
    charges: np.ndarray,
    volume: int,
    distribution: dict[int, float],
    floor: float,
    chain: np.ndarray | None = None,
    log_weights: np.ndarray | None = None,
) -> Estimate:
    """⟨Q²⟩/V. `distribution` is the exact P(Q), and `floor` bounds the probabilities that it leaves out."""
    squares = np.array(list(distribution), float) ** 2
    p = np.array(list(distribution.values()))
    mean = float(p @ squares)
    seen = charges.astype(float) ** 2
    samples = reweighted(seen, log_weights)
    value = float(samples.mean())
    error, freedom = standard_error(samples, chain)
    tau_int = integrated_time(samples, error) if np.ptp(seen) else math.nan
    if error > 0 and np.ptp(seen):
        independent = reweighted((seen - value) ** 2, log_weights).sum() / (len(seen) - 1) / error**2
        error = widened(error, freedom)
    else:
        independent = len(seen) * (1 if log_weights is None else effective_share(log_weights))
        error = math.sqrt(p @ (squares - mean) ** 2 / independent) if len(seen) > 1 else error
    unlisted = np.unique(seen[seen > squares.max()])
    squares, p = np.append(squares, unlisted), np.append(p, np.full(len(unlisted), floor))
    pull = math.copysign(math.sqrt(2 * independent * _rate(value, squares, p / p.sum())), value - mean)
    return Estimate(value / volume, error / volume, mean / volume, pull, tau_int)


def _rate(mean: float, outcomes: np.ndarray, p: np.ndarray) -> float:
    """The log-likelihood ratio per draw between `p` and the reweighted `p` that has this mean.

    Its signed root is the usual pull when many charges are not zero, and the Poisson test when few are.
    """

    def tilted(tilt: float) -> tuple[float, float]:
        exponents = np.log(p) + tilt * (outcomes - mean)
        weights = np.exp(exponents - exponents.max())
        return weights @ outcomes / weights.sum(), -(exponents.max() + math.log(weights.sum()))

    low, high = -80.0, 80.0
    for _ in range(80):
        tilt = (low + high) / 2
        low, high = (tilt, high) if tilted(tilt)[0] < mean else (low, tilt)
    return max(0.0, tilted(low)[1])
