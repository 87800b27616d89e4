"""An ensemble's loops and charges, drawn against the exact values, and its gradient flow."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lgmodel.analysis.flow import Flow
from lgmodel.analysis.measurements import Measurements, expansion_of
from lgmodel.analysis.statistics import as_far_as_reliable, mean_estimate
from lgmodel.analysis.weights import reweighted
from lgmodel.io.atomic import replacing

_CHARGES_DRAWN = 200


def check_format(path: Path) -> str:
    name, known = path.suffix.lower()[1:], ("png", "pdf", "svg", "jpg", "jpeg", "eps")
    if name not in known:
        raise ValueError(f"which format is the plot {path} to have? End it in .{', .'.join(known)}")
    return name


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=check_format(path), dpi=130)


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color="black", linewidth=0.8)


def plot(results: Measurements, title: str) -> Figure:
    names = [name for name in results if name not in ("chi_top", "log_z")]
    compared, has_charge = any(results[name].exact is not None for name in names), "Q" in results._series
    figure = Figure((4.5 + 4.5 * has_charge, 4.8), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")
    rows = [["loops"] + ["charges"] * has_charge] * 2 + [["residuals"] + ["charges"] * has_charge] * compared
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    values, errors, exact = (
        np.array([[results[n].value, results[n].error, results[n].exact] for n in names], float).reshape(-1, 3).T
    )
    axes["loops"].errorbar(names, values, errors, fmt="o", capsize=3, label="measured")
    axes["loops"].set_ylabel("value")
    if compared:
        axes["loops"].plot(names, exact, "_", color="black", markersize=24, label="exact")
        axes["residuals"].errorbar(names, values - exact, errors, fmt="o", capsize=3)
        axes["residuals"].set_ylabel("measured − exact")
        axes["residuals"].sharex(axes["loops"])
        zero_line(axes["residuals"])
    axes["loops"].margins(x=0.15)
    axes["loops"].legend()
    if has_charge:
        _plot_charges(axes["charges"], results)
    return figure


def _plot_charges(axes: Axes, results: Measurements) -> None:
    charges, expansion = results._series["Q"], expansion_of(results._settings)
    shown = np.arange(-abs(charges).max() - 1, abs(charges).max() + 2)
    log_weights = results._series.get("log_weights")
    hits = (reweighted((charges == q).astype(float), log_weights) for q in shown)
    shares = [as_far_as_reliable(mean_estimate(each, None, results._chain), log_weights) for each in hits]
    if expansion:
        p = expansion.charge_distribution()
        axes.bar(shown, [p.get(q, 0) for q in shown], color="0.8", label="exact")
    axes.errorbar(shown, [s.value for s in shares], [s.error for s in shares], fmt="o", markersize=4, label="measured")
    axes.set(xlabel="Q", ylabel="P(Q)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def plot_flow(flow: Flow, title: str = "") -> Figure:
    figure, t = Figure((4.5 + 4.5 * (flow.charge is not None), 4.2), layout="constrained"), flow.t.numpy()
    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")
    energy, *others = figure.subplots(1, 1 + (flow.charge is not None), squeeze=False)[0]
    crossings = flow.t0 and flow.t0.value, flow.w0 and flow.w0.value**2
    labels = ("t²⟨E⟩", "t₀"), ("t·d(t²⟨E⟩)/dt", "w₀²")
    for curve, level, time, (label, name) in zip(flow._curves().values(), flow._levels, crossings, labels, strict=True):
        values, errors = np.array([(each.value, each.error) for each in curve]).T
        colour = energy.plot(t, values, label=label)[0].get_color()
        energy.fill_between(t, values - errors, values + errors, color=colour, alpha=0.3, linewidth=0)
        energy.axhline(level, color="0.6", linewidth=0.8)
        if time:
            energy.plot(time, level, "o", color=colour, label=f"{name} = {time:.4g}")
    energy.set_xlabel("t")
    energy.legend()
    if flow.charge is not None:
        others[0].plot(t, flow.charge[:: -(-len(flow.charge) // _CHARGES_DRAWN)].numpy().T, linewidth=0.6)
        others[0].set(xlabel="t", ylabel="Q")
    return figure
