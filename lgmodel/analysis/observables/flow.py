"""The energy density and the charge along the gradient flow, and the scales t₀ and w₀ that follow from them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Group, flow_steps
from lgmodel.analysis.observables import freezing
from lgmodel.analysis.statistics.weights import reweighted
from lgmodel.sampling.settings import Settings

# Between the flow's steps, a curve is the polynomial through this many of them.
_STENCIL = 5


class Levels(NamedTuple):
    """The values that define the scales, or None where the theory has no usual one and the user has given none."""

    t0: float | None  # of t²⟨E⟩
    w0: float | None  # of t·d(t²⟨E⟩)/dt


def usual_level(group: Group, dims: int) -> float | None:
    """The usual value of t²⟨E⟩ at t₀. It is 0.3 for SU(3), and keeps the 't Hooft coupling fixed as N changes."""
    size = group.size
    return 0.3 * (3 * (size**2 - 1)) / (8 * size) if dims == 4 and group.is_special else None


class Histories(NamedTuple):
    t: np.ndarray
    energy: np.ndarray
    charge: np.ndarray | None
    chain: np.ndarray
    log_weights: np.ndarray | None = None
    descent: freezing.Descent | None = None


def flow_times(time: float, step: float) -> np.ndarray:
    """The times from 0 to `time`, in equal steps of at most `step`."""
    return np.linspace(0, time, 1 + flow_steps(time, step))


@torch.no_grad()
def follow(
    batches: Iterable[Tensor], group: Group, t: np.ndarray, advance: Callable[[int], object]
) -> list[np.ndarray]:
    """Flow the links, and return the energy density and, in four dimensions, the charge: each `[n, times]`."""
    rows, step = [], float(t[min(1, len(t) - 1)])
    for links in batches:
        ops = [lgkernels.energy_density]
        if links.shape[-3] == 4:
            ops.append(lgkernels.clover_charge)
        history = []
        for k in range(len(t)):
            links = lgkernels.gradient_flow(links, step, group.name, step=step) if k else links
            history.append(torch.stack([op(links, group.name) for op in ops], 1))
            advance(len(links))
        rows += torch.stack(history, 2).tolist()
    return list(np.array(rows).swapaxes(0, 1).copy())


def scale_samples(histories: Histories, levels: Levels, volume: int) -> dict[str, np.ndarray]:
    """For each estimate that the flow reaches, numbers whose mean and its error are the estimate's."""
    t, energy, charge, _, log_weights, _ = histories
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
    """Interpolate each row of `values`, or its derivative of this order, to the time x."""
    first = max(0, min(int(np.searchsorted(t, x)) - _STENCIL // 2 - 1, len(t) - _STENCIL))
    near = slice(first, first + _STENCIL)
    inverse = np.linalg.inv(np.vander(t[near] - x, increasing=True))
    return values[:, near] @ (math.factorial(order) * inverse[order : order + 1].sum(0))


def curve_of(name: str, t: np.ndarray, energy: np.ndarray) -> Callable[..., np.ndarray]:
    """Each configuration's t²E for "t0" and its t·d/dt for "w0", or their derivative, at any time."""
    values = t**2 * energy

    def scaled_slope(x: float, order: int = 0) -> np.ndarray:
        return x * _between(t, values, x, order + 1) + order * _between(t, values, x, 1)

    return scaled_slope if name == "w0" else lambda x, order=0: _between(t, values, x, order)


def _crossing(name: str, t: np.ndarray, energy: np.ndarray, level: float | None) -> np.ndarray | None:
    """The time at which the mean curve first reaches `level`, linearised in each configuration."""
    mean = curve_of(name, t, energy.mean(0, keepdims=True))
    if level is None or (k := next((k for k in range(1, len(t)) if mean(t[k]).item() >= level), None)) is None:
        return None
    low, high = t[k - 1], t[k]
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if mean(middle).item() < level else (low, middle)
    values = curve_of(name, t, energy)(high)
    return high - (values - values.mean()) / mean(high, 1).item()


def why_withheld(name: str, samples: dict[str, np.ndarray], histories: Histories, settings: Settings) -> str | None:
    """The reason why the data cannot support this scale or susceptibility, or None if they can."""
    lattice = settings.lattice
    time = samples["w0"].mean() ** 2 if name == "w0" else samples["t0"].mean()
    if (radius := math.sqrt(2 * len(lattice) * time)) > min(lattice) / 2:
        return (
            f"the flow then smooths over {radius:.1f} sites, more than half the lattice, so the volume would set it. "
            "Use a larger lattice, or a lower level"
        )
    # The clover charge of U(1) is no whole number, and has no sectors.
    if name != "chi_top" or histories.charge is None or settings.group.size == 1 or len(histories.chain) == 1:
        return None
    return freezing.in_four_dimensions(
        _between(histories.t, histories.charge, time).round(), histories.chain, settings, time, histories.descent
    )
