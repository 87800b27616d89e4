"""Importance weights: what they make of a series, and whether they can be trusted."""

import math

import numpy as np

# An error rests on the squares of the weights, so the lower the share, the more effective draws it takes.
_FEWEST_EFFECTIVE, _ALWAYS_ENOUGH = 50, 0.5
# So many effective draws have met the large weights, whatever the spread of the small ones foretells.
_SURELY_EFFECTIVE = 200
# A weight counts as zero if its logarithm lies this far below the largest.
_NEGLIGIBLE = 50


def require_some(log_weights: np.ndarray | None) -> None:
    if log_weights is not None and log_weights.max() == -math.inf:
        raise ValueError("every configuration of this slice has the weight zero, so it has no mean: take a larger one")


def log_mean(log_weights: np.ndarray) -> float:
    return float(np.logaddexp.reduce(log_weights)) - math.log(len(log_weights))


def relative(log_weights: np.ndarray) -> np.ndarray:
    """The weights over their mean."""
    return np.exp(log_weights - log_mean(log_weights))


def effective_share(log_weights: np.ndarray) -> float:
    """The effective sample size as a share of the draws, (Σw)² / (n Σw²)."""
    return float(1 / np.mean(relative(log_weights) ** 2)) if log_weights.max() > -math.inf else 0.0


def are_reliable(log_weights: np.ndarray | None) -> bool:
    """Whether the weights leave enough effective draws for an error.

    A sample that lacks its rare large weights overrates its own size. The spread of the logarithms foretells those.
    """
    if log_weights is None:
        return True
    kept = log_weights[log_weights > log_weights.max() - _NEGLIGIBLE]
    if (count := len(kept)) < 2:
        return False
    if count * (share := effective_share(kept)) < _SURELY_EFFECTIVE:
        # The spread of a few draws may well be several times too small.
        spread = np.ptp(np.quantile(kept, (0.5, 0.841))) * (1 + (8 / count) ** 2)
        share = min(share, math.exp(-(spread**2)))
    return bool(share >= _ALWAYS_ENOUGH or count * share**1.5 >= _FEWEST_EFFECTIVE)


def reweighted(values: np.ndarray, log_weights: np.ndarray | None) -> np.ndarray:
    """Numbers whose plain mean and its error are, along the first axis, those of the weighted mean."""
    if log_weights is None:
        return values
    weights = relative(log_weights).reshape(-1, *[1] * (values.ndim - 1))
    mean = (weights * values).mean(0)
    return mean + weights * (values - mean)
