"""A set of configurations, and how they were drawn."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import group_named
from lgmodel import _checks, _memory
from lgmodel._progress import show_progress
from lgmodel.analysis import alarms
from lgmodel.analysis.flow import Flow, Histories, Levels, flow_times, follow
from lgmodel.analysis.measurements import Measurements, Remarks
from lgmodel.analysis.observables import choose, observe, wraps
from lgmodel.analysis.weights import effective_share
from lgmodel.io import formats
from lgmodel.io.conventions import LAYOUTS
from lgmodel.io.stored import Stored
from lgmodel.plaquette import mean_plaquette
from lgmodel.schedules import schedule_type

_CHAINS_COMPARED = 1024
# So many at once stay in a processor's cache, or fill a GPU.
_SITES_ON_A_CPU, _SITES_ON_A_GPU = 2**13, 2**19


class Ensemble:
    """Configurations in memory or in a file, from `sample` or `load`.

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
        """Those of "weighted-sde", in float64, `[n]`. The mean of their exponentials estimates Z. Else None."""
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

    def measure(self, observables: Sequence[str] | str | None = None) -> Measurements:
        """Estimates with errors, beside their exact values where those are known.

        Args:
            observables: names such as "W2x3", "creutz2x2", "polyakov", "abs_polyakov" and "chi_top". The default
                is the square loops up to 4×4 that do not wrap and, for U(N) in two dimensions, χ_top. With weights,
                which every estimate then uses, there is also "log_z".
        """
        names, stored = choose(observables, self.group, self.lattice, self._log_weights is not None), self._stored
        # Only in two dimensions does a loop of the Wilson action depend on its area alone.
        by_area = len(self.lattice) == 2 and self.action == "wilson"
        wrapping = [name for name in names if wraps(name, self.lattice) and not by_area]
        notes = [f"{name} spans the lattice, and is no ordinary loop" for name in wrapping if observables is not None]
        drift = alarms.plaquette_drift(stored.plaquette_change.numpy())
        if drift and not alarms.has_exact_values(stored.settings):
            change = f"{drift.value:+.6f} ± {drift.error:.6f} ({drift.pull:+.1f}σ)"
            notes.append(f"the plaquette's drift over the second half of thermalization: {change}")
        streams = frozenset(() if self.seed is None else ((self.seed, k) for k in stored.chain.unique().tolist()))
        remarks = Remarks([*stored.doubts, *run_alarms(self)], notes, wrapping if observables is None else (), streams)
        series = observe(stored.batches(), names)
        if self._log_weights is not None:
            series["log_weights"] = self._log_weights
        return Measurements.of(names, series, stored.chain.numpy(), stored.settings, remarks)

    def measure_flow(
        self,
        time: float = 3.0,
        step: float = 0.05,
        *,
        t0_level: float = 0.3,
        w0_level: float = 0.3,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> Flow:
        """Follow each configuration along the gradient flow, and find t₀, w₀ and the charge.

        Args:
            time, step: it ends at `time`, and is measured after each of its equal steps of at most `step`.
            t0_level, w0_level: t²⟨E⟩ at t₀, and t·d(t²⟨E⟩)/dt at w₀². The defaults are those usual for SU(3).
            device: the default is a GPU if there is one.
        """
        t = flow_times(_checks.number("time", time), _checks.number("step", step, positive=True))
        level = partial(_checks.number, positive=True)
        levels = Levels(level("t0_level", t0_level), level("w0_level", w0_level))
        stored, device = self._stored, _checks.device(device)
        size = max(1, (_SITES_ON_A_CPU if device.type == "cpu" else _SITES_ON_A_GPU) // math.prod(self.lattice))
        with show_progress("flowing", len(self) * len(t), progress) as advance:
            energy, *charge = follow((links.to(device) for links in stored.batches(size)), self.group, t, advance)
        histories = Histories(t, energy, charge[0] if charge else None, stored.chain.numpy(), self._log_weights)
        return Flow(histories, stored.settings, levels, [*stored.doubts, *run_alarms(self)])

    def save(self, path: str | os.PathLike[str], *, format: str | None = None, force: bool = False) -> list[Path]:
        """Write a file, or for NERSC, ILDG and MILC a numbered one per configuration. Returns their paths.

        Args:
            format: "hdf5", "npy", "nersc", "ildg" or "milc". The default follows from the suffix.
            force: replace files that exist.
        """
        return formats.write(Path(path).expanduser(), self._stored, format, force)


def load(
    path: str | os.PathLike[str],
    *,
    lattice: Sequence[int] | str | None = None,
    beta: float | None = None,
    group: str | None = None,
    layout: str | None = None,
) -> Ensemble:
    """Read our HDF5 files, NERSC, ILDG, MILC, HiRep, yang-mills, .npy, .npz or .pt. The content tells which.

    The folder of an unfinished run gives the batches that are finished.

    Args:
        lattice, beta, group: supply what the file lacks, and must agree with what it has.
        layout: "direction-last" or "direction-first", for an array whose shape fits both.
    """
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout is {layout!r}, but must be {' or '.join(LAYOUTS)}")
    extents = None if lattice is None else _checks.lattice(lattice)
    beta = None if beta is None else _checks.number("beta", beta)
    stored = formats.read(Path(path).expanduser(), extents, beta, group and group_named(group).name, layout)
    for doubt in stored.doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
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
        rows = range(0, len(stored.links), stored.settings.draws)[:_CHAINS_COMPARED]
        values = np.array([mean_plaquette(stored.links[row : row + 1]).item() for row in rows])
        is_odd = stored.chain.numpy()[rows] % 2 == 1
        found += alarms.of_mixed_start(stored.settings, values[~is_odd], values[is_odd])
    return found
