"""The time at which the static potential is read."""

import numpy as np

from lgmodel.analysis.autocorrelation import error_of_mean
from lgmodel.analysis.estimators import is_lost_in_noise, samples_of
from lgmodel.analysis.observables import Series
from lgmodel.settings import Settings

# In errors of the difference between two times. At the last there is no later one to try, so chance gets more room.
_LEVEL, _LEVEL_AT_LAST = 2.0, 3.5


def plateau_of(r: int, series: Series, chain: np.ndarray, settings: Settings) -> tuple[int, str | None]:
    """The later of the first two times whose values agree, and why the potential is withheld, if it is.

    The earlier one could hide excited states within the error of the difference, which is larger than its own.
    """
    if len(chain) == 1:
        return 1, "one configuration has no errors by which to find a plateau. Measure more, or give `time`"
    t, series = 1, series | {f"W({r},0)": np.ones(len(chain))}
    while not is_lost_in_noise(f"V({r},{t})", series, chain):
        step = samples_of(f"V({r},{t - 1})", series, settings) - samples_of(f"V({r},{t})", series, settings)
        is_last = f"W({r},{t + 2})" not in series
        if abs(step.mean()) <= (_LEVEL_AT_LAST if is_last else _LEVEL) * error_of_mean(step, chain):
            return t, None
        if is_last:
            return t, f"it has no plateau up to t = {t}. Raise t_max, or use a lattice that is longer in time"
        t += 1
    return t, "its loops are lost in noise before a plateau shows. Measure more configurations, or lower r_max"
