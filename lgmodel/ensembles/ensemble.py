"""A set of configurations, and how they were drawn."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import group_named
from lgmodel.analysis.observables.choice import Choices
from lgmodel.analysis.observables.flow import Levels, flow_times, usual_level
from lgmodel.analysis.observables.propagators import Mesons
from lgmodel.analysis.observables.smeared_loops import static_loops
from lgmodel.analysis.results.flow import Flow
from lgmodel.analysis.results.measurements import Measurements
from lgmodel.analysis.statistics.weights import effective_share
from lgmodel.ensembles import measuring
from lgmodel.ensembles.from_arrays import Array, from_arrays
from lgmodel.ensembles.selection import Index, selected
from lgmodel.io import formats
from lgmodel.io.stored import Stored
from lgmodel.support import checks, memory


class Ensemble:
    """Configurations in memory or in a file, from `sample`, `load` or `Ensemble.from_links`.

    Attributes:
        group, beta, lattice, action, seed, method, schedule: the settings of the run, or None where unknown.
        acceptance: the share of the Metropolis proposals that were accepted, or None if there were none.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored, settings = stored, stored.settings
        self.group, self.beta, self.lattice = settings.group.name, settings.beta, settings.lattice
        self.action, self.seed, self.schedule = settings.action, settings.seed, settings.schedule
        self.method = settings.method.name if settings.method else None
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
            beta: the coupling of the Wilson action, for the exact values. Leave it out for another action.
            chain: the number or name of each configuration's Markov chain, `[n]`. Without it they are one chain, in
                order, and `range(n)` makes them independent. Chains that take turns are sorted, each in its own order.
            log_weights: the logarithms of importance weights, `[n]`, which every estimate then uses.
        """
        beta = None if beta is None else checks.number("beta", beta)
        return cls(from_arrays(links, None if group is None else group_named(group), beta, chain, log_weights))

    @property
    def links(self) -> Tensor:
        """All configurations, `[n, *lattice, D, N, N]`. For a file, each use reads them all."""
        if isinstance(self._stored.links, Tensor):
            return self._stored.links
        one = self._stored.links[:1]
        memory.require(len(self) * one.nbytes, one.device, "these links", "take them in `batches`")
        links = one.new_empty((len(self), *one.shape[1:]))
        first = 0
        for batch in self._stored.batches():
            links[first : first + len(batch)] = batch
            first += len(batch)
        return links

    @property
    def chain(self) -> Tensor:
        """The number of each configuration's chain. A chain's draws follow one another."""
        return self._stored.chain.clone()

    @property
    def log_weights(self) -> Tensor | None:
        """The logarithms of the weights, `[n]` in float64, or None. For "weighted-sde" the mean weight estimates Z."""
        return None if self._stored.log_weights is None else self._stored.log_weights.clone()

    @property
    def ess(self) -> float | None:
        """The effective sample size as a share, (Σw)² / (n Σw²), or None without weights."""
        log_weights = self._stored.log_weights_array
        return None if log_weights is None else effective_share(log_weights)

    @property
    def kappa(self) -> float | None:
        """The hopping parameter of its dynamical quarks, or of the lightest of several. None if it is quenched."""
        return self._stored.settings.kappa

    @property
    def csw(self) -> float | None:
        """Their clover coefficient."""
        return self._stored.settings.csw

    @property
    def defect(self) -> int | None:
        """The side of the defect, or None without tempering."""
        return self._stored.settings.defect

    @property
    def ladder(self) -> list[float] | None:
        """The defect's weight on each rung, or None without tempering."""
        ladder = self._stored.settings.ladder
        return None if ladder is None else list(ladder)

    @property
    def swap_rates(self) -> list[float] | None:
        """The share of swaps that each pair of neighbouring rungs accepted, or None without tempering."""
        return None if self._stored.swaps is None else self._stored.swaps.swap_rates.mean(0).tolist()

    @property
    def round_trips(self) -> int | None:
        """How often a replica went from the periodic rung to the lowest and back, or None without tempering."""
        return None if self._stored.swaps is None else int(self._stored.swaps.round_trips.sum())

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
            f"lattice {checks.lattice_name(self.lattice)}",
            f"n {len(self)}",
            self.method,
            self.seed is not None and f"seed {self.seed}",
            self.acceptance is not None and f"acceptance {self.acceptance:.0%}",
            self.ess is not None and f"ESS {self.ess:.1%}",
        ]
        if rates := self.swap_rates:
            facts += [f"defect {self.defect}", f"{len(rates) + 1} replicas"]
            facts += [f"swap rates {min(rates):.0%} to {max(rates):.0%}", f"{self.round_trips} round trips"]
        return f"Ensemble({', '.join(fact for fact in facts if isinstance(fact, str))})"

    def batches(self, size: int) -> Iterator[Tensor]:
        """The links, `size` configurations at a time."""
        return self._stored.batches(checks.integer("size", size))

    def measure(self, observables: Choices | None = None) -> Measurements:
        """Estimates with errors, beside their exact values where those are known.

        Args:
            observables: a list, or a dict that gives each a name. An observable is a function from links
                `[batch, *lattice, D, N, N]` to real numbers `[batch]` or `[batch, T]`, or a built-in one: "W2x3",
                "creutz2x2", "polyakov", "abs_polyakov", "chi_polyakov", "chi_top", "log_z", or with dynamical quarks
                "condensate". The default is the square loops up to 4×4 that do not wrap, χ_top for U(N) in two
                dimensions, and log Z for "weighted-sde".
        """
        return Measurements(measuring.measure(self._stored, observables))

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
            rho, steps: the stout smearing within each time slice. By default the steps are those that bring the
                first configurations' longest lines nearest to the ground state.
            device: the default is a GPU if there is one.
        """
        loops = static_loops(self._stored.settings.group, self.lattice, r_max, t_max, time, rho, steps)
        rho_to_try = float(rho) if steps is None and len(self.lattice) > 2 else None
        evaluation = measuring.measure_potential(self._stored, loops, rho_to_try, checks.device(device), progress)
        return Measurements(evaluation)

    def measure_mesons(
        self,
        kappa: float | None = None,
        csw: float | None = None,
        *,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> Measurements:
        """The correlators "pion" and "rho" as arrays over t, and the masses "m_pion", "m_rho" and "m_pcac".

        The quarks start from a point at the origin, and are antiperiodic in time, which is the last axis. A mass is
        read on a plateau that the data choose, and is withheld if there is none. Three dimensions have only the pion.

        Args:
            kappa, csw: those of `lgkernels.WilsonDirac`. The default of each is that of the ensemble's dynamical
                quarks. A quenched ensemble needs `kappa`, and has no clover term by default.
            device: the default is a GPU if there is one.
        """
        if (kappa := self.kappa if kappa is None else kappa) is None:
            raise ValueError("the ensemble records no dynamical quarks, so give their kappa")
        mesons = Mesons(self.lattice, kappa, (self.csw or 0.0) if csw is None else csw)
        return Measurements(measuring.measure_mesons(self._stored, mesons, checks.device(device), progress))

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
        t = flow_times(checks.number("time", time), checks.number("step", step, positive=True))
        usual = usual_level(self._stored.settings.group, len(self.lattice))
        given = {"t0_level": t0_level, "w0_level": w0_level}
        levels = Levels(*(usual if x is None else checks.number(name, x, positive=True) for name, x in given.items()))
        return Flow(measuring.measure_flow(self._stored, t, levels, checks.device(device), progress))

    def save(self, path: str | os.PathLike[str], *, format: str | None = None, force: bool = False) -> list[Path]:
        """Write a file, or for NERSC, ILDG and MILC a numbered one per configuration. Returns their paths.

        Args:
            format: "hdf5", "npy", "nersc", "ildg" or "milc". The default follows from the suffix.
            force: replace files that exist.
        """
        return formats.write(Path(path).expanduser(), self._stored, format, force)


def stored_in(ensemble: Ensemble) -> Stored:
    """The ensemble's content, for the rest of lgmodel. Users get no such attribute."""
    return ensemble._stored
