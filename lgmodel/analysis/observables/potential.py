"""The static potential, and the plateau on which it is read. `smeared_loops` measures the series of both classes."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.observables.loops import LoopRatio, Term
from lgmodel.analysis.statistics.autocorrelation import error_of_mean
from lgmodel.analysis.statistics.estimates import Estimate

# Two times agree if they differ by at most so many errors. At the last there is no later one to try, so it gets more.
_AGREEMENT, _AGREEMENT_AT_LAST = 2.0, 3.5


@dataclass(frozen=True)
class SmearedLoop(Observable):
    """A Wilson loop of distance r and time t, whose spatial sides are smeared."""

    r: int
    t: int

    @property
    def name(self) -> str:
        return f"W({self.r},{self.t})"

    def measures(self) -> dict[str, Measure]:
        return {}

    def exact(self, expansion: Expansion) -> float:
        return expansion.loop(self.r * self.t)

    def warning(self, name: str, estimate: Estimate, draws: Draws) -> None:
        """Single loops get no warning, since the potential that is made from them has one."""


@dataclass(frozen=True)
class Potential(LoopRatio):
    """V(r) = ln W(r, t)/W(r, t + 1). Without `t`, the data choose it."""

    r: int
    t: int | None = None
    why_no_plateau: str | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return f"V({self.r})"

    @property
    def terms(self) -> dict[str, Term]:
        assert self.t is not None
        return {SmearedLoop(self.r, t).name: Term(self.r, t, sign) for t, sign in ((self.t, 1), (self.t + 1, -1))}

    def measures(self) -> dict[str, Measure]:
        return {}

    def fitted_to(self, draws: Draws) -> Self:
        if self.t is not None:
            return self
        t, cause = _plateau(self.r, draws)
        return replace(self, t=t, why_no_plateau=cause)

    def why_withheld(self, estimate: Estimate, draws: Draws) -> str | None:
        return self.why_no_plateau or super().why_withheld(estimate, draws)


def _plateau(r: int, draws: Draws) -> tuple[int, str | None]:
    """The later of the first two times whose values agree, and why the potential is withheld, if it is.

    The earlier one could hide excited states within the error of the difference, which is larger than its own.
    """
    if len(draws.chain) == 1:
        return 1, "one configuration has no errors by which to find a plateau. Measure more, or give `time`"
    draws = draws._replace(series=draws.series | {SmearedLoop(r, 0).name: np.ones(len(draws.chain))})
    t = 1
    while not Potential(r, t).is_lost_in_noise(draws):
        step = Potential(r, t - 1).samples(draws) - Potential(r, t).samples(draws)
        is_last = SmearedLoop(r, t + 2).name not in draws.series
        if abs(step.mean()) <= (_AGREEMENT_AT_LAST if is_last else _AGREEMENT) * error_of_mean(step, draws.chain):
            return t, None
        if is_last:
            return t, f"it has no plateau up to t = {t}. Raise t_max, or use a lattice that is longer in time"
        t += 1
    return t, "its loops are lost in noise before a plateau shows. Measure more configurations, or lower r_max"
