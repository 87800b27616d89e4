"""The topological susceptibility ⟨Q²⟩/V of U(N) in two dimensions."""

from dataclasses import dataclass

import numpy as np

import lgkernels
from lgkernels.chains import Group
from lgmodel.analysis.exact.expansion import smallest_probability
from lgmodel.analysis.observables import freezing
from lgmodel.analysis.observables.base import (
    LARGEST_PULL,
    Measure,
    Observable,
    far_from_exact,
    never_changes,
    remedy_for,
)
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.statistics.estimates import Estimate, with_larger_error
from lgmodel.analysis.statistics.random_effects import across_sources
from lgmodel.analysis.statistics.susceptibility import susceptibility_estimate
from lgmodel.sampling.methods.base import MarkovMethod

FROZEN = "The charge may have frozen"


@dataclass(frozen=True)
class TopologicalSusceptibility(Observable):
    name = "chi_top"

    def measures(self) -> dict[str, Measure]:
        return {"Q": lambda batch: lgkernels.topological_charge(batch.links)}

    def check(self, group: Group, lattice: tuple[int, ...], has_weights: bool) -> None:
        if not group.has_charge(len(lattice)):
            raise ValueError("chi_top is measured only for U1, U2 and U3 in two dimensions")

    def values(self, draws: Draws) -> np.ndarray:
        return draws.series["Q"].astype(float) ** 2 / draws.volume

    def estimate(self, draws: Draws) -> Estimate:
        estimate, descent = self._along_chains(draws), freezing.Descent.in_series(draws.series)
        return with_larger_error(estimate, descent.widening(self.samples(draws), draws.chain)) if descent else estimate

    def _along_chains(self, draws: Draws) -> Estimate:
        """Where P(Q) is known, the pull rests on that, which matters if charges are rare."""
        if not (expansion := draws.expansion):
            return super().estimate(draws)
        series, chain, volume = draws.series, draws.chain, draws.volume
        exact = expansion.charge_distribution(), smallest_probability(volume)
        pooled = susceptibility_estimate(series["Q"], volume, *exact, chain, draws.log_weights)
        if "source" not in series:
            return pooled
        return across_sources(pooled, self.samples(draws), chain, series["source"], keeps_pull=True)

    def why_withheld(self, estimate: Estimate, draws: Draws) -> str | None:
        """An exact value that agrees vouches for the estimate. Otherwise the charge must be seen to move."""
        descent = freezing.Descent.in_series(draws.series)
        if cause := freezing.of_ladder(descent):
            return cause
        is_in_doubt = estimate.pull is None or abs(estimate.pull) > LARGEST_PULL
        if is_in_doubt and len(draws.chain) > 1:
            return freezing.in_two_dimensions(draws.series["Q"], draws.chain, draws.settings, descent)
        return None

    def warning(self, name: str, estimate: Estimate, draws: Draws) -> str | None:
        if len(draws.chain) < 2:
            return None
        # With the exact P(Q), even charges that never change have an error.
        if not np.ptp(self.samples(draws)) and not estimate.error > 1e-12:
            return never_changes(name, FROZEN)
        if not (pull := abs(estimate.pull or 0)) > LARGEST_PULL:
            return None
        if isinstance(method := draws.settings.method, MarkovMethod):
            remedy = f"{FROZEN}: use a schedule with winding=True, and more {method.length_field}."
            return far_from_exact(name, pull, remedy)
        return far_from_exact(name, pull, remedy_for(draws))
