"""Panels of a whole ensemble: its loops, charges, Polyakov loops, potential and weights."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lgmodel.analysis.observables.loops import CreutzRatio, Rectangular, WilsonLoop
from lgmodel.analysis.observables.mesons import MesonMass, PcacMass
from lgmodel.analysis.observables.potential import Potential, SmearedLoop
from lgmodel.analysis.results.evaluation import Evaluation
from lgmodel.analysis.results.plots import correlators, points, zero_line
from lgmodel.analysis.results.plots.draws import bin_edges
from lgmodel.analysis.statistics import weights
from lgmodel.analysis.statistics.estimates import Estimate, with_larger_error

Panel = Callable[[Axes, Evaluation], None]

_POINTS_DRAWN, _MOST_LABELS = 3000, 8


def panels(results: Evaluation) -> list[Panel]:
    series = results.draws.series
    kinds = set(map(type, results.observables.values()))
    has_potential = bool(_distances(results))
    suited: dict[Panel, bool] = {
        partial(correlators.arrays, names=list(results.arrays)): bool(results.arrays),
        correlators.meson_masses: MesonMass in kinds,
        correlators.quark_mass: PcacMass in kinds,
        _potential: has_potential,
        _plateaus: has_potential,
        _loops: len(_areas(results, WilsonLoop)) > 1,
        _creutz_ratios: len(_areas(results, CreutzRatio)) > 1,
        _pulls: bool(_compared(results)) and not has_potential,
        _charges: "Q" in series,
        _polyakov: "polyakov" in series,
        _weights: "log_weights" in series,
    }
    return [panel for panel, suits in suited.items() if suits]


def _beside_exact(axes: Axes, estimates: dict[str, Estimate], places: list[int], labels: tuple[str, str]) -> None:
    points(axes, places, estimates.values(), label="measured")
    if known := [(x, each.exact) for x, each in zip(places, estimates.values(), strict=True) if each.exact is not None]:
        axes.plot(*np.transpose(known), "_", color="black", markersize=16, label="exact")
        axes.legend(fontsize="small")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.margins(0.12)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _areas(results: Evaluation, kind: type[Rectangular]) -> dict[str, int]:
    """The area of each listed observable of this kind, by its name."""
    return {name: each.a * each.b for name in results.listed if isinstance(each := results.observables[name], kind)}


def _against_area(axes: Axes, results: Evaluation, areas: dict[str, int], label: str) -> None:
    _beside_exact(axes, {name: results.estimates[name] for name in areas}, list(areas.values()), ("area", label))
    for name, area in areas.items() if len(areas) <= _MOST_LABELS else ():
        place = {
            "xy": (area, results.estimates[name].value),
            "xytext": (0, 6),
            "textcoords": "offset points",
            "ha": "center",
        }
        axes.annotate(name, parse_math=False, fontsize="small", **place)  # type: ignore[arg-type]


def _loops(axes: Axes, results: Evaluation) -> None:
    """Draw the loops on a logarithmic axis, where an area law is straight, unless noise hides one of them."""
    areas = _areas(results, WilsonLoop)
    if all(results.estimates[name].value > np.nan_to_num(results.estimates[name].error, posinf=0) for name in areas):
        axes.set_yscale("log")
    _against_area(axes, results, areas, "Wilson loop")


def _creutz_ratios(axes: Axes, results: Evaluation) -> None:
    _against_area(axes, results, _areas(results, CreutzRatio), "Creutz ratio")


def _compared(results: Evaluation) -> dict[str, float]:
    """The pulls that are known, by name."""
    pulls = {name: results.estimates[name].pull for name in results.listed}
    return {name: pull for name, pull in pulls.items() if pull is not None and math.isfinite(pull)}


def _pulls(axes: Axes, results: Evaluation) -> None:
    pulls = _compared(results)
    for width in 1, 2:
        axes.axhspan(-width, width, color="black", alpha=0.08, linewidth=0)
    zero_line(axes)
    axes.plot(list(pulls.values()), "o")
    axes.set_xticks(range(len(pulls)), list(pulls), parse_math=False, rotation=45, ha="right", rotation_mode="anchor")
    axes.set(ylabel="distance from exact, in σ", xlim=(-0.5, len(pulls) - 0.5))


def _charges(axes: Axes, results: Evaluation) -> None:
    series, expansion = results.draws.series, results.draws.expansion
    shown = np.arange(-abs(series["Q"]).max() - 1, abs(series["Q"]).max() + 2)
    if expansion:
        p = expansion.charge_distribution()
        axes.bar(shown, [p.get(q, 0) for q in shown], color="0.8", label="exact")
    hits = (results.draws.reweighted((series["Q"] == q).astype(float)) for q in shown)
    estimates = (results.draws.mean(each) for each in hits)
    points(axes, shown, [with_larger_error(each, results.widening) for each in estimates], label="measured")
    axes.set(xlabel="Q", ylabel="P(Q)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")


def _polyakov(axes: Axes, results: Evaluation) -> None:
    """Draw the Polyakov loops. One cloud round zero is confinement, and one per centre element is deconfinement."""
    loops = results.draws.series["polyakov"]
    if results.draws.settings.group.name == "SU2":
        axes.hist(loops.real, bin_edges(loops.real), color="0.75")
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(
            xlabel="Polyakov loop, as drawn" if "log_weights" in results.draws.series else "Polyakov loop", yticks=[]
        )
        return
    shown = loops[:: math.ceil(len(loops) / _POINTS_DRAWN)]
    reach = 1.15 * np.abs(loops).max() or 1
    axes.plot(shown.real, shown.imag, ".", markersize=3 if len(shown) > 100 else 8, alpha=0.6)
    axes.plot(0, 0, "+", color="black")
    axes.set(xlabel="Re Polyakov loop", ylabel="Im", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")


def _weights(axes: Axes, results: Evaluation) -> None:
    """Draw the weights' distribution. If the weighted one lies beyond the plain one, a few draws dominate."""
    log_weights = results.draws.series["log_weights"]
    finite = log_weights[np.isfinite(log_weights)] - weights.log_mean(log_weights)
    axes.hist(finite, bin_edges(finite), weights=np.exp(finite), color="0.75", label="weighted")
    axes.hist(finite, bin_edges(finite), histtype="step", color="C1", label="as drawn")
    axes.set(xlabel="log w/⟨w⟩", yticks=[])
    verdict = "" if weights.are_reliable(log_weights) else ", too low for estimates"
    axes.set_title(f"ESS {weights.effective_share(log_weights):.1%}{verdict}", fontsize="medium")
    axes.legend(fontsize="small")


