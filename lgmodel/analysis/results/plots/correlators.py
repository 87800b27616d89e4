"""Panels of the observables that are arrays, and of the mesons' effective masses."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lgmodel.analysis.observables.mesons import MesonMass, PcacMass, PlateauMass
from lgmodel.analysis.results.evaluation import Evaluation
from lgmodel.analysis.results.plots import points
from lgmodel.analysis.results.plots.draws import with_error
from lgmodel.analysis.statistics.estimates import with_larger_error


def arrays(axes: Axes, results: Evaluation, names: list[str]) -> None:
    """Draw them on a logarithmic axis, where a correlator is straight, if they are positive and fall far."""
    for name in names:
        entries = [results.estimates[entry] for entry in results.arrays[name]]
        points(axes, range(len(entries)), entries, label=f" {name}")
    values = np.concatenate([results.estimate_of(name).value for name in names])
    if values.max() > 10 * values.min() > 0:
        axes.set_yscale("log")
    axes.set_xlabel("t")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for text in axes.legend(fontsize="small").get_texts():
        text.set_parse_math(False)


def meson_masses(axes: Axes, results: Evaluation) -> None:
    _effective(axes, results, MesonMass, "effective mass")


def quark_mass(axes: Axes, results: Evaluation) -> None:
    _effective(axes, results, PcacMass, "PCAC mass")


def _effective(axes: Axes, results: Evaluation, kind: type[PlateauMass], label: str) -> None:
    """Draw each effective mass against t, with a band on its plateau."""
    masses = {name: each for name, each in results.observables.items() if isinstance(each, kind)}
    for k, (name, mass) in enumerate(masses.items()):
        if results.is_void or not (effective := mass.effective(results.draws)):
            continue
        estimates = [with_larger_error(results.draws.mean(each), results.widening) for each in effective.values()]
        value, error = results.estimates[name].value, results.estimates[name].error
        verdict = f"= {with_error(value, error)}" if math.isfinite(value) else "is withheld"
        points(axes, np.array(list(effective)) + 0.06 * k, estimates, color=f"C{k}", label=f"{name} {verdict}")
        if mass.start is not None:
            span = mass.start - 0.3, max(effective) + 0.3
            axes.fill_between(span, value - error, value + error, color=f"C{k}", alpha=0.3, linewidth=0)
        axes.legend(fontsize="small")
    axes.set(xlabel="t/a", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
