"""The energy density and the charge along the gradient flow, and the scales t₀ and w₀."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import flow_steps, group_named
from lgmodel.analysis import alarms, freezing, short_chains, tables
from lgmodel.analysis.autocorrelation import has_histories
from lgmodel.analysis.combination import check_same_theory
from lgmodel.analysis.statistics import Estimate, mean_estimate, with_larger_error, withheld
from lgmodel.analysis.weights import reweighted
from lgmodel.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Between the steps, curves are polynomials through so many of them.
_STENCIL = 5


class Levels(NamedTuple):
    """The values that define the scales, or None where the theory has no usual one and the user has given none."""

    t0: float | None  # of t²⟨E⟩
    w0: float | None  # of t·d(t²⟨E⟩)/dt


def usual_level(group: str, dims: int) -> float | None:
    """It is 0.3 for SU(3), and keeps the 't Hooft coupling fixed as N changes."""
    size = group_named(group).size
    return 0.3 * (3 * (size**2 - 1)) / (8 * size) if dims == 4 and group_named(group).is_special else None


class Histories(NamedTuple):
    t: np.ndarray
    energy: np.ndarray
    charge: np.ndarray | None
    chain: np.ndarray
    log_weights: np.ndarray | None = None


class Flow:
    """What `Ensemble.measure_flow` found. It prints as a table.

    Attributes:
        t: the flow times, `[times]`.
        energy, charge: `energy_density` and `clover_charge`, `[n, times]`. Outside four dimensions the charge is None.
        t0, w0: the scales t₀/a² and w₀/a as estimates, or None without a level, or where the flow ends before it.
        chi_top: ⟨Q²⟩/V at t₀, or None without either.
        warnings: why an estimate is withheld, and the reasons to distrust the others.
    """

    def __init__(self, histories: Histories, settings: Settings, levels: Levels, doubts: Sequence[str] = ()) -> None:
        self._histories, self._settings, self._levels, self._doubts = histories, settings, levels, doubts
        t, energy, charge, chain, log_weights = histories
        self.t, self.energy = torch.from_numpy(t), torch.from_numpy(energy)
        self.charge = None if charge is None else torch.from_numpy(charge)
        samples = _samples(histories, levels, math.prod(settings.lattice))
        widening, repeats = alarms.of_repeats(energy[:, 0])
        widening *= short_chains.widening(chain, settings.slowest_time)[0]
        found = [*doubts, *alarms.of_weights(log_weights), *repeats]
        self._estimates = dict.fromkeys(samples, withheld())
        for name in () if any(alarms.WITHHELD in warning for warning in found) else samples:
            if cause := _why_withheld(name, samples, histories, settings):
                found.append(f"{name} is withheld: {cause}.")
            else:
                self._estimates[name] = with_larger_error(mean_estimate(samples[name], None, chain), widening)
                found += alarms.of_estimate(name, name, self._estimates[name], samples[name], settings)
        self.t0, self.w0, self.chi_top = map(self._estimates.get, ("t0", "w0", "chi_top"))
        self.warnings = tuple(dict.fromkeys(found))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self) -> "Figure":
        """t²⟨E⟩ with its error and its slope, and each configuration's charge, against the flow time."""
        # matplotlib is slow to import.
        from lgmodel.plots.flow import plot_flow

        return plot_flow(self)

    def _table(self) -> tables.Table:
        notes = [
            f"{name} is not reached by t = {self.t[-1]:g}: flow for a longer time"
            if level
            else f"{name} has a usual level only for SU(N) in four dimensions: give {name}_level"
            for name, level in self._levels._asdict().items()
            if name not in self._estimates
        ]
        notes += short_chains.widening(self._histories.chain, self._settings.slowest_time)[1]
        return tables.Table(self._estimates, has_histories(self._histories.chain), notes, self.warnings)

    def _curves(self) -> dict[str, list[Estimate]]:
        """At every time, the two quantities that define the scales."""
        t, energy = self._histories.t, reweighted(self._histories.energy, self._histories.log_weights)
        curves = {name: _curve(name, t, energy) for name in Levels._fields}
        chain = self._histories.chain
        widening, _ = short_chains.widening(chain, self._settings.slowest_time)
        return {
            name: [with_larger_error(mean_estimate(curve(x), None, chain), widening) for x in t]
            for name, curve in curves.items()
        }


def flow_times(time: float, step: float) -> np.ndarray:
    """Equal steps of at most `step`."""
    return np.linspace(0, time, 1 + flow_steps(time, step))


