"""Estimates by name, from an ensemble's series."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from lgkernels.chains import group_named
from lgmodel.analysis import alarms, weights
from lgmodel.analysis.autocorrelation import by_chain
from lgmodel.analysis.expansion import Expansion, smallest_probability
from lgmodel.analysis.observables import Series, loops_in
from lgmodel.analysis.statistics import Estimate, as_far_as_reliable, mean_estimate, susceptibility_estimate
from lgmodel.settings import Settings

_SHORTEST_REPLICA = 5  # that pyerrors takes


class Remarks(NamedTuple):
    """What the series do not tell."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    unlisted: Sequence[str] = ()  # estimates that are given only to those who name them
    streams: frozenset[tuple[int, int]] = frozenset()  # of noise: the seed and the number of each chain


class Measurements(Mapping[str, Estimate]):
    """Estimates by name, which print as a table. `warnings` lists the reasons to distrust them."""

    def __init__(
        self, estimates: dict[str, Estimate], series: Series, chain: np.ndarray, settings: Settings, remarks: Remarks
    ) -> None:
        self._estimates, self._series, self._chain, self._settings = estimates, series, chain, settings
        self._remarks, self._listed = remarks, [name for name in estimates if name not in remarks.unlisted]
        warnings = [*remarks.warnings, *alarms.of_weights(series.get("log_weights"))]
        for name, estimate in self.items():
            warnings += alarms.of_estimate(name, estimate, samples_of(name, series, settings), chain, settings)
        warnings += alarms.of_charges(series["Q"], chain, settings) if "chi_top" in self else []
        warnings += alarms.of_repeats(series["digest"]) if "digest" in series else []
        self.warnings = tuple(dict.fromkeys(warnings))

    @classmethod
    def of(
        cls, names: list[str], series: Series, chain: np.ndarray, settings: Settings, remarks: Remarks | None = None
    ) -> Self:
        estimates = {name: estimate_of(name, series, chain, settings) for name in names}
        return cls(estimates, series, chain, settings, remarks or Remarks())

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __contains__(self, name: object) -> bool:
        return name in self._listed

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)

    def __repr__(self) -> str:
        return "\n".join([*table(self), *self._remarks.notes, *(f"warning: {warning}" for warning in self.warnings)])

    def to_pyerrors(self, name: str | None = None) -> dict[str, Any]:
        """A `pyerrors.Obs` for each estimate, with the chains as replicas.

        Args:
            name: of the ensemble. The default follows from the configurations, so that other runs are independent.
        """
        try:
            import pyerrors
        except ImportError:
            raise ImportError("this needs pyerrors: pip install 'lgkernels[pyerrors]'") from None
        if len(self._chain) < _SHORTEST_REPLICA:
            raise ValueError(f"pyerrors needs {_SHORTEST_REPLICA} configurations, and there are {len(self._chain)}")
        if alarm := alarms.of_weights(self._series.get("log_weights")):
            raise ValueError(f"pyerrors would give errors that are too small: {alarm[0]}")
        name = name or f"lgmodel-{hashlib.sha256(self._series['digest'].tobytes()).hexdigest()[:12]}"
        result = {}
        for key in self:
            replicas = _replicas(by_chain(samples_of(key, self._series, self._settings), self._chain))
            result[key] = pyerrors.Obs(replicas, [f"{name}|r{number}" for number in range(len(replicas))])
        return result


def table(estimates: Mapping[str, Estimate]) -> list[str]:
    width, compared = max([8, *map(len, estimates)]), any(e.exact is not None for e in estimates.values())
    lines = [f"{'':{width}}{'value':>12}{'error':>12}" + f"{'exact':>12}{'pull':>8}" * compared]
    for name, e in estimates.items():
        line = f"{name:{width}}{_decimal(e.value):>12}{_decimal(e.error):>12}"
        lines.append(line + f"{_decimal(e.exact):>12}{_signed(e.pull):>8}" * compared)
    return lines


def _replicas(chains: list[np.ndarray]) -> list[np.ndarray]:
    """Chains too short for pyerrors are joined, so that every draw keeps its weight."""
    long = [each for each in chains if len(each) >= _SHORTEST_REPLICA]
    short = [each for each in chains if len(each) < _SHORTEST_REPLICA]
    if not long and len(short) >= _SHORTEST_REPLICA and len(set(map(len, short))) == 1:
        return [np.mean(short, 1)]
    if 0 < sum(map(len, short)) < _SHORTEST_REPLICA:
        short.insert(0, long.pop())
    return [*long, np.concatenate(short)] if short else long


def samples_of(name: str, series: Series, settings: Settings) -> np.ndarray:
    """A number for each configuration, whose mean and its error are the estimate's. A ratio is linearised."""
    log_weights = series.get("log_weights")
    reweighted = partial(weights.reweighted, log_weights=log_weights)
    if name == "log_z":
        return weights.log_mean(series["log_weights"]) + weights.relative(series["log_weights"]) - 1
    if name == "chi_top":
        return reweighted(series["Q"].astype(float) ** 2 / math.prod(settings.lattice))
    if name.endswith("polyakov"):
        return reweighted(np.abs(series["polyakov"]) if name.startswith("abs") else series["polyakov"].real)
    if name.startswith("creutz"):
        with np.errstate(all="ignore"):
            terms = [(sign, reweighted(series[loop])) for loop, (_, _, sign) in loops_in(name).items()]
            return np.sum([sign * (np.log(values.mean()) + values / values.mean() - 1) for sign, values in terms], 0)
    return reweighted(series[name])


def expansion_of(settings: Settings) -> Expansion | None:
    if settings.beta is None or not alarms.has_exact_values(settings):
        return None
    return Expansion.cached(group_named(settings.group), settings.beta, math.prod(settings.lattice))


def estimate_of(name: str, series: Series, chain: np.ndarray, settings: Settings) -> Estimate:
    return as_far_as_reliable(_estimate(name, series, chain, settings), series.get("log_weights"))


def _estimate(name: str, series: Series, chain: np.ndarray, settings: Settings) -> Estimate:
    expansion, volume, exact = expansion_of(settings), math.prod(settings.lattice), None
    if expansion and name == "chi_top":
        distribution, floor = expansion.charge_distribution(), smallest_probability(volume)
        return susceptibility_estimate(series["Q"], volume, distribution, floor, chain, series.get("log_weights"))
    if expansion and name == "log_z":
        exact = expansion.log_z()
    if expansion and (loops := loops_in(name)):
        terms = [(sign, expansion.loop(a * b)) for a, b, sign in loops.values()]
        if not name.startswith("creutz"):
            exact = terms[0][1]
        elif all(value > 0 for _, value in terms):
            exact = sum(sign * math.log(value) for sign, value in terms)
    return mean_estimate(samples_of(name, series, settings), exact, chain)


def _decimal(x: float | None) -> str:
    if x is None or math.isnan(x):
        return "-"
    if abs(x) >= 1e3:
        return f"{x:.3f}"
    return f"{x:.6f}" if x == 0 or abs(x) >= 1e-5 else f"{x:.2e}"


def _signed(x: float | None) -> str:
    return "-" if x is None or math.isnan(x) else f"{x:+.1f}"
