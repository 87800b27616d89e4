"""Panels of a whole ensemble: its loops, charges, Polyakov loops, potential and weights."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lgmodel.analysis import weights
from lgmodel.analysis.estimators import estimate_from, estimate_of, expansion_of
from lgmodel.analysis.kinds import is_ratio, sides, static_sides
from lgmodel.analysis.measurements import Measurements
from lgmodel.analysis.statistics import Estimate, with_larger_error
from lgmodel.plots import zero_line
from lgmodel.plots.draws import bin_edges

Panel = Callable[[Axes, Measurements], None]

_POINTS_DRAWN, _MOST_LABELS = 3000, 8


def panels(results: Measurements) -> list[Panel]:
    series, has_potential = results._series, bool(_distances(results))
    suited: dict[Panel, bool] = {
        _potential: has_potential,
        _plateaus: has_potential,
        _loops: len(_loops_of(results, ratios=False)) > 1,
        _creutz_ratios: len(_loops_of(results, ratios=True)) > 1,
        _pulls: bool(_compared(results)) and not has_potential,
        _charges: "Q" in series,
        _polyakov: "polyakov" in series,
        _weights: "log_weights" in series,
    }
    return [panel for panel, suits in suited.items() if suits]


def _points(axes: Axes, places: Iterable[float], estimates: Iterable[Estimate], **style: Any) -> None:
    values, errors = np.array([(each.value, each.error) for each in estimates]).T
    errors = np.where(np.isfinite(errors), errors, 0)
    axes.errorbar(list(places), values, errors, fmt="o", markersize=4, capsize=2, **style)


def _beside_exact(axes: Axes, estimates: dict[str, Estimate], places: list[int], labels: tuple[str, str]) -> None:
    _points(axes, places, estimates.values(), label="measured")
    if known := [(x, each.exact) for x, each in zip(places, estimates.values(), strict=True) if each.exact is not None]:
        axes.plot(*np.transpose(known), "_", color="black", markersize=16, label="exact")
        axes.legend(fontsize="small")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.margins(0.12)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _loops_of(results: Measurements, ratios: bool) -> dict[str, int]:
    """Their areas, by name."""
    found = {name: sides(kind) for name in results if is_ratio(kind := results._kind(name)) == ratios}
    return {name: math.prod(lengths) for name, lengths in found.items() if lengths}


def _against_area(axes: Axes, results: Measurements, areas: dict[str, int], label: str) -> None:
    _beside_exact(axes, {name: results[name] for name in areas}, list(areas.values()), ("area", label))
    for name, area in areas.items() if len(areas) <= _MOST_LABELS else ():
        place = {"xy": (area, results[name].value), "xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
        axes.annotate(name, parse_math=False, fontsize="small", **place)  # type: ignore[arg-type]


def _loops(axes: Axes, results: Measurements) -> None:
    """An area law is a straight line, unless noise hides a loop and so rules out the logarithm."""
    areas = _loops_of(results, ratios=False)
    if all(results[name].value > np.nan_to_num(results[name].error, posinf=0) for name in areas):
        axes.set_yscale("log")
    _against_area(axes, results, areas, "Wilson loop")


def _creutz_ratios(axes: Axes, results: Measurements) -> None:
    _against_area(axes, results, _loops_of(results, ratios=True), "Creutz ratio")


def _compared(results: Measurements) -> dict[str, float]:
    return {name: each.pull for name, each in results.items() if each.pull is not None and math.isfinite(each.pull)}


def _pulls(axes: Axes, results: Measurements) -> None:
    pulls = _compared(results)
    for width in 1, 2:
        axes.axhspan(-width, width, color="black", alpha=0.08, linewidth=0)
    zero_line(axes)
    axes.plot(list(pulls.values()), "o")
    axes.set_xticks(range(len(pulls)), list(pulls), parse_math=False, rotation=45, ha="right", rotation_mode="anchor")
    axes.set(ylabel="distance from exact, in σ", xlim=(-0.5, len(pulls) - 0.5))


def _charges(axes: Axes, results: Measurements) -> None:
    series, expansion = results._series, expansion_of(results._settings)
    shown = np.arange(-abs(series["Q"]).max() - 1, abs(series["Q"]).max() + 2)
    if expansion:
        p = expansion.charge_distribution()
        axes.bar(shown, [p.get(q, 0) for q in shown], color="0.8", label="exact")
    hits = (weights.reweighted((series["Q"] == q).astype(float), series.get("log_weights")) for q in shown)
    estimates = (estimate_from(each, None, series, results._chain) for each in hits)
    _points(axes, shown, [with_larger_error(each, results._widening) for each in estimates], label="measured")
    axes.set(xlabel="Q", ylabel="P(Q)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")


def _polyakov(axes: Axes, results: Measurements) -> None:
    """One cloud round zero is confinement, and one for each element of the centre is deconfinement."""
    loops = results._series["polyakov"]
    if results._settings.group == "SU2":
        axes.hist(loops.real, bin_edges(loops.real), color="0.75")
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(xlabel="Polyakov loop, as drawn" if "log_weights" in results._series else "Polyakov loop", yticks=[])
        return
    shown, reach = loops[:: math.ceil(len(loops) / _POINTS_DRAWN)], 1.15 * np.abs(loops).max() or 1
    axes.plot(shown.real, shown.imag, ".", markersize=3 if len(shown) > 100 else 8, alpha=0.6)
    axes.plot(0, 0, "+", color="black")
    axes.set(xlabel="Re Polyakov loop", ylabel="Im", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")


def _weights(axes: Axes, results: Measurements) -> None:
    """Where the weight lies beyond most of the draws, a few of them carry it."""
    log_weights = results._series["log_weights"]
    finite = log_weights[np.isfinite(log_weights)] - weights.log_mean(log_weights)
    axes.hist(finite, bin_edges(finite), weights=np.exp(finite), color="0.75", label="weighted")
    axes.hist(finite, bin_edges(finite), histtype="step", color="C1", label="as drawn")
    axes.set(xlabel="log w/⟨w⟩", yticks=[])
    verdict = "" if weights.are_reliable(log_weights) else ", too low for estimates"
    axes.set_title(f"ESS {weights.effective_share(log_weights):.1%}{verdict}", fontsize="medium")
    axes.legend(fontsize="small")


def _distances(results: Measurements) -> dict[str, tuple[int, int]]:
    """Each value of the potential's distance and time."""
    found = {name: static_sides(kind) for name in results if is_ratio(kind := results._kind(name))}
    return {name: place for name, place in found.items() if place}


