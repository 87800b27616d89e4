"""All that estimates are made from: an ensemble's series, its chains and its settings."""

import math
from typing import NamedTuple

import numpy as np

from lgmodel.analysis.exact.expansion import Expansion, largest_beta
from lgmodel.analysis.statistics import weights
from lgmodel.analysis.statistics.estimates import Estimate, mean_estimate
from lgmodel.analysis.statistics.random_effects import across_sources
from lgmodel.sampling.settings import Settings

# A number or an array for each configuration, by a key. Beside what observables need, there is a "digest" of the links.
# A weighted ensemble adds "log_weights", and a mean over several ensembles the "source" of each configuration.
# A tempered one adds the fields of `freezing.Descent`.
Series = dict[str, np.ndarray]


def has_exact_values(settings: Settings) -> bool:
    if settings.beta is None or settings.action != "wilson" or len(settings.lattice) != 2:
        return False
    return settings.beta <= largest_beta(settings.group, math.prod(settings.lattice))


class Draws(NamedTuple):
    series: Series
    chain: np.ndarray  # the number of each configuration's chain
    settings: Settings

    @property
    def log_weights(self) -> np.ndarray | None:
        return self.series.get("log_weights")

    @property
    def volume(self) -> int:
        return math.prod(self.settings.lattice)

    @property
    def expansion(self) -> Expansion | None:
        """The theory's exact solution, if it has one."""
        if self.settings.beta is None or not has_exact_values(self.settings):
            return None
        return Expansion.cached(self.settings.group, self.settings.beta, self.volume)

    def reweighted(self, values: np.ndarray) -> np.ndarray:
        """Numbers whose plain mean and its error are those of the weighted mean of `values`."""
        return weights.reweighted(values, self.log_weights)

    def mean(self, samples: np.ndarray, exact: float | None = None) -> Estimate:
        """The mean of a number for each configuration. Its error allows for the chains, and for several sources."""
        pooled = mean_estimate(samples, exact, self.chain)
        return across_sources(pooled, samples, self.chain, self.series["source"]) if "source" in self.series else pooled