@torch.no_grad()
def follow(batches: Iterable[Tensor], group: str, t: np.ndarray, advance: Callable[[int], object]) -> list[np.ndarray]:
    """The energy density and, in four dimensions, the charge: each `[n, times]`."""
    rows, step = [], float(t[min(1, len(t) - 1)])
    for links in batches:
        ops, history = [lgkernels.energy_density, lgkernels.clover_charge][: 1 + (links.shape[-3] == 4)], []
        for k in range(len(t)):
            links = lgkernels.gradient_flow(links, step, group, step=step) if k else links
            history.append(torch.stack([op(links, group) for op in ops], 1))
            advance(len(links))
        rows += torch.stack(history, 2).tolist()
    return list(np.array(rows).swapaxes(0, 1).copy())


def joined(flows: Sequence[Flow]) -> Flow:
    """Of the same times. Ensembles of one configuration each count as one chain, in the order given."""
    check_same_theory([flow._settings for flow in flows])
    first, (times, energies, charges, chains, weights) = (
        flows[0],
        zip(*(flow._histories for flow in flows), strict=True),
    )
    spacing = 0 if all(len(each) == 1 for each in chains) else 1 + max(each.max() for each in chains)
    chain = np.concatenate([(each + k * spacing) * bool(spacing) for k, each in enumerate(chains)])
    charge, log_weights = (None if each[0] is None else np.concatenate(each) for each in (charges, weights))
    histories = Histories(times[0], np.concatenate(energies), charge, chain, log_weights)
    return Flow(histories, first._settings, first._levels, [doubt for flow in flows for doubt in flow._doubts])


def _samples(histories: Histories, levels: Levels, volume: int) -> dict[str, np.ndarray]:
    """For each estimate that the flow reaches, numbers whose mean and its error are the estimate's."""
    t, energy, charge, _, log_weights = histories
    found, energy = {}, reweighted(energy, log_weights)
    if (t0 := _crossing("t0", t, energy, levels.t0)) is not None:
        found["t0"] = t0
    if (square := _crossing("w0", t, energy, levels.w0)) is not None:
        found["w0"] = (square + square.mean()) / (2 * math.sqrt(square.mean()))
    if t0 is not None and charge is not None:
        squares, slopes = (_between(t, reweighted(charge**2, log_weights), t0.mean(), order) for order in (0, 1))
        found["chi_top"] = (squares + slopes.mean() * (t0 - t0.mean())) / volume
    return found


def _between(t: np.ndarray, values: np.ndarray, x: float, order: int = 0) -> np.ndarray:
    """Each row's value at x, or a derivative."""
    first = max(0, min(int(np.searchsorted(t, x)) - _STENCIL // 2 - 1, len(t) - _STENCIL))
    near = slice(first, first + _STENCIL)
    inverse = np.linalg.inv(np.vander(t[near] - x, increasing=True))
    return values[:, near] @ (math.factorial(order) * inverse[order : order + 1].sum(0))


def _curve(name: str, t: np.ndarray, energy: np.ndarray) -> Callable[..., np.ndarray]:
    """Each configuration's t²E for "t0" and its t·d/dt for "w0", or their derivative, at any time."""
    values = t**2 * energy

    def scaled_slope(x: float, order: int = 0) -> np.ndarray:
        return x * _between(t, values, x, order + 1) + order * _between(t, values, x, 1)

    return scaled_slope if name == "w0" else lambda x, order=0: _between(t, values, x, order)


def _crossing(name: str, t: np.ndarray, energy: np.ndarray, level: float | None) -> np.ndarray | None:
    """The time at which the mean curve first reaches `level`, linearised in each configuration."""
    mean = _curve(name, t, energy.mean(0, keepdims=True))
    if level is None or (k := next((k for k in range(1, len(t)) if mean(t[k]).item() >= level), None)) is None:
        return None
    low, high = t[k - 1], t[k]
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if mean(middle).item() < level else (low, middle)
    values = _curve(name, t, energy)(high)
    return high - (values - values.mean()) / mean(high, 1).item()


def _why_withheld(name: str, samples: dict[str, np.ndarray], histories: Histories, settings: Settings) -> str | None:
    lattice, time = settings.lattice, samples["w0"].mean() ** 2 if name == "w0" else samples["t0"].mean()
    if (radius := math.sqrt(2 * len(lattice) * time)) > min(lattice) / 2:
        return (
            f"the flow then smooths over {radius:.1f} sites, more than half the lattice, so the volume would set it. "
            "Use a larger lattice, or a lower level"
        )
    # The clover charge of U(1) is no whole number, and has no sectors.
    if name != "chi_top" or histories.charge is None or settings.group == "U1" or len(histories.chain) == 1:
        return None
    return freezing.in_four_dimensions(
        _between(histories.t, histories.charge, time).round(), histories.chain, settings, time
    )
