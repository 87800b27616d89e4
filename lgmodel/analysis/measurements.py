"""Estimates by name, from an ensemble's series."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from lgmodel.analysis import alarms
from lgmodel.analysis.autocorrelation import MANY_CHAINS, by_chain
from lgmodel.analysis.exact import Expansion, smallest_probability
from lgmodel.analysis.observables import Series, creutz_loops, sides
from lgmodel.analysis.statistics import Estimate, mean_estimate, susceptibility_estimate
from lgmodel.settings import Settings

_SHORTEST_REPLICA = 5  # that pyerrors takes
_FEW_INDEPENDENT = 25


class Measurements(Mapping[str, Estimate]):
    """Estimates by name, which print as a table. `warnings` lists the reasons to distrust them."""

    def __init__(
        self,
        estimates: dict[str, Estimate],
        warnings: Sequence[str],
        series: Series,
        chain: np.ndarray,
        settings: Settings,
        notes: Sequence[str] = (),
    ) -> None:
        self._estimates, self.warnings, self._notes = estimates, tuple(warnings), tuple(notes)
        self._series, self._chain, self._settings = series, chain, settings

    @classmethod
    def of(
        cls,
        names: list[str],
        series: Series,
        chain: np.ndarray,
        settings: Settings,
        warnings: Sequence[str] = (),
        drift: Estimate | None = None,
    ) -> Self:
        estimates = {name: _estimate(name, series, chain, settings) for name in names}
        warnings = [*warnings, *alarms.of_estimates(estimates, len(chain), settings.method)]
        chains = len(by_chain(chain, chain))
        if chains < min(len(chain), MANY_CHAINS):
            for name, estimate in estimates.items():
                if not samples_of(name, series, settings).var(ddof=1) >= _FEW_INDEPENDENT * estimate.error**2:
                    warnings.append(
                        f"{name} has few independent draws, so its error is rough: run more or longer chains."
                    )
        notes = []
        if drift and not alarms.has_exact_values(settings):
            change = f"{drift.value:+.6f} ± {drift.error:.6f} ({drift.pull:+.1f}σ)"
            notes.append(f"the plaquette's drift over the second half of thermalization: {change}")
        return cls(estimates, warnings, series, chain, settings, notes)

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __repr__(self) -> str:
        width, compared = max([8, *map(len, self)]), any(e.exact is not None for e in self.values())
        lines = [f"{'':{width}}{'value':>12}{'error':>12}" + f"{'exact':>12}{'pull':>8}" * compared]
        for name, e in self.items():
            line = f"{name:{width}}{_decimal(e.value):>12}{_decimal(e.error):>12}"
            lines.append(line + f"{_decimal(e.exact):>12}{_signed(e.pull):>8}" * compared)
        return "\n".join([*lines, *self._notes, *(f"warning: {warning}" for warning in self.warnings)])

    def to_pyerrors(self, name: str = "lgmodel") -> dict[str, Any]:
        """A `pyerrors.Obs` for each estimate, on the ensemble `name`.

        Each chain is a replica. Chains too short for pyerrors become one replica of their means.
        """
        try:
            import pyerrors
        except ImportError:
            raise ImportError("this needs pyerrors: pip install 'lgkernels[pyerrors]'") from None
        result = {}
        for key in self:
            replicas = by_chain(samples_of(key, self._series, self._settings), self._chain)
            if min(map(len, replicas)) < _SHORTEST_REPLICA:
                replicas = [np.array([replica.mean() for replica in replicas])]
            result[key] = pyerrors.Obs(replicas, [f"{name}|r{number}" for number in range(len(replicas))])
        return result


def samples_of(name: str, series: Series, settings: Settings) -> np.ndarray:
    """A number for each configuration, whose mean and its error are the estimate's. A ratio is linearised."""
    if name == "chi_top":
        return series["Q"].astype(float) ** 2 / math.prod(settings.lattice)
    if name.endswith("polyakov"):
        return np.abs(series["polyakov"]) if name.startswith("abs") else series["polyakov"].real
    if name.startswith("creutz"):
        with np.errstate(all="ignore"):
            terms = [(sign, series[loop], series[loop].mean()) for loop, sign in creutz_loops(name).items()]
            return np.sum([sign * (np.log(mean) + values / mean - 1) for sign, values, mean in terms], 0)
    return series[name]


def expansion_of(settings: Settings) -> Expansion | None:
    if settings.beta is None or not alarms.has_exact_values(settings):
        return None
    return Expansion.cached(settings.group, settings.beta, math.prod(settings.lattice))


def _estimate(name: str, series: Series, chain: np.ndarray, settings: Settings) -> Estimate:
    expansion, volume, exact = expansion_of(settings), math.prod(settings.lattice), None
    if expansion and name == "chi_top":
        distribution = expansion.charge_distribution()
        return susceptibility_estimate(series["Q"], volume, distribution, smallest_probability(volume), chain)
    if expansion and sides(name):
        loops = creutz_loops(name) if name.startswith("creutz") else {name: 1}
        values = {loop: expansion.loop(math.prod(sides(loop) or ())) for loop in loops}
        if not name.startswith("creutz"):
            exact = values[name]
        elif min(values.values()) > 0:
            exact = sum(sign * math.log(values[loop]) for loop, sign in loops.items())
    return mean_estimate(samples_of(name, series, settings), exact, chain)


def _decimal(x: float | None) -> str:
    if x is None or math.isnan(x):
        return "-"
    return f"{x:.6f}" if x == 0 or abs(x) >= 1e-5 else f"{x:.2e}"


def _signed(x: float | None) -> str:
    return "-" if x is None or math.isnan(x) else f"{x:+.1f}"
