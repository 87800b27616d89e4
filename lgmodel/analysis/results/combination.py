"""One result from several ensembles of the same theory."""

import math
from collections import defaultdict

import numpy as np

from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.observables.freezing import Descent
from lgmodel.analysis.results.evaluation import Evaluation, Remarks
from lgmodel.sampling.settings import Settings
from lgmodel.support.comparison import alike


def combined(parts: list[Evaluation]) -> Evaluation:
    """Combine the evaluations of several ensembles, by the rules in the docstring of `combine`."""
    check_same_theory([part.draws.settings for part in parts])
    listed = {tuple((name, part.asked[name], len(part.arrays.get(name, ()))) for name in part.names) for part in parts}
    # The potential is the same for any smearing, so each part may have chosen its own.
    if len(listed) > 1 or len({part.remarks.smearing for part in parts if not part.remarks.chose_smearing}) > 1:
        raise ValueError("measurements of different observables cannot be combined")
    observables = {name: each for name, each in parts[0].asked.items() if all(name in part.asked for part in parts)}

    all_series, chains, (settings, *_) = zip(*(part.draws for part in parts), strict=True)
    keys = set.intersection(*map(set, all_series)) - {"source"}
    series = {key: np.concatenate([each[key] for each in all_series]) for key in keys}
    if descent := Descent.joined([Descent.in_series(each) for each in all_series], map(len, chains)):
        series |= descent._asdict()
    source = np.repeat(np.arange(len(parts)), list(map(len, chains)))
    first_chains = np.cumsum([0, *(each.max() + 1 for each in chains)])
    chain = np.concatenate(chains) + first_chains[source]

    is_new = _seen_first(series["digest"], source) if "digest" in series else np.ones(len(source), bool)
    is_new &= np.isin(source, list({id(part): k for k, part in reversed(list(enumerate(parts)))}.values()))
    series = {key: values[is_new] for key, values in series.items()}
    source, chain = source[is_new], chain[is_new]
    remarks = _remarks([part.remarks for part in parts], repeats=int(np.sum(~is_new)))

    if "log_weights" in series:
        return Evaluation(observables, Draws(series, chain, settings), remarks)
    if all(len(each) == 1 for each in chains):
        return Evaluation(observables, Draws(series, np.zeros_like(chain), settings), remarks)
    remarks = remarks._replace(notes=[f"DerSimonian-Laird mean of {len(np.unique(source))} ensembles"])
    return Evaluation(observables, Draws(series | {"source": source}, chain, settings), remarks)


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
    """Mark the configurations to keep: those that no earlier part has, and those that only follow themselves."""
    _, first, which = np.unique(digests, return_index=True, return_inverse=True)
    moves = np.cumsum(np.append(0, digests[1:] != digests[:-1]))
    return (source[first[which]] == source) | (moves[first[which]] == moves)


def _remarks(parts: list[Remarks], repeats: int) -> Remarks:
    warnings = [warning for part in parts for warning in part.warnings]
    if repeats:
        warnings.append(f"{repeats:,} configurations were given more than once, and count once.")
    streams = [stream for part in parts for stream in part.noise_streams]
    by_seed = defaultdict(list)
    for seed, chains in streams:
        by_seed[seed].append(chains)
    sharing = max((np.unique(np.hstack(each), return_counts=True)[1].max() for each in by_seed.values()), default=1)
    # At worst, chains with the same noise are the same. Those that really are have been dropped.
    if (widening := 1.0 if repeats else math.sqrt(sharing)) > 1:
        warnings.append(
            f"some ensembles share a seed, so the errors are widened {widening:.2f} times: give each its own."
        )
    first = parts[0]
    smearing = first.smearing if all(part.smearing == first.smearing for part in parts) else None
    return first._replace(warnings=warnings, notes=(), noise_streams=streams, smearing=smearing, widening=widening)
