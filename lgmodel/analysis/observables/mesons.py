"""Meson correlators, and the masses that are read on their plateaus. `propagators` measures their series."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.statistics.autocorrelation import error_of_mean
from lgmodel.analysis.statistics.estimates import Estimate

# A correlator is divided by only if its mean lies this many errors above zero.
_CLEAR_OF_ZERO = 3
# In errors of the difference: how far the time before a plateau may lie from it, and how far any time on it.
_AGREEMENT, _FLATNESS = 2.0, 3.5
_BISECTIONS = 60


class Quarks(NamedTuple):
    kappa: float
    csw: float


@dataclass(frozen=True)
class _OfQuarks(Observable):
    channel: str
    quarks: Quarks

    def measures(self) -> dict[str, Measure]:
        return {}


class Correlator(_OfQuarks):
    @property
    def name(self) -> str:
        return self.channel


@dataclass(frozen=True)
class PlateauMass(_OfQuarks):
    """The weighted mean of an effective mass, from the time `start` on. The data choose that."""

    start: int | None = None
    why_no_plateau: str | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return f"m_{self.channel}"

    @abstractmethod
    def effective(self, draws: Draws) -> dict[int, np.ndarray]:
        """The linearised samples of the effective mass at each time, until it is lost in noise."""

    def values(self, draws: Draws) -> None:
        return None

    def samples(self, draws: Draws) -> np.ndarray:
        """Excited states may be left to about the size of the step onto the plateau, so the error includes that."""
        if self.start is None:
            return np.full(len(draws.chain), math.nan)
        effective = self.effective(draws)
        mean = _weighted_mean([each for t, each in effective.items() if t >= self.start], draws)
        step = effective[self.start - 1] - mean
        beyond_noise = max(0, step.mean() ** 2 - error_of_mean(step, draws.chain) ** 2)
        return mean.mean() + (mean - mean.mean()) * math.sqrt(1 + beyond_noise / error_of_mean(mean, draws.chain) ** 2)

    def fitted_to(self, draws: Draws) -> Self:
        """The plateau starts after the first time that agrees with the mean of all later ones."""
        if len(draws.chain) == 1:
            return replace(
                self, why_no_plateau="one configuration has no errors by which to find a plateau. Measure more"
            )
        effective = self.effective(draws)
        for start in list(effective)[1:]:
            later = [each for t, each in effective.items() if t >= start]
            mean = _weighted_mean(later, draws)
            # At the last time there is no later one to try, so it is allowed more.
            limits = [_FLATNESS] if len(later) == 1 else [_AGREEMENT, *[_FLATNESS] * len(later)]
            if all(_pull(effective[t] - mean, draws) <= limit for t, limit in enumerate(limits, start - 1)):
                return replace(self, start=start)
        middle = draws.settings.lattice[-1] // 2
        if middle < 3 or max(effective, default=0) >= middle - 1:
            return replace(self, why_no_plateau="it has no plateau. Use a lattice that is longer in time")
        return replace(self, why_no_plateau="it is lost in noise before a plateau shows. Measure more configurations")

    def why_withheld(self, estimate: Estimate, draws: Draws) -> str | None:
        return self.why_no_plateau


class MesonMass(PlateauMass):
    def effective(self, draws: Draws) -> dict[int, np.ndarray]:
        """The m for which C(t)/C(t + 1) is that ratio of cosh m(T/2 - t)."""
        c, found = _folded(draws.reweighted(draws.series[self.channel])), {}
        for t in range(1, len(c) - 1):
            here, there = c[t].mean(), c[t + 1].mean()
            if not (here > there and _is_clear(c[t], draws) and _is_clear(c[t + 1], draws)):
                break
            mass, slope = _cosh_mass(math.log(here / there), draws.settings.lattice[-1] / 2 - t)
            found[t] = mass + (c[t] / here - c[t + 1] / there) / slope
        return found


class PcacMass(PlateauMass):
    def effective(self, draws: Draws) -> dict[int, np.ndarray]:
        """∂⟨A P⟩ / 2⟨P P⟩, with the symmetric derivative, away from the source's own time slice."""
        axial = draws.reweighted(draws.series["axial"])
        divergence = _folded(np.roll(axial, 1, 1) - np.roll(axial, -1, 1)) / 2
        pion, found = _folded(draws.reweighted(draws.series["pion"])), {}
        for t in range(2, len(pion)):
            if not _is_clear(pion[t], draws):
                break
            mass = divergence[t].mean() / (2 * pion[t].mean())
            found[t] = mass + (divergence[t] / 2 - mass * pion[t]) / pion[t].mean()
        return found


def _folded(correlators: np.ndarray) -> np.ndarray:
    """The mean of t and T - t, `[T//2 + 1, n]`."""
    times = np.arange(correlators.shape[1] // 2 + 1)
    return (correlators.T[times] + correlators.T[-times]) / 2


def _is_clear(samples: np.ndarray, draws: Draws) -> bool:
    return bool(samples.mean() > _CLEAR_OF_ZERO * np.nan_to_num(error_of_mean(samples, draws.chain)))


def _pull(difference: np.ndarray, draws: Draws) -> float:
    error = error_of_mean(difference, draws.chain)
    return abs(difference.mean()) / error if error else math.inf


def _weighted_mean(series: list[np.ndarray], draws: Draws) -> np.ndarray:
    errors = np.array([error_of_mean(each, draws.chain) for each in series])
    return np.average(series, 0, errors**-2 if errors.all() else None)


def _cosh_mass(log_ratio: float, distance: float) -> tuple[float, float]:
    """The m with this ln [cosh m·distance / cosh m·(distance - 1)], and the slope of that by m."""
    low, high = log_ratio, log_ratio + math.log(2)
    for _ in range(_BISECTIONS):
        m = (low + high) / 2
        here, there = (np.logaddexp(m * x, -m * x) for x in (distance, distance - 1))
        low, high = (m, high) if here - there < log_ratio else (low, m)
    return m, distance * math.tanh(m * distance) - (distance - 1) * math.tanh(m * (distance - 1))
