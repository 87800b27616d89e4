"""The gradient flow's curves and charges."""

import math

import numpy as np
from matplotlib.figure import Figure

from lgmodel.analysis.results.flow_evaluation import FlowEvaluation
from lgmodel.analysis.results.plots import new_figure

_CHARGES_DRAWN = 200


def plot_flow(flow: FlowEvaluation) -> Figure:
    t, charge = flow.histories.t, flow.histories.charge
    panels = 1 if charge is None else 2
    figure = new_figure(4.5 * panels, 4.2)
    energy, *others = figure.subplots(1, panels, squeeze=False)[0]
    t0, w0 = map(flow.estimates.get, ("t0", "w0"))
    crossings = t0.value if t0 else np.nan, w0.value**2 if w0 else np.nan
    labels = ("t²⟨E⟩", "t₀"), ("t·d(t²⟨E⟩)/dt", "w₀²")
    for curve, level, time, (label, name) in zip(flow.curves().values(), flow.levels, crossings, labels, strict=True):
        values, errors = np.array([(each.value, each.error) for each in curve]).T
        colour = energy.plot(t, values, label=label)[0].get_color()
        energy.fill_between(t, values - errors, values + errors, color=colour, alpha=0.3, linewidth=0)
        if level:
            energy.axhline(level, color="0.6", linewidth=0.8)
        if np.isfinite(time):
            energy.plot(time, level, "o", color=colour, label=f"{name} = {time:.4g}")
    energy.set_xlabel("t")
    energy.legend()
    if charge is not None:
        others[0].plot(t, charge[:: math.ceil(len(charge) / _CHARGES_DRAWN)].T, linewidth=0.6)
        others[0].set(xlabel="t", ylabel="Q")
    return figure
