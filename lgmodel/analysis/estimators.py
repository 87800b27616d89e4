"""From an ensemble's series to the estimate of each kind."""

import math
from functools import partial

import numpy as np

from lgkernels.chains import group_named
from lgmodel.analysis import alarms, weights
from lgmodel.analysis.autocorrelation import error_of_mean
from lgmodel.analysis.expansion import Expansion, smallest_probability
from lgmodel.analysis.kinds import is_ratio, loops_in
from lgmodel.analysis.observables import Series
from lgmodel.analysis.random_effects import across_sources
from lgmodel.analysis.statistics import Estimate, mean_estimate, susceptibility_estimate
from lgmodel.settings import Settings

_CLEAR_OF_ZERO = 3  # errors


def values_of(kind: str, series: Series, settings: Settings) -> np.ndarray | None:
    """What each configuration gave, or None for a function of means."""
    if kind == "chi_top":
        return series["Q"].astype(float) ** 2 / math.prod(settings.lattice)
    if kind == "abs_polyakov":
        return np.abs(series["polyakov"])
    return series[kind].real if kind in series else None


def samples_of(kind: str, series: Series, settings: Settings) -> np.ndarray:
    """A number for each configuration, whose mean and its error are the estimate's. A function is linearised."""
    reweighted = partial(weights.reweighted, log_weights=series.get("log_weights"))
    if (values := values_of(kind, series, settings)) is not None:
        return reweighted(values)
    if kind == "log_z":
        return weights.log_mean(series["log_weights"]) + weights.relative(series["log_weights"]) - 1
    if kind == "chi_polyakov":
        modulus = np.abs(series["polyakov"])
        return reweighted(math.prod(settings.lattice[:-1]) * (modulus - reweighted(modulus).mean()) ** 2)
    terms = [(sign, reweighted(series[loop])) for loop, (_, _, sign) in loops_in(kind).items()]
    with np.errstate(all="ignore"):
        return np.sum([sign * (np.log(loop.mean()) + loop / loop.mean() - 1) for sign, loop in terms], 0)


def is_lost_in_noise(kind: str, series: Series, chain: np.ndarray) -> bool:
    """Whether a loop of this ratio may be zero, so that its logarithm could be anything."""
    loops = (weights.reweighted(series[loop], series.get("log_weights")) for loop in loops_in(kind))
    return any(loop.mean() <= _CLEAR_OF_ZERO * np.nan_to_num(error_of_mean(loop, chain)) for loop in loops)


def expansion_of(settings: Settings) -> Expansion | None:
    if settings.beta is None or not alarms.has_exact_values(settings):
        return None
    return Expansion.cached(group_named(settings.group), settings.beta, math.prod(settings.lattice))


def estimate_of(kind: str, series: Series, chain: np.ndarray, settings: Settings) -> Estimate:
    samples, expansion = samples_of(kind, series, settings), expansion_of(settings)
    if not expansion or kind != "chi_top":
        return estimate_from(samples, _exact(kind, expansion) if expansion else None, series, chain)
    volume, log_weights = math.prod(settings.lattice), series.get("log_weights")
    distribution, floor = expansion.charge_distribution(), smallest_probability(volume)
    pooled = susceptibility_estimate(series["Q"], volume, distribution, floor, chain, log_weights)
    if "source" in series:
        # The pooled pull knows the exact P(Q), which matters where charges are rare.
        return across_sources(pooled, samples, chain, series["source"], keeps_pull=True)
    return pooled


def estimate_from(samples: np.ndarray, exact: float | None, series: Series, chain: np.ndarray) -> Estimate:
    pooled = mean_estimate(samples, exact, chain)
    return across_sources(pooled, samples, chain, series["source"]) if "source" in series else pooled


def _exact(kind: str, expansion: Expansion) -> float | None:
    if kind == "log_z":
        return expansion.log_z()
    terms = [(sign, expansion.loop(a * b)) for a, b, sign in loops_in(kind).values()]
    if not is_ratio(kind):
        return terms[0][1] if terms else None
    return sum(sign * math.log(value) for sign, value in terms) if all(value > 0 for _, value in terms) else None
