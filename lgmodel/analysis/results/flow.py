"""`Flow`, as the user sees a `FlowEvaluation`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch

from lgmodel.analysis.results.flow_evaluation import FlowEvaluation, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Flow:
    """What `Ensemble.measure_flow` found. It prints as a table.

    Attributes:
        t: the flow times, `[times]`.
        energy, charge: `energy_density` and `clover_charge`, `[n, times]`. Outside four dimensions the charge is None.
        t0, w0: the scales t₀/a² and w₀/a as estimates, or None without a level, or where the flow ends before it.
        chi_top: ⟨Q²⟩/V at t₀, or None without either.
        warnings: why an estimate is withheld, and the reasons to distrust the others.
    """

    def __init__(self, evaluation: FlowEvaluation) -> None:
        self._evaluation, self.warnings = evaluation, evaluation.warnings
        t, energy, charge, *_ = evaluation.histories
        self.t, self.energy = torch.from_numpy(t), torch.from_numpy(energy)
        self.charge = None if charge is None else torch.from_numpy(charge)
        self.t0, self.w0, self.chi_top = map(evaluation.estimates.get, ("t0", "w0", "chi_top"))

    def __repr__(self) -> str:
        return self._evaluation.table().text()

    def _repr_html_(self) -> str:
        return self._evaluation.table().html()

    def plot(self) -> "Figure":
        """A matplotlib figure of t²⟨E⟩, its slope and each configuration's charge, against the flow time."""
        # matplotlib is slow to import.
        from lgmodel.analysis.results.plots.flow import plot_flow

        return plot_flow(self._evaluation)


def joined(flows: Sequence[Flow]) -> Flow:
    return Flow(pooled([flow._evaluation for flow in flows]))
