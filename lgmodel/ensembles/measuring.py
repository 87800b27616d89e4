"""The work behind `Ensemble`'s measurements, whose docstrings explain the arguments."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.choice import Choices, choose
from lgmodel.analysis.observables.draws import Draws, Series, has_exact_values
from lgmodel.analysis.observables.flow import Histories, Levels, follow
from lgmodel.analysis.observables.freezing import Descent
from lgmodel.analysis.observables.partition_function import LogZ
from lgmodel.analysis.observables.polyakov import PolyakovLoop
from lgmodel.analysis.observables.propagators import Mesons
from lgmodel.analysis.observables.series import observe
from lgmodel.analysis.observables.smeared_loops import SITES_TRIED, StaticLoops
from lgmodel.analysis.results import alarms
from lgmodel.analysis.results.evaluation import Evaluation, Remarks
from lgmodel.analysis.results.flow_evaluation import FlowEvaluation
from lgmodel.analysis.statistics.autocorrelation import chain_lengths
from lgmodel.analysis.statistics.weights import require_some
from lgmodel.io.stored import Stored, chain_starts
from lgmodel.support import memory
from lgmodel.support.progress import counted, show_progress
from lgmodel.theory.plaquette import mean_plaquette

_CHAINS_COMPARED = 1024
# This many sites at once stay in a processor's cache, or fill a GPU.
_SITES_ON_A_CPU, _SITES_ON_A_GPU = 2**13, 2**19


def measure(stored: Stored, choices: Choices | None) -> Evaluation:
    settings = stored.settings
    chosen = choose(choices, settings.group, settings.lattice, settings.has_weights, settings.kappa, settings.csw)
    measured = list(chosen.values())
    # Only in two dimensions does a loop of the Wilson action depend on its area alone.
    by_area = len(settings.lattice) == 2 and settings.action == "wilson"
    wrapping = [] if by_area else [name for name, each in chosen.items() if each.wraps(settings.lattice)]
    if choices is not None:
        remarks = Remarks(notes=[f"{name} spans the lattice, and is no ordinary loop" for name in wrapping])
    else:
        # The user's own weights may have any norm, so that their mean need not be Z.
        remarks = Remarks(unlisted=[*wrapping, LogZ.name] if settings.given_weights else wrapping)
        if len(settings.lattice) > 2:
            # The plot shows the phase by the Polyakov loop.
            measured.append(PolyakovLoop())
    return _evaluated(stored, chosen, observe(stored.batches(), measured), remarks)


def measure_potential(
    stored: Stored, loops: StaticLoops, rho_to_try: float | None, device: torch.device, progress: bool
) -> Evaluation:
    """Measure the smeared loops. Given `rho_to_try`, the first configurations choose the number of smearing steps."""
    if rho_to_try:
        some = stored.links[: max(1, SITES_TRIED // math.prod(stored.settings.lattice))]
        loops = loops.with_best_smearing(some.to(device), rho_to_try)
    if loops.time is None and has_exact_values(stored.settings):
        # There are no excited states, and the exact values allow for the torus.
        loops = replace(loops, time=min(2, loops.t_max - 1))
    with show_progress("measuring", len(stored.links), progress) as advance:
        series = observe(counted(_batches_on(device, stored), advance), [], loops)
    remarks = Remarks(smearing=loops.smearing, chose_smearing=bool(rho_to_try))
    return _evaluated(stored, loops.observables(), series, remarks)


def measure_mesons(stored: Stored, mesons: Mesons, device: torch.device, progress: bool) -> Evaluation:
    require_some(stored.log_weights_array)
    with show_progress("solving", len(stored.links), progress) as advance:
        series = observe(counted(_batches_on(device, stored), advance), [], mesons)
    return _evaluated(stored, mesons.observables(), series, Remarks())


def measure_flow(stored: Stored, t: np.ndarray, levels: Levels, device: torch.device, progress: bool) -> FlowEvaluation:
    require_some(stored.log_weights_array)
    points = len(stored.links) * len(t)
    memory.require(200 * points, torch.device("cpu"), "this flow's results", "lengthen its step")
    with show_progress("flowing", points, progress) as advance:
        energy, *charge = follow(_batches_on(device, stored), stored.settings.group, t, advance)
    draws = stored.chain.numpy(), stored.log_weights_array, _descent(stored)
    histories = Histories(t, energy, charge[0] if charge else None, *draws)
    return FlowEvaluation(histories, stored.settings, levels, run_warnings(stored))


def run_warnings(stored: Stored) -> list[str]:
    """The reasons to distrust an ensemble that need no choice of observables."""
    drift = alarms.plaquette_drift(stored.plaquette_change.numpy())
    found = [*stored.warnings, *alarms.of_run(stored.settings, stored.acceptance.numpy(), drift)]
    if stored.settings.start == "mixed":
        rows = chain_starts(stored.chain)[:_CHAINS_COMPARED].tolist()
        values = np.array([mean_plaquette(stored.links[row : row + 1]).item() for row in rows])
        is_ordered = stored.chain.numpy()[rows] % 2 == 1
        found += alarms.of_mixed_start(stored.settings, values[~is_ordered], values[is_ordered])
    return found


def _descent(stored: Stored) -> Descent | None:
    if stored.swaps is None:
        return None
    round_trips = np.repeat(stored.swaps.round_trips.numpy(), chain_lengths(stored.chain.numpy()))
    return Descent(stored.swaps.replica.numpy(), round_trips)


def _batches_on(device: torch.device, stored: Stored) -> Iterator[Tensor]:
    sites = _SITES_ON_A_CPU if device.type == "cpu" else _SITES_ON_A_GPU
    return (links.to(device) for links in stored.batches(max(1, sites // math.prod(stored.settings.lattice))))


def _evaluated(stored: Stored, observables: Mapping[str, Observable], series: Series, remarks: Remarks) -> Evaluation:
    """Evaluate the series, with all that is known of the run that made them."""
    settings = stored.settings
    chain = stored.chain.numpy()
    notes = list(remarks.notes)
    require_some(stored.log_weights_array)
    if stored.log_weights_array is not None:
        series["log_weights"] = stored.log_weights_array
    if descent := _descent(stored):
        series |= descent._asdict()
    drift = alarms.plaquette_drift(stored.plaquette_change.numpy())
    if drift and not has_exact_values(settings):
        change = f"{drift.value:+.6f} ± {drift.error:.6f} ({drift.pull:+.1f}σ)"
        notes.append(f"the plaquette's drift over the second half of thermalization: {change}")
    seed = settings.seed_of_noise
    streams = [] if seed is None else [(seed, chain[chain_starts(stored.chain)])]
    remarks = remarks._replace(warnings=run_warnings(stored), notes=notes, noise_streams=streams)
    return Evaluation(observables, Draws(series, chain, settings), remarks)
