"""The gradient flow's curves and charges."""

import numpy as np
from matplotlib.figure import Figure

from lgmodel.analysis.flow import Flow
from lgmodel.plots import new_figure

_CHARGES_DRAWN = 200


def plot_flow(flow: Flow) -> Figure:
    figure, t = new_figure(4.5 + 4.5 * (flow.charge is not None), 4.2), flow.t.numpy()
    energy, *others = figure.subplots(1, 1 + (flow.charge is not None), squeeze=False)[0]
    crossings = flow.t0.value if flow.t0 else np.nan, flow.w0.value**2 if flow.w0 else np.nan
    labels = ("t²⟨E⟩", "t₀"), ("t·d(t²⟨E⟩)/dt", "w₀²")
    for curve, level, time, (label, name) in zip(flow._curves().values(), flow._levels, crossings, labels, strict=True):
        values, errors = np.array([(each.value, each.error) for each in curve]).T
        colour = energy.plot(t, values, label=label)[0].get_color()
        energy.fill_between(t, values - errors, values + errors, color=colour, alpha=0.3, linewidth=0)
        if level:
            energy.axhline(level, color="0.6", linewidth=0.8)
        if np.isfinite(time):
            energy.plot(time, level, "o", color=colour, label=f"{name} = {time:.4g}")
    energy.set_xlabel("t")
    energy.legend()
    if flow.charge is not None:
        others[0].plot(t, flow.charge[:: -(-len(flow.charge) // _CHARGES_DRAWN)].numpy().T, linewidth=0.6)
        others[0].set(xlabel="t", ylabel="Q")
    return figure
