"""Whether chains are in equilibrium, from a window of their histories."""

import numpy as np

from lgmodel.sampling.pilot.slow_modes import LOCAL_ORDER, PLAQUETTE

# A stretch of the chains' histories: `[chains, observations]` for each observable.
Window = dict[str, np.ndarray]

# The share of the variance that may lie between the means of half windows. For one slow mode, these take half windows
# of 3 and of 5 autocorrelation times. Chains with no others to meet are held to the second.
MIXED, WELL_MIXED = 0.45, 0.3
_STUCK = 0.9
_LARGEST_GAP, _LARGEST_DRIFT = 3.0, 3.5  # in standard errors
# Defects change the action by less than this share, and the local order by less than that. Another phase does not.
_ACTION_OF_DEFECTS, _ORDER_OF_DEFECTS = 0.02, 0.2


def unmixed(window: Window, bound: float) -> list[str]:
    """The observables that still drift, or whose values in a chain do not cover those in the others."""
    found = []
    for name, values in window.items():
        drift = np.diff(_halves(values))
        is_drifting = drift.mean() ** 2 > _LARGEST_DRIFT**2 * _squared_error(drift)
        is_stalled = name == PLAQUETTE and not np.ptp(values, 1).all()
        if is_drifting or is_stalled or not _halves(values).var(ddof=1) <= bound * values.var(ddof=1):
            found.append(name)
    return found


def unmet(first: Window, second: Window) -> list[str]:
    """The observables that tell two sets of chains apart, or have not mixed."""
    found = unmixed({name: np.concatenate((values, second[name])) for name, values in first.items()}, MIXED)
    for name in first.keys() - set(found):
        one, other = first[name].mean(1), second[name].mean(1)
        if (one.mean() - other.mean()) ** 2 > _LARGEST_GAP**2 * (_squared_error(one) + _squared_error(other)):
            found.append(name)
    return [name for name in first if name in found]


def are_stuck(*windows: Window) -> bool:
    """Whether the chains keep their own plaquettes so well that ten times as long would not mix them."""
    values = np.concatenate([window[PLAQUETTE] for window in windows])
    return bool(_halves(values).var(ddof=1) >= _STUCK * values.var(ddof=1))


def has_joined(window: Window, settled: Window) -> bool:
    """Whether half of the chains are in the phase of the settled ones, but for defects such as flux or domain walls."""
    plaquette, order = settled[PLAQUETTE], settled[LOCAL_ORDER]
    action_gap = abs(window[PLAQUETTE].mean(1) - plaquette.mean())
    order_gap = abs(window[LOCAL_ORDER].mean(1) - order.mean())
    is_near = action_gap < max(_ACTION_OF_DEFECTS * (1 - plaquette.mean()), plaquette.std())
    is_near &= order_gap < max(_ORDER_OF_DEFECTS * abs(order.mean()), order.std())
    return bool(is_near.mean() >= 0.5)


def distance(window: Window, equilibrium: Window) -> float:
    """How far the window lies from equilibrium, in units of the spread of the observable that is furthest off."""
    return max(abs(window[name].mean() - x.mean()) / x.std() for name, x in equilibrium.items() if np.ptp(x))


def slowest_time(window: Window, updates: float) -> float:
    """A generous estimate of the longest autocorrelation time τ, in updates, from a window that spans so many.

    Means over T updates keep about 2τ/T of the variance. That underrates a τ near T, so the result is doubled.
    """
    share = max(float(_halves(x).var(ddof=1) / x.var(ddof=1)) for x in window.values() if np.ptp(x))
    return share * updates / 2


def _halves(values: np.ndarray) -> np.ndarray:
    """The means of the two halves of each chain's window."""
    return values.reshape(len(values), 2, -1).mean(2)


def _squared_error(values: np.ndarray) -> float:
    return values.var(ddof=1) / len(values)