def _potential(axes: Axes, results: Measurements) -> None:
    places = _distances(results)
    distances = [r for r, _ in places.values()]
    _beside_exact(axes, {name: results[name] for name in places}, distances, ("r/a", "aV(r)"))


def _plateaus(axes: Axes, results: Measurements) -> None:
    """Points that are mostly noise would hide the others."""
    series, highest = results._series, 0.0
    for k, (name, (r, time)) in enumerate(_distances(results).items()):
        times = [t for t in range(1, results._settings.lattice[-1]) if f"W({r},{t + 1})" in series]
        estimates = {t: estimate_of(f"V({r},{t})", series, results._chain, results._settings) for t in times}
        clear = {
            t: with_larger_error(each, results._widening)
            for t, each in estimates.items()
            if math.isfinite(each.value) and not 0.5 < each.error < math.inf
        }
        if clear:
            _points(axes, np.array(list(clear)) + 0.02 * k, clear.values(), color=f"C{k}", label=f"r = {r}")
            axes.plot([time, times[-1] + 0.5], [results[name].value] * 2, color=f"C{k}", linewidth=0.6)
            highest = max(highest, *clear)
    axes.set(xlabel="t/a", ylabel="ln W(r, t)/W(r, t + 1)", xlim=(0.5, 1.3 * highest + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if highest:
        axes.legend(fontsize="small", loc="center right", reverse=True)
