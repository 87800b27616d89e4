"""The scales and the susceptibility that follow from the histories of a gradient flow."""

import math
from collections.abc import Sequence

import numpy as np

from lgmodel.analysis.observables.base import never_changes
from lgmodel.analysis.observables.flow import Histories, Levels, curve_of, scale_samples, why_withheld
from lgmodel.analysis.observables.freezing import Descent
from lgmodel.analysis.observables.topology import FROZEN
from lgmodel.analysis.results import alarms
from lgmodel.analysis.results.combination import check_same_theory
from lgmodel.analysis.results.tables import Table
from lgmodel.analysis.statistics import short_chains
from lgmodel.analysis.statistics.autocorrelation import has_histories
from lgmodel.analysis.statistics.estimates import Estimate, mean_estimate, with_larger_error, withheld
from lgmodel.analysis.statistics.weights import reweighted
from lgmodel.sampling.settings import Settings


class FlowEvaluation:
    """`estimates` holds those of "t0", "w0" and "chi_top" that the flow reaches."""

    def __init__(
        self, histories: Histories, settings: Settings, levels: Levels, run_warnings: Sequence[str] = ()
    ) -> None:
        self.histories, self.settings, self.levels, self.run_warnings = histories, settings, levels, run_warnings
        samples = scale_samples(histories, levels, math.prod(settings.lattice))
        for_repeats, repeats = alarms.of_repeats(histories.energy[:, 0])
        self._for_length, self._length_notes = short_chains.widening(histories.chain, settings.slowest_time)
        warnings = [*run_warnings, *alarms.of_weights(histories.log_weights), *repeats]
        self.estimates = dict.fromkeys(samples, withheld())
        for name in () if alarms.withhold_all(warnings) else samples:
            if cause := why_withheld(name, samples, histories, settings):
                warnings.append(f"{name} is withheld: {cause}.")
                continue
            estimate = mean_estimate(samples[name], None, histories.chain)
            for_swaps = histories.descent.widening(samples[name], histories.chain) if histories.descent else 1.0
            self.estimates[name] = with_larger_error(estimate, for_repeats * for_swaps * self._for_length)
            if len(histories.chain) > 1 and not np.ptp(samples[name]):
                warnings.append(never_changes(name, FROZEN) if name == "chi_top" else never_changes(name))
        self.warnings = tuple(dict.fromkeys(warnings))

    def table(self) -> Table:
        notes = [
            f"{name} is not reached by t = {self.histories.t[-1]:g}: flow for a longer time"
            if level
            else f"{name} has a usual level only for SU(N) in four dimensions: give {name}_level"
            for name, level in self.levels._asdict().items()
            if name not in self.estimates
        ]
        return Table(self.estimates, has_histories(self.histories.chain), notes + self._length_notes, self.warnings)

    def curves(self) -> dict[str, list[Estimate]]:
        """The two quantities that define the scales, at every flow time."""
        t, energy, _, chain, log_weights, _ = self.histories
        curves = {name: curve_of(name, t, reweighted(energy, log_weights)) for name in Levels._fields}
        return {
            name: [with_larger_error(mean_estimate(curve(x), None, chain), self._for_length) for x in t]
            for name, curve in curves.items()
        }


def pooled(flows: Sequence[FlowEvaluation]) -> FlowEvaluation:
    """Pool flows of the same times. Ensembles of one configuration each count as one chain, in the order given."""
    check_same_theory([flow.settings for flow in flows])
    times, energies, charges, chains, weights, descents = zip(*(flow.histories for flow in flows), strict=True)
    if all(len(each) == 1 for each in chains):
        chain = np.zeros(len(chains), np.int64)
    else:
        spacing = 1 + max(each.max() for each in chains)
        chain = np.concatenate([each + k * spacing for k, each in enumerate(chains)])
    charge, log_weights = (None if each[0] is None else np.concatenate(each) for each in (charges, weights))
    descent = Descent.joined(descents, map(len, chains))
    histories = Histories(times[0], np.concatenate(energies), charge, chain, log_weights, descent)
    warnings = [warning for flow in flows for warning in flow.run_warnings]
    return FlowEvaluation(histories, flows[0].settings, flows[0].levels, warnings)
