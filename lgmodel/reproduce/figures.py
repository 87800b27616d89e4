"""The paper's Figures 2 to 5."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lgmodel.analysis.exact.values import exact
from lgmodel.analysis.results.plots import zero_line
from lgmodel.reproduce import paper
from lgmodel.reproduce.study import FREEZING_BETA, TRAINING_BETA, TRAINING_EXTENT, Study

_CHI = r"$\chi_\mathrm{top}$"
_LATTICE = TRAINING_EXTENT, TRAINING_EXTENT
_OURS: dict[str, Any] = {"fmt": "o", "markersize": 4, "capsize": 2}
_PAPER: dict[str, Any] = {"fmt": "s", "markersize": 5, "capsize": 2, "markerfacecolor": "none"}


def _with_residuals(label: str) -> tuple[Figure, Any]:
    figure = Figure((10, 5.2), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, height_ratios=(2, 1)).T
    for _, lower in axes:
        lower.set(xlabel=label, ylabel="measured − exact")
        zero_line(lower)
    return figure, axes


def forward_and_backward(study: Study) -> Figure:
    series = study.reverse_process()
    figure, axes = _with_residuals("diffusion time t")
    samples = {"W1x1": series["W1x1"], "chi_top": series["Q"] ** 2 / TRAINING_EXTENT**2}
    times = series["t"]
    smooth = np.concatenate(([0], np.geomspace(1e-3, 1, 100)))

    def analytic(name: str, at: np.ndarray) -> np.ndarray:
        return np.array([exact(group="U2", beta=TRAINING_BETA, lattice=_LATTICE, t=t)[name] for t in at])

    for (name, values), label, (upper, lower) in zip(samples.items(), ("plaquette", _CHI), axes, strict=True):
        mean = values.mean(1)
        error = values.std(1, ddof=1) / np.sqrt(values.shape[1])
        upper.plot(smooth, analytic(name, smooth), color="black", linewidth=1, label="forward, analytic")
        upper.errorbar(times, mean, error, label="backward, reverse SDE", **_OURS)
        lower.errorbar(times, mean - analytic(name, times), error, **_OURS)
        upper.set_ylabel(label)
        lower.set_xscale("symlog", linthresh=1e-3, linscale=0.4)
        lower.set_xlim(-2e-4, 1.3)
    axes[0][0].legend()
    return figure


def against_beta(study: Study) -> Figure:
    betas = np.array(study.scope.betas)
    figure, axes = _with_residuals("β")
    ours = [study.measurements("U2", beta, TRAINING_EXTENT) for beta in study.scope.betas]
    smooth = np.linspace(betas.min(), betas.max(), 60)
    curves = [exact(group="U2", beta=beta, lattice=_LATTICE) for beta in smooth]
    for number, name in enumerate(ours[0]):
        upper, lower = axes[int(name == "chi_top")]
        color = f"C{number}"
        # Side by side, so that error bars do not hide each other.
        shift = 0 if name == "chi_top" else 0.16 * (number - 1.5)
        value, error, known = np.array([[m[name].value, m[name].error, m[name].exact] for m in ours]).T
        upper.plot(smooth, [curve[name] for curve in curves], color=color, linewidth=1)
        upper.errorbar(betas, value, error, color=color, label="ours" if name == "chi_top" else name[1:], **_OURS)
        lower.errorbar(betas + shift, value - known, error, color=color, **_OURS)
        if name in paper.NAMES["U2"]:
            at = np.array(paper.BETAS)
            value, error = np.array([paper.RESULTS["U2", beta, TRAINING_EXTENT][name] for beta in paper.BETAS]).T
            known = np.array([exact(group="U2", beta=beta, lattice=_LATTICE)[name] for beta in paper.BETAS])
            label = "paper" if name in ("W4x4", "chi_top") else None
            upper.errorbar(at, value, error, color=color, label=label, **_PAPER | {"markersize": 8})
            lower.errorbar(at + shift + 0.5, value - known, error, color=color, **_PAPER)
    for (upper, lower), label in zip(axes, ("Wilson loop", _CHI), strict=True):
        upper.set_ylabel(label)
        upper.legend(title="lines: exact", ncols=5, fontsize="small", columnspacing=0.8, loc="upper center")
        lower.set_xticks(betas)
    axes[0][0].set_ylim(-0.05, 1.15)
    axes[1][0].set_yscale("log")
    return figure


def acceptance(study: Study) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for extent, _ in study.scope.configurations:
        rates = np.array([study.acceptance(beta, extent) for beta in study.scope.betas])
        for each, rate in zip(axes, rates.T, strict=True):
            each.plot(study.scope.betas, rate, "o-", markersize=4, label=f"L = {extent}")
    for each, title in zip(
        axes, ("the paper's ε = 0.005, network as drift", "our ε, Wilson force as drift"), strict=True
    ):
        each.set(title=title, xlabel="β", xticks=study.scope.betas, ylim=(0, 1))
    axes[0].set_ylabel("Metropolis acceptance")
    axes[1].legend()
    return figure


def charge_histories(study: Study) -> Figure:
    figure = Figure((10, 6.5), layout="constrained")
    titles = {
        "maala": f"MAALA with the paper's schedule, β = {FREEZING_BETA}",
        "langevin": "Langevin with the same steps",
        "ours": "MAALA with our default schedule, which has winding sweeps",
    }
    for axes, (method, title) in zip(figure.subplots(3, 1, sharey=True), titles.items(), strict=True):
        history = study.charge_history(method)
        axes.step(history["step"], history["Q"], where="post", linewidth=1)
        axes.set(title=title, ylabel="Q", xlabel="Langevin step", xlim=(0, history["step"][-1]))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if method == "maala":
            marks = np.array([0.1, 0.01, 0.001])
            top = axes.secondary_xaxis("top")
            top.set_xticks(np.interp(-marks, -history["t"], history["step"]), [f"t = {t:g}" for t in marks])
    return figure
