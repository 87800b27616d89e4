"""A set of configurations, and how they were drawn."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import group_named
from lgmodel import _checks, _memory
from lgmodel._progress import counted, show_progress
from lgmodel.analysis import alarms
from lgmodel.analysis.choice import Observables, choose
from lgmodel.analysis.flow import Flow, Histories, Levels, flow_times, follow, usual_level
from lgmodel.analysis.kinds import wraps
from lgmodel.analysis.measurements import Measurements, Remarks
from lgmodel.analysis.observables import Series, observe
from lgmodel.analysis.own import OwnObservable
from lgmodel.analysis.potential import SITES_TRIED, static_loops
from lgmodel.analysis.weights import effective_share, require_some
from lgmodel.io import formats
from lgmodel.io.conventions import LAYOUTS
from lgmodel.io.given import Array, from_arrays
from lgmodel.io.selection import Index, selected
from lgmodel.io.stored import Stored, chain_starts
from lgmodel.plaquette import mean_plaquette
from lgmodel.schedules import schedule_type

_CHAINS_COMPARED = 1024
# So many at once stay in a processor's cache, or fill a GPU.
_SITES_ON_A_CPU, _SITES_ON_A_GPU = 2**13, 2**19


class Ensemble:
    """Configurations in memory or in a file, from `sample`, `load` or `Ensemble.from_links`.

    Attributes:
        group, beta, lattice, action, seed, method, schedule: the settings of the run, or None where unknown.
        acceptance: of the Metropolis-adjusted steps or trajectories, or None if there were none.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored, settings = stored, stored.settings
        self.group, self.beta, self.lattice = settings.group, settings.beta, settings.lattice
        self.action, self.seed, self.method = settings.action, settings.seed, settings.method
        self.schedule = schedule_type(self.method)(**settings.schedule) if self.method and settings.schedule else None
        acceptance = stored.acceptance.mean().item()
        self.acceptance = acceptance if math.isfinite(acceptance) else None

    @classmethod
    def from_links(
        cls,
        links: Array,
        group: str | None = None,
        beta: float | None = None,
        chain: Array | None = None,
        log_weights: Array | None = None,
    ) -> Self:
        """An ensemble of a copy of your own configurations.

        Args:
            links: a tensor or an array, `[n, *lattice, D, N, N]`, within 1e-4 of the group.
            group: the default is SU(N) if all links lie in it, and else U(N).
            beta: of the Wilson action, for the exact values. Leave it out for another action.
            chain: the number or name of each configuration's Markov chain, `[n]`. Without it they are one chain, in
                order, and `range(n)` makes them independent. Chains that take turns are sorted, each in its own order.
            log_weights: the logarithms of importance weights, `[n]`, which every estimate then uses.
        """
        beta = None if beta is None else _checks.number("beta", beta)
        return cls(from_arrays(links, None if group is None else group_named(group).name, beta, chain, log_weights))

    @property
    def links(self) -> Tensor:
        """`[n, *lattice, D, N, N]`. For a file, each use reads them all."""
        if isinstance(self._stored.links, Tensor):
            return self._stored.links
        one = self._stored.links[:1]
        _memory.require(len(self) * one.nbytes, one.device, "these links", "take them in `batches`")
        links, first = one.new_empty((len(self), *one.shape[1:])), 0
        for batch in self._stored.batches():
            links[first : first + len(batch)], first = batch, first + len(batch)
        return links

    @property
    def chain(self) -> Tensor:
        """The number of each configuration's chain. A chain's draws follow one another."""
        return self._stored.chain.clone()

    @property
    def log_weights(self) -> Tensor | None:
        """In float64, `[n]`, or None without weights. For "weighted-sde" the mean of their exponentials estimates Z."""
        return None if self._stored.log_weights is None else self._stored.log_weights.clone()

    @property
    def ess(self) -> float | None:
        """The effective sample size as a share, (Σw)² / (n Σw²), or None without weights."""
        return None if self._log_weights is None else effective_share(self._log_weights)

    @property
    def _log_weights(self) -> np.ndarray | None:
        return None if self._stored.log_weights is None else self._stored.log_weights.numpy()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the links themselves, since a file may change or move."""
        return vars(self) | {"_stored": self._stored._replace(links=self.links)}

    def __len__(self) -> int:
        return len(self._stored.links)

    def __getitem__(self, index: Index | tuple[Index, Index]) -> Self:
        """Some of the configurations, with their chains and weights. Those of a file stay there.

        `ensemble[100::2]` counts all configurations, as `links` does. `ensemble[:, 100::2]` counts the chains, and
        then the draws of each. An integer or a mask of booleans can stand for a slice.
        """
        return type(self)(selected(self._stored, index))

    # With a length and an index, Python and numpy would take an ensemble for a sequence of ensembles, without end.
    __iter__ = None

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        (whole := np.empty((), object))[()] = self
        return whole

    def __repr__(self) -> str:
        facts = [
            self.group,
            self.beta is not None and f"beta {self.beta:g}",
            self.action != "wilson" and f"action {self.action}",
            f"lattice {_checks.lattice_name(self.lattice)}",
            f"n {len(self)}",
            self.method,
            self.seed is not None and f"seed {self.seed}",
            self.acceptance is not None and f"acceptance {self.acceptance:.0%}",
            self.ess is not None and f"ESS {self.ess:.1%}",
        ]
        return f"Ensemble({', '.join(fact for fact in facts if isinstance(fact, str))})"

    def batches(self, size: int) -> Iterator[Tensor]:
        """The links, `size` configurations at a time."""
        return self._stored.batches(_checks.integer("size", size))

    def measure(self, observables: Observables | None = None) -> Measurements:
        """Estimates with errors, beside their exact values where those are known.

        Args:
            observables: a list, or a dict that gives each a name. An observable is a function from links
                `[batch, *lattice, D, N, N]` to real numbers `[batch]`, or a built-in one: "W2x3", "creutz2x2",
                "polyakov", "abs_polyakov", "chi_polyakov", "chi_top" or "log_z". The default is the square loops up to
                4×4 that do not wrap, χ_top for U(N) in two dimensions, and log Z for "weighted-sde".
        """
        stored, is_default = self._stored, observables is None
        chosen = choose(observables, self.group, self.lattice, stored.settings.has_weights)
        own = {name: OwnObservable(name, each) for name, each in chosen.items() if callable(each)}
        kinds = {name: each if isinstance(each, str) else own[name].kind for name, each in chosen.items()}
        # Only in two dimensions does a loop of the Wilson action depend on its area alone.
        by_area = len(self.lattice) == 2 and self.action == "wilson"
        wrapping = [name for name, kind in kinds.items() if wraps(kind, self.lattice) and not by_area]
        notes = [f"{name} spans the lattice, and is no ordinary loop" for name in wrapping if not is_default]
        # The user's weights may have any norm.
        unlisted = [*wrapping, *["log_z"] * bool(stored.settings.given_weights)] if is_default else []
        # Beyond two dimensions, the plot shows the phase by the Polyakov loop.
        for_plot = ["polyakov"] * (is_default and len(self.lattice) > 2)
        series = observe(stored.batches(), [*kinds.values(), *for_plot], *own.values())
        return self._results(series, Remarks(notes=notes, unlisted=unlisted, kinds=kinds))

    def measure_potential(
        self,
        r_max: int | None = None,
        t_max: int | None = None,
        *,
        time: int | None = None,
        rho: float = 0.1,
        steps: int | None = None,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> Measurements:
        """Wilson loops with smeared spatial sides, as "W(2,3)", and the static potential, as "V(2)".

        Time is the last axis, and the distances lie along the others.

        Args:
            r_max, t_max: the longest sides. The default is half the lattice, and at most 8.
            time: the t of V(r) = ln W(r, t)/W(r, t + 1). By default each distance is read on its plateau, and
                withheld if it has none.
            rho, steps: of the stout smearing within each time slice. By default the steps are those that bring the
                first configurations' longest lines nearest to the ground state.
            device: the default is a GPU if there is one.
        """
        loops = static_loops(self.group, self.lattice, r_max, t_max, time, rho, 0 if steps is None else steps)
        device, chooses = _checks.device(device), steps is None and rho > 0 and len(self.lattice) > 2
        if chooses:
            some = self._stored.links[: max(1, SITES_TRIED // math.prod(self.lattice))]
            loops = loops.with_best_smearing(some.to(device), float(rho))
        if time is None and alarms.has_exact_values(self._stored.settings):
            # There are no excited states, and the exact values allow for the torus.
            loops = replace(loops, time=min(2, loops.t_max - 1))
        with show_progress("measuring", len(self), progress) as advance:
            series = observe(counted(self._batches_on(device), advance), [], loops)
        return self._results(series, Remarks(kinds=loops.kinds(), smearing=loops.smearing, chose_smearing=chooses))

    def measure_flow(
        self,
        time: float = 3.0,
        step: float = 0.05,
        *,
        t0_level: float | None = None,
        w0_level: float | None = None,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> Flow:
        """Follow each configuration along the gradient flow, and find t₀, w₀ and the charge.

        Args:
            time, step: it ends at `time`, and is measured after each of its equal steps of at most `step`.
            t0_level, w0_level: t²⟨E⟩ at t₀, and t·d(t²⟨E⟩)/dt at w₀². For SU(N) in four dimensions, both defaults
                are 0.3·(3/8)(N² - 1)/N. Other theories have none, and get a scale only with its level.
            device: the default is a GPU if there is one.
        """
        t = flow_times(_checks.number("time", time), _checks.number("step", step, positive=True))
        usual, given = usual_level(self.group, len(self.lattice)), {"t0_level": t0_level, "w0_level": w0_level}
        levels = Levels(*(usual if x is None else _checks.number(name, x, positive=True) for name, x in given.items()))
        stored, device = self._stored, _checks.device(device)
        require_some(self._log_weights)
        _memory.require(200 * len(self) * len(t), torch.device("cpu"), "this flow's results", "lengthen its step")
        with show_progress("flowing", len(self) * len(t), progress) as advance:
            energy, *charge = follow(self._batches_on(device), self.group, t, advance)
        histories = Histories(t, energy, charge[0] if charge else None, stored.chain.numpy(), self._log_weights)
        return Flow(histories, stored.settings, levels, [*stored.doubts, *run_alarms(self)])

    def save(self, path: str | os.PathLike[str], *, format: str | None = None, force: bool = False) -> list[Path]:
        """Write a file, or for NERSC, ILDG and MILC a numbered one per configuration. Returns their paths.

        Args:
            format: "hdf5", "npy", "nersc", "ildg" or "milc". The default follows from the suffix.
            force: replace files that exist.
        """
        return formats.write(Path(path).expanduser(), self._stored, format, force)

    def _batches_on(self, device: torch.device) -> Iterator[Tensor]:
        size = max(1, (_SITES_ON_A_CPU if device.type == "cpu" else _SITES_ON_A_GPU) // math.prod(self.lattice))
        return (links.to(device) for links in self._stored.batches(size))

    def _results(self, series: Series, remarks: Remarks) -> Measurements:
        """With all that is known of the run."""
        stored, notes = self._stored, list(remarks.notes)
        require_some(self._log_weights)
        drift = alarms.plaquette_drift(stored.plaquette_change.numpy())
        if drift and not alarms.has_exact_values(stored.settings):
            change = f"{drift.value:+.6f} ± {drift.error:.6f} ({drift.pull:+.1f}σ)"
            notes.append(f"the plaquette's drift over the second half of thermalization: {change}")
        if self._log_weights is not None:
            series["log_weights"] = self._log_weights
        seed = stored.settings.seed_of_noise
        streams = [] if seed is None else [(seed, stored.chain.numpy()[chain_starts(stored.chain)])]
        remarks = remarks._replace(warnings=[*stored.doubts, *run_alarms(self)], notes=notes, streams=streams)
        return Measurements(remarks.kinds, series, stored.chain.numpy(), stored.settings, remarks)


def load(
    path: str | os.PathLike[str],
    *,
    lattice: Sequence[int] | str | None = None,
    beta: float | None = None,
    group: str | None = None,
    layout: str | None = None,
) -> Ensemble:
    """Read our HDF5 files, NERSC, ILDG, MILC, openQCD, HiRep, yang-mills, .npy, .npz or .pt.

    The content tells which, and time becomes the last axis. The folder of an unfinished run gives its finished batches.

    Args:
        lattice, beta, group: supply what the file lacks, and must agree with what it has.
        layout: "direction-last", "direction-first" or "pyquda", for an array whose plaquette does not tell.
    """
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout is {layout!r}, but must be {' or '.join(LAYOUTS)}")
    extents = None if lattice is None else _checks.lattice(lattice)
    beta = None if beta is None else _checks.number("beta", beta)
    stored = formats.read(Path(path).expanduser(), extents, beta, group and group_named(group).name, layout)
    try:
        return Ensemble(stored)
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot read {path}: its schedule is damaged ({error})") from None


def run_alarms(ensemble: Ensemble) -> list[str]:
    """The reasons for distrust that need no choice of observables."""
    stored = ensemble._stored
    drift = alarms.plaquette_drift(stored.plaquette_change.numpy())
    found = alarms.of_run(stored.settings, stored.acceptance.numpy(), drift)
    if stored.settings.start == "mixed":
        rows = chain_starts(stored.chain)[:_CHAINS_COMPARED].tolist()
        values = np.array([mean_plaquette(stored.links[row : row + 1]).item() for row in rows])
        is_odd = stored.chain.numpy()[rows] % 2 == 1
        found += alarms.of_mixed_start(stored.settings, values[~is_odd], values[is_odd])
    return found
