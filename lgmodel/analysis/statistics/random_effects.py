"""A mean over ensembles that may scatter by more than their own errors."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import by_chain, standard_error, unit_of, widened
from lgmodel.analysis.statistics.estimates import Estimate, compared


class RandomEffects(NamedTuple):
    mean: float
    error: float
    tau_squared: float
    q: float


def dersimonian_laird(values: np.ndarray, variances: np.ndarray) -> RandomEffects:
    weights = 1 / variances
    q = float(weights @ (values - np.average(values, weights=weights)) ** 2)
    tau_squared = max(0.0, (q - len(values) + 1) / (weights.sum() - (weights**2).sum() / weights.sum()))
    weights = 1 / (variances + tau_squared)
    return RandomEffects(float(np.average(values, weights=weights)), float(weights.sum() ** -0.5), tau_squared, q)


def across_sources(
    whole: Estimate, samples: np.ndarray, chain: np.ndarray, source: np.ndarray, keeps_pull: bool = False
) -> Estimate:
    """The DerSimonian-Laird mean over the sources. `whole` is the estimate from all their draws, pooled."""
    unit = unit_of(samples)
    groups, chains = by_chain(samples / unit, source), by_chain(chain, source)
    values, counts = np.array([(each.mean(), len(each)) for each in groups]).T
    errors, freedoms = np.nan_to_num([standard_error(*each) for each in zip(groups, chains, strict=True)]).T
    # Draws of one theory have one variance. Weights from each part's own would favour the parts that saw few
    # large charges.
    per_draw = (errors**2 * counts) @ (counts - 1) / max(1, (counts - 1).sum())
    if len(groups) < 2 or not per_draw > 0:
        return whole
    mean, error, _, _ = dersimonian_laird(values, per_draw / counts)
    mean, error = unit * mean, unit * widened(error, freedoms.sum())
    estimate = compared(mean, error, whole.exact, whole.tau_int)
    if keeps_pull and whole.pull is not None and math.isclose(mean, whole.value):
        estimate = replace(estimate, pull=whole.pull * min(1, whole.error / error))
    return estimate
