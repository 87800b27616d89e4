"""Panels of one observable's draws."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lgmodel.analysis.observables.topology import TopologicalSusceptibility
from lgmodel.analysis.results.evaluation import Evaluation
from lgmodel.analysis.results.plots import zero_line
from lgmodel.analysis.statistics import weights
from lgmodel.analysis.statistics.autocorrelation import by_chain, lagged_sums

_CHAINS_DRAWN, _MOST_BINS = 4, 40
_FEWEST_LAGS, _LAGS_PER_TIME = 12, 8


def history(axes: Axes, results: Evaluation, name: str) -> None:
    label, values = _shown(results, name)
    chains = by_chain(values, results.draws.chain)
    for chain in sorted(chains, key=len, reverse=True)[:_CHAINS_DRAWN]:
        axes.plot(chain, linewidth=0.6, alpha=0.8)
    axes.set_xlabel(f"draw, in {_CHAINS_DRAWN} of {len(chains):,} chains" if len(chains) > _CHAINS_DRAWN else "draw")
    axes.set_ylabel(label, parse_math=False)


def distribution(axes: Axes, results: Evaluation, name: str) -> None:
    label, values = _shown(results, name)
    estimate = results.estimates[name]
    axes.set_title(f"{name} = {with_error(estimate.value, estimate.error)}", parse_math=False, fontsize="medium")
    if not math.isfinite(estimate.value):
        return
    log_weights = results.draws.log_weights
    edges = bin_edges(values)
    if log_weights is None:
        axes.hist(values, edges, color="0.75")
    else:
        axes.hist(values, edges, weights=weights.relative(log_weights), color="0.75", label="weighted")
        axes.hist(values, edges, histtype="step", color="C1", label="as drawn")
        axes.legend(fontsize="small")
    if not isinstance(results.observables[name], TopologicalSusceptibility):
        axes.axvline(estimate.value, color="C0")
    axes.set_xlabel(label, parse_math=False)
    axes.set_yticks([])
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=values.dtype.kind == "i"))


def autocorrelation(axes: Axes, results: Evaluation, name: str) -> None:
    samples = results.samples(name)
    time = results.estimates[name].tau_int
    sums = lagged_sums(by_chain(samples - samples.mean(), results.draws.chain))
    if math.isfinite(time):
        shown = sums[: 1 + max(_FEWEST_LAGS, math.ceil(_LAGS_PER_TIME * time))]
        axes.plot(shown / sums[0], marker="." if len(shown) < 50 else None)
    zero_line(axes)
    axes.set(xlabel="lag, in draws", ylabel="autocorrelation")
    axes.set_title(f"τ_int = {time:.3g}" if math.isfinite(time) else "τ_int is unknown", fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def bin_edges(values: np.ndarray) -> list[float]:
    low, high = values.min(), values.max()
    if high - low <= 1e-12 * abs(high):
        return (high + np.array([-0.5, 0.5]) * max(1, abs(high) / 100)).tolist()
    if high - low < _MOST_BINS and (values == values.round()).all():
        return np.arange(low - 0.5, high + 1).tolist()
    return np.linspace(low, high, 1 + min(_MOST_BINS, math.isqrt(len(values)))).tolist()


def with_error(value: float, error: float) -> str:
    """Format a value to two digits of its error."""
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.6g}"
    digits = 2 + math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return " ± ".join(f"{x:#.{n}g}".rstrip(".") for x, n in ((value, digits), (error, 2)))


def _shown(results: Evaluation, name: str) -> tuple[str, np.ndarray]:
    """The label and the values to draw: Q in place of Q², and the linearisation of a function of means."""
    if isinstance(results.observables[name], TopologicalSusceptibility):
        return "Q", results.draws.series["Q"]
    values = results.values(name)
    return (f"{name}, linearised", results.samples(name)) if values is None else (name, values)
