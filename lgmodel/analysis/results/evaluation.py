"""The estimates of some observables on one set of draws, with all that their table and their plots need."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.observables.entries import entries_of
from lgmodel.analysis.observables.mesons import PlateauMass
from lgmodel.analysis.observables.potential import Potential
from lgmodel.analysis.results import alarms
from lgmodel.analysis.results.tables import Table
from lgmodel.analysis.statistics import short_chains
from lgmodel.analysis.statistics.autocorrelation import has_histories
from lgmodel.analysis.statistics.estimates import ArrayEstimate, Estimate, with_larger_error, withheld


class Remarks(NamedTuple):
    """What is known of a measurement beside its series."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    unlisted: Sequence[str] = ()  # estimates that are given only to those who name them
    noise_streams: Sequence[tuple[int, np.ndarray]] = ()  # each seed, with the numbers of the chains that used it
    smearing: tuple[float, int] | None = None  # for a potential, ρ and the steps
    chose_smearing: bool = False  # whether those steps come from the data
    widening: float = 1.0  # the factor on the errors, where combined ensembles share their noise


class Evaluation:
    """Each observable's estimate, or the reason why it is withheld.

    Attributes:
        asked: the observables by the user's names.
        arrays: for those of them that are arrays, the names of their entries.
        observables: the numbers and the entries, with what they leave to the data filled in.
        estimates: one for each, of which the user sees those that are `listed`.
        causes: why single estimates are withheld, by their names.
        is_void: whether all are withheld.
        widening: the factor on every error.
    """

    arrays: Mapping[str, list[str]] = MappingProxyType({})

    def __init__(self, observables: Mapping[str, Observable], draws: Draws, remarks: Remarks | None = None) -> None:
        self.asked = dict(observables)
        self.draws = draws
        self.remarks = remarks or Remarks()
        self.arrays = {}
        self.observables: dict[str, Observable] = {}
        for name, each in observables.items():
            if entries := entries_of(name, each, draws):
                self.arrays[name] = list(entries)
            for taken in entries.keys() & observables.keys():
                raise ValueError(f"the name {taken!r} is that of an entry of {name!r}: call it something else")
            self.observables |= entries or {name: each.fitted_to(draws)}
        self.listed = [name for name in self.observables if name not in self.remarks.unlisted]

        for_repeats, repeats = alarms.of_repeats(draws.series["digest"]) if "digest" in draws.series else (1.0, [])
        for_length, self.length_notes = short_chains.widening(draws.chain, draws.settings.slowest_time)
        self.has_repeats = for_repeats * self.remarks.widening > 1
        self.widening = for_repeats * self.remarks.widening * for_length

        of_all = [*self.remarks.warnings, *alarms.of_weights(draws.log_weights), *repeats]
        self.is_void = alarms.withhold_all(of_all)
        self.causes: dict[str, str] = {}
        self.estimates = {name: self._estimate(name) for name in self.observables}
        self.warnings = tuple(dict.fromkeys(of_all if self.is_void else [*of_all, *self._warnings()]))

    @property
    def names(self) -> list[str]:
        """Those that the user sees, with each array once."""
        return [name for name in self.asked if name not in self.remarks.unlisted]

    def estimate_of(self, name: str) -> Estimate:
        if name in self.arrays:
            return ArrayEstimate([self.estimates[entry] for entry in self.arrays[name]])
        return self.estimates[name]

    def values(self, name: str) -> np.ndarray | None:
        return self.observables[name].values(self.draws)

    def samples(self, name: str) -> np.ndarray:
        return self.observables[name].samples(self.draws)

    def table(self) -> Table:
        notes = []
        if smearing := self.remarks.smearing:
            notes.append(f"the spatial links had {smearing[1]} stout steps of ρ = {smearing[0]:g}")
        fitted = [each for name, each in self.observables.items() if each != self.asked.get(name)]
        if times := ", ".join(str(each.t) for each in fitted if isinstance(each, Potential)):
            notes.append(f"from r = 1 on, the potential is read at t = {times}")
        masses = [each for each in fitted if isinstance(each, PlateauMass) and each.start]
        if starts := ", ".join(f"{each.start} for {each.name}" for each in masses):
            notes.append(f"the plateaus start at t = {starts}")
        notes += [*self.remarks.notes, *self.length_notes]
        listed = {name: self.estimates[name] for name in self.listed}
        return Table(listed, has_histories(self.draws.chain), notes, self.warnings)

    def _estimate(self, name: str) -> Estimate:
        estimate = self.observables[name].estimate(self.draws)
        if cause := self.observables[name].why_withheld(estimate, self.draws):
            self.causes[name] = cause
        return withheld(estimate.exact) if self.is_void or cause else with_larger_error(estimate, self.widening)

    def _warnings(self) -> Iterator[str]:
        for name in self.listed:
            if name in self.causes:
                yield f"{name} is withheld: {self.causes[name]}."
            elif warning := self.observables[name].warning(name, self.estimates[name], self.draws):
                yield warning