def _distances(results: Evaluation) -> dict[str, tuple[int, int]]:
    """The distance and the time of each value of the potential, by its name."""
    return {name: (v.r, v.t or 0) for name, v in results.observables.items() if isinstance(v, Potential)}


def _potential(axes: Axes, results: Evaluation) -> None:
    places = _distances(results)
    distances = [r for r, _ in places.values()]
    _beside_exact(axes, {name: results.estimates[name] for name in places}, distances, ("r/a", "aV(r)"))


def _plateaus(axes: Axes, results: Evaluation) -> None:
    """Draw the effective potential against t, without the points that are mostly noise."""
    series, highest = results.draws.series, 0.0
    for k, (name, (r, time)) in enumerate(_distances(results).items()):
        times = [t for t in range(1, results.draws.settings.lattice[-1]) if SmearedLoop(r, t + 1).name in series]
        estimates = {t: Potential(r, t).estimate(results.draws) for t in times}
        clear = {
            t: with_larger_error(each, results.widening)
            for t, each in estimates.items()
            if math.isfinite(each.value) and not 0.5 < each.error < math.inf
        }
        if clear:
            points(axes, np.array(list(clear)) + 0.02 * k, clear.values(), color=f"C{k}", label=f"r = {r}")
            axes.plot([time, times[-1] + 0.5], [results.estimates[name].value] * 2, color=f"C{k}", linewidth=0.6)
            highest = max(highest, *clear)
    axes.set(xlabel="t/a", ylabel="ln W(r, t)/W(r, t + 1)", xlim=(0.5, 1.3 * highest + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if highest:
        axes.legend(fontsize="small", loc="center right", reverse=True)
