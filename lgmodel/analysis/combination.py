"""One result from several ensembles of the same theory."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lgmodel.analysis.autocorrelation import by_chain, error_of_mean
from lgmodel.analysis.measurements import Measurements, Remarks, estimate_of, samples_of
from lgmodel.analysis.statistics import Estimate
from lgmodel.settings import Settings, alike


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
    which have no errors, count as one Markov chain in the order given. What is given twice counts once.
    Weighted ensembles are pooled instead, since all their weights have the same mean.
    """
    parts = list(measurements)
    if not parts or not all(isinstance(part, Measurements) for part in parts):
        raise TypeError("combine takes the results of `Ensemble.measure`, one or more")
    if len(parts) == 1:
        return parts[0]
    check_same_theory([part._settings for part in parts])
    if any(list(part) != list(parts[0]) for part in parts):
        raise ValueError("measurements of different observables cannot be combined")
    settings, are_single = parts[0]._settings, all(len(part._chain) == 1 for part in parts)
    names = [name for name in parts[0]._estimates if all(name in part._estimates for part in parts)]
    keys = set.intersection(*(set(part._series) for part in parts))
    series = {key: np.concatenate([part._series[key] for part in parts]) for key in keys}
    source = np.repeat(np.arange(len(parts)), [len(part._chain) for part in parts])
    starts = np.cumsum([0, *(part._chain.max() + 1 for part in parts)])
    chain = np.concatenate([part._chain for part in parts]) + starts[source]

    new = _seen_first(series["digest"], source) if "digest" in series else np.ones(len(source), bool)
    series, source, chain = {key: values[new] for key, values in series.items()}, source[new], chain[new]
    remarks = _remarks(parts, repeats=int(np.sum(~new)))
    if "log_weights" in series:
        return Measurements.of(names, series, chain, settings, remarks)
    if are_single:
        return Measurements.of(names, series, np.zeros_like(chain), settings, remarks)
    estimates = {
        name: _combined(
            name, estimate_of(name, series, chain, settings), samples_of(name, series, settings), chain, source
        )
        for name in names
    }
    notes = [f"DerSimonian-Laird mean of {len(np.unique(source))} ensembles"]
    return Measurements(estimates, series, chain, settings, remarks._replace(notes=notes))


def check_same_theory(parts: list[Settings]) -> None:
    for key in "group", "lattice", "beta", "action":
        if len(found := dict.fromkeys(getattr(part, key) for part in parts)) > 1:
            raise ValueError(f"ensembles that differ in their {key} cannot be combined: {', '.join(map(str, found))}")
    if len({part.has_weights for part in parts}) > 1:
        raise ValueError("ensembles with weights cannot be combined with those without: measure each kind by itself")
    probes = [part.action_probe for part in parts if part.action_probe]
    if not all(alike(probe, probes[0]) for probe in probes):
        raise ValueError(f"ensembles of different actions cannot be combined, though all are {parts[0].action}")


def _seen_first(digests: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Which configurations no earlier part has."""
    _, first, which = np.unique(digests, return_index=True, return_inverse=True)
    return source[first[which]] == source


def _remarks(parts: list[Measurements], repeats: int) -> Remarks:
    warnings = [warning for part in parts for warning in part._remarks.warnings]
    streams = frozenset().union(*(part._remarks.streams for part in parts))
    if repeats:
        warnings.append(f"{repeats:,} configurations were given more than once, and count once.")
    if len(streams) < sum(len(part._remarks.streams) for part in parts):
        warnings.append("some ensembles share a seed, so they are not independent: give each its own.")
    return Remarks(warnings, unlisted=parts[0]._remarks.unlisted, streams=streams)


def _combined(name: str, whole: Estimate, samples: np.ndarray, chain: np.ndarray, source: np.ndarray) -> Estimate:
    groups, chains = by_chain(samples, source), by_chain(chain, source)
    values, counts = np.array([(each.mean(), len(each)) for each in groups]).T
    errors = np.nan_to_num([error_of_mean(*each) for each in zip(groups, chains, strict=True)])
    # Draws of one theory have one variance. Weights from each part's own would favour the parts that saw few
    # large charges.
    per_draw = (errors**2 * counts) @ (counts - 1) / max(1, (counts - 1).sum())
    if len(groups) < 2 or not per_draw > 0:
        return whole
    mean, error, _, _ = dersimonian_laird(values, per_draw / counts)
    if whole.exact is None or whole.pull is None:
        return Estimate(mean, error, None, None)
    if name == "chi_top" and math.isclose(mean, whole.value):
        # The pooled pull knows the exact P(Q), which matters where charges are rare.
        return Estimate(mean, error, whole.exact, whole.pull * min(1, whole.error / error))
    return Estimate(mean, error, whole.exact, (mean - whole.exact) / error)
