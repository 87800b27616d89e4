"""One result from several ensembles of the same theory."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from lgmodel.analysis.measurements import Measurements, Remarks
from lgmodel.settings import Settings, alike


def combine(measurements: Iterable[Measurements]) -> Measurements:
    """The DerSimonian-Laird mean of `measure()` results, as over independently trained models.

    Its error grows where they scatter by more than their own errors allow. Results of one configuration each,
    which have no errors, count as one Markov chain in the order given. What is given twice counts once,
    but a configuration may follow itself, as after a rejected proposal.
    Weighted ensembles are pooled instead, since all their weights have the same mean.
    """
    parts = list(measurements)
    if not parts or not all(isinstance(part, Measurements) for part in parts):
        raise TypeError("combine takes the results of `Ensemble.measure`, one or more")
    if len(parts) == 1:
        return parts[0]
    check_same_theory([part._settings for part in parts])
    kinds = {tuple((name, part._remarks.kinds.get(name, name)) for name in part) for part in parts}
    # The potential is the same for any smearing, so each part may have chosen its own.
    if len(kinds) > 1 or len({part._remarks.smearing for part in parts if not part._remarks.chose_smearing}) > 1:
        raise ValueError("measurements of different observables cannot be combined")
    settings, are_single = parts[0]._settings, all(len(part._chain) == 1 for part in parts)
    names = [name for name in parts[0]._estimates if all(name in part._estimates for part in parts)]
    keys = set.intersection(*(set(part._series) for part in parts)) - {"source"}
    series = {key: np.concatenate([part._series[key] for part in parts]) for key in keys}
    source = np.repeat(np.arange(len(parts)), [len(part._chain) for part in parts])
    starts = np.cumsum([0, *(part._chain.max() + 1 for part in parts)])
    chain = np.concatenate([part._chain for part in parts]) + starts[source]

    new = _seen_first(series["digest"], source) if "digest" in series else np.ones(len(source), bool)
    first_place = {id(part): k for k, part in reversed(list(enumerate(parts)))}
    new &= np.isin(source, list(first_place.values()))
    series, source, chain = {key: values[new] for key, values in series.items()}, source[new], chain[new]
    remarks = _remarks(parts, repeats=int(np.sum(~new)))
    if "log_weights" in series:
        return Measurements(names, series, chain, settings, remarks)
    if are_single:
        return Measurements(names, series, np.zeros_like(chain), settings, remarks)
    notes = [f"DerSimonian-Laird mean of {len(np.unique(source))} ensembles"]
    return Measurements(names, series | {"source": source}, chain, settings, remarks._replace(notes=notes))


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
    """Which configurations no earlier part has, or have stood still since their first time."""
    _, first, which = np.unique(digests, return_index=True, return_inverse=True)
    moves = np.cumsum(np.append(0, digests[1:] != digests[:-1]))
    return (source[first[which]] == source) | (moves[first[which]] == moves)


def _remarks(parts: list[Measurements], repeats: int) -> Remarks:
    warnings = [warning for part in parts for warning in part._remarks.warnings]
    streams = [stream for part in parts for stream in part._remarks.streams]
    by_seed = defaultdict(list)
    for seed, chains in streams:
        by_seed[seed].append(chains)
    if repeats:
        warnings.append(f"{repeats:,} configurations were given more than once, and count once.")
    sharing = max((np.unique(np.hstack(each), return_counts=True)[1].max() for each in by_seed.values()), default=1)
    # At worst, chains with the same noise are the same. Those that really are have been dropped.
    if (widening := 1.0 if repeats else math.sqrt(sharing)) > 1:
        warnings.append(
            f"some ensembles share a seed, so the errors are widened {widening:.2f} times: give each its own."
        )
    first = parts[0]._remarks
    smearing = first.smearing if all(part._remarks.smearing == first.smearing for part in parts) else None
    return first._replace(warnings=warnings, notes=(), streams=streams, smearing=smearing, widening=widening)
