"""A set of configurations, and how they were drawn."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from torch import Tensor

from lgkernels.chains import canonical_group
from lgmodel import _checks, _memory
from lgmodel.analysis import alarms
from lgmodel.analysis.measurements import Measurements
from lgmodel.analysis.observables import choose, observe
from lgmodel.io import formats
from lgmodel.io.arrays import LAYOUTS
from lgmodel.io.stored import Stored
from lgmodel.schedules import schedule_type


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
        """`[n, *lattice, D, 2, 2]`. For a file, each use reads them all."""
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
        ]
        return f"Ensemble({', '.join(fact for fact in facts if isinstance(fact, str))})"

    def batches(self, size: int) -> Iterator[Tensor]:
        """The links, `size` configurations at a time."""
        return self._stored.batches(_checks.integer("size", size))

    def measure(self, observables: Sequence[str] | str | None = None) -> Measurements:
        """Estimates with errors, beside their exact values where those are known.

        Args:
            observables: names such as "W2x3", "creutz2x2", "polyakov", "abs_polyakov" and "chi_top". The default
                is the square loops up to 4×4 and, for U(2) in two dimensions, χ_top.
        """
        names = choose(observables, self.group, self.lattice)
        series = observe(self._stored.batches(), names)
        drift = alarms.plaquette_drift(self._stored.plaquette_change.numpy())
        return Measurements.of(
            names, series, self._stored.chain.numpy(), self._stored.settings, run_alarms(self), drift
        )

    def save(self, path: str | os.PathLike[str], *, format: str | None = None, force: bool = False) -> list[Path]:
        """Write a file, or for NERSC and ILDG a numbered one per configuration. Returns their paths.

        Args:
            format: "hdf5", "npy", "nersc" or "ildg". The default follows from the suffix.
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
    """Read our HDF5 files, NERSC, ILDG, HiRep, yang-mills, .npy, .npz or .pt. The content tells the format.

    Args:
        lattice, beta, group: supply what the file lacks, and must agree with what it has.
        layout: "direction-last" or "direction-first", for an array whose shape fits both.
    """
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout is {layout!r}, but must be {' or '.join(LAYOUTS)}")
    extents = None if lattice is None else _checks.lattice(lattice)
    beta = None if beta is None else _checks.number("beta", beta)
    stored = formats.read(Path(path).expanduser(), extents, beta, group and canonical_group(group), layout)
    try:
        return Ensemble(stored)
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot read {path}: its schedule is damaged ({error})") from None


def run_alarms(ensemble: Ensemble) -> list[str]:
    """The reasons for distrust that need no measurement."""
    stored = ensemble._stored
    return alarms.of_run(stored.settings, ensemble.acceptance, alarms.plaquette_drift(stored.plaquette_change.numpy()))
