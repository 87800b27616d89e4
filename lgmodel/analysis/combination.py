"""One result from several ensembles of the same theory."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lgmodel.analysis import alarms
from lgmodel.analysis.measurements import Measurements, samples_of
from lgmodel.analysis.statistics import Estimate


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
    return RandomEffects(float(np.average(values, weights=weights)), weights.sum() ** -0.5, tau_squared, q)


def combine(measurements: Iterable[Measurements]) -> Measurements:
    """The DerSimonian-Laird mean of `measure()` results, as over independently trained models.

    Its error grows where they scatter by more than their own errors allow. Results of one configuration each,
    which have no errors, count as one Markov chain in the order given.
    """
    parts = list(measurements)
    if not parts or not all(isinstance(part, Measurements) for part in parts):
        raise TypeError("combine takes the results of `Ensemble.measure`, one or more")
    if len(parts) == 1:
        return parts[0]
    for key in "group", "lattice", "beta", "action":
        if len(found := dict.fromkeys(getattr(part._settings, key) for part in parts)) > 1:
            raise ValueError(f"ensembles that differ in their {key} cannot be combined: {', '.join(map(str, found))}")
    if any(list(part) != list(parts[0]) for part in parts):
        raise ValueError("measurements of different observables cannot be combined")
    names, settings = list(parts[0]), parts[0]._settings
    series = {key: np.concatenate([part._series[key] for part in parts]) for key in parts[0]._series}
    if all(len(part._chain) == 1 for part in parts):
        return Measurements.of(names, series, np.zeros(len(parts), int), settings)

    starts = np.cumsum([0, *(part._chain.max() + 1 for part in parts)])
    chain = np.concatenate([part._chain + start for part, start in zip(parts, starts, strict=False)])
    pooled = Measurements.of(names, series, chain, settings)
    estimates = {name: _combined(name, parts, pooled) for name in names}
    warnings = alarms.of_estimates(estimates, len(chain), settings.method)
    warnings += [w for part in parts for w in part.warnings if "from exact" not in w]
    seeds = [part._settings.seed for part in parts if part._settings.seed is not None]
    if len(set(seeds)) < len(seeds):
        warnings.append("some ensembles share a seed, so they are not independent and the errors are too small.")
    note = f"DerSimonian-Laird mean of {len(parts)} ensembles"
    return Measurements(estimates, list(dict.fromkeys(warnings)), series, chain, settings, [note])


def _combined(name: str, parts: list[Measurements], pooled: Measurements) -> Estimate:
    whole, values = pooled[name], np.array([part[name].value for part in parts])
    variances, counts = np.array([[part[name].error ** 2, len(part._chain)] for part in parts]).T
    if np.diff(pooled._chain).all():
        # Independent draws of one theory have one variance. Weights from each part's own would favour the parts
        # that saw few large charges.
        scatter = sum(samples_of(name, part._series, part._settings).var() * len(part._chain) for part in parts)
        variances = scatter / (counts.sum() - len(parts)) / counts
    if not (variances > 0).all():
        return whole
    mean, error, _, _ = dersimonian_laird(values, variances)
    if whole.exact is None or whole.pull is None:
        return Estimate(mean, error, None, None)
    if name == "chi_top" and math.isclose(mean, whole.value):
        # The pooled pull knows the exact P(Q), which matters where charges are rare.
        return Estimate(mean, error, whole.exact, whole.pull * min(1, whole.error / error))
    return Estimate(mean, error, whole.exact, (mean - whole.exact) / error)
