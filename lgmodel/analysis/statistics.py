"""Estimates and their distance from exact values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lgmodel.analysis.autocorrelation import integrated_time, standard_error, unit_of, widened
from lgmodel.analysis.weights import effective_share, reweighted


@dataclass(frozen=True)
class Estimate:
    """A measured number with its error.

    Attributes:
        value: the mean, or a function of means. It is NaN if it is withheld, and a warning then says why.
        error: the standard error, widened by Student's distribution where it rests on few independent draws. It is
            NaN for one configuration or a chain shorter than its slowest mode, and infinite for a withheld value.
        exact: the exact value, or None if none is known.
        pull: how many σ the value lies above that, or None. It is NaN without a finite error.
        tau_int: the integrated autocorrelation time in draws, such that error² = 2·tau_int·variance/n before any
            widening. It is 0.5 for independent draws, less for anticorrelated ones, and NaN where they cannot tell.
    """

    value: float
    error: float
    exact: float | None
    pull: float | None
    # No field, since programs unpack those four.
    tau_int = math.nan


def with_time(estimate: Estimate, tau_int: float) -> Estimate:
    vars(result := replace(estimate))["tau_int"] = tau_int
    return result


def compared(value: float, error: float, exact: float | None) -> Estimate:
    with np.errstate(divide="ignore", invalid="ignore"):
        return Estimate(value, error, exact, None if exact is None else float(np.float64(value - exact) / error))


def mean_estimate(samples: np.ndarray, exact: float | None, chain: np.ndarray | None = None) -> Estimate:
    (error, freedom), unit = standard_error(samples, chain), unit_of(samples)
    estimate = compared(unit * float((samples / unit).mean()), widened(error, freedom), exact)
    return with_time(estimate, integrated_time(samples, error))


def withheld(exact: float | None = None) -> Estimate:
    return compared(math.nan, math.inf, exact)


def with_larger_error(estimate: Estimate, factor: float) -> Estimate:
    pull = None if estimate.pull is None else estimate.pull / factor
    return with_time(replace(estimate, error=factor * estimate.error, pull=pull), estimate.tau_int)


def susceptibility_estimate(
    charges: np.ndarray,
    volume: int,
    distribution: dict[int, float],
    floor: float,
    chain: np.ndarray | None = None,
    log_weights: np.ndarray | None = None,
) -> Estimate:
    """⟨Q²⟩/V. `distribution` is the exact P(Q), and `floor` bounds the probabilities that it leaves out."""
    squares, p = np.array(list(distribution), float) ** 2, np.array(list(distribution.values()))
    mean, seen = float(p @ squares), charges.astype(float) ** 2
    samples = reweighted(seen, log_weights)
    value, (error, freedom) = float(samples.mean()), standard_error(samples, chain)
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
    return with_time(Estimate(value / volume, error / volume, mean / volume, pull), tau_int)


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
