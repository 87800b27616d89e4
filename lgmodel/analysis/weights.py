"""Importance weights: what they make of a series, and whether they can be trusted."""

import math

import numpy as np

# An error rests on the squares of the weights, so the lower the share, the more effective draws it takes.
_FEWEST_EFFECTIVE, _ALWAYS_ENOUGH = 50, 0.5


def log_mean(log_weights: np.ndarray) -> float:
    return float(np.logaddexp.reduce(log_weights)) - math.log(len(log_weights))


def relative(log_weights: np.ndarray) -> np.ndarray:
    """The weights over their mean."""
    return np.exp(log_weights - log_mean(log_weights))


def effective_share(log_weights: np.ndarray) -> float:
    return float(1 / np.mean(relative(log_weights) ** 2))


def are_reliable(log_weights: np.ndarray | None) -> bool:
    """A sample that lacks its rare large weights overrates itself. The spread of the logarithms foretells those."""
    if log_weights is None:
        return True
    with np.errstate(all="ignore"):
        middle, upper = np.quantile(log_weights, (0.5, 0.841))
        share = np.minimum(effective_share(log_weights), np.exp(-((upper - middle) ** 2)))
    return bool(share >= _ALWAYS_ENOUGH or len(log_weights) * share**1.5 >= _FEWEST_EFFECTIVE)


def reweighted(values: np.ndarray, log_weights: np.ndarray | None) -> np.ndarray:
    """Numbers whose plain mean and its error are, along the first axis, those of the weighted mean."""
    if log_weights is None:
        return values
    weights = relative(log_weights).reshape(-1, *[1] * (values.ndim - 1))
    mean = (weights * values).mean(0)
    return mean + weights * (values - mean)
