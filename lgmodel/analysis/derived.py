"""A function of several means, linearised about them."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, SupportsFloat

import numpy as np

from lgmodel.analysis.statistics import Estimate

Derivation = Callable[[Mapping[str, float]], SupportsFloat]

# In errors: too short for curvature to count, and long beside the tolerance of a fit.
_STEP = 0.02


class Linearised(NamedTuple):
    value: float
    exact: float | None
    slopes: dict[str, float]


class _Arguments(Mapping[str, float]):
    """It notes which the function reads."""

    def __init__(self, values: dict[str, float], listed: list[str]) -> None:
        self._values, self._listed = values, listed
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> float:
        if name not in self._values:
            raise KeyError(f"{name!r} was not measured: there are {', '.join(map(repr, self))}")
        self.read.add(name)
        # With numpy's numbers, a pole or the root of a negative number is no exception and no complex number.
        return np.float64(self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


def linearise(function: Derivation, estimates: dict[str, Estimate], listed: list[str]) -> Linearised:
    if not callable(function):
        raise TypeError(f"derive takes a function of the values by name, and not {function!r}")
    means = {name: each.value for name, each in estimates.items()}
    value = _real(function, arguments := _Arguments(means, listed))
    read = {name: each for name, each in estimates.items() if name in arguments.read}

    def at(changes: dict[str, float]) -> float:
        return _real(function, _Arguments(means | changes, listed))

    slopes = {}
    for name, each in read.items():
        if 0 < each.error < math.inf:
            step = max(_STEP * each.error, 1e-9 * abs(each.value))
            near, far = (at({name: each.value + h}) - at({name: each.value - h}) for h in (step, 2 * step))
            slopes[name] = (8 * near - far) / (12 * step)
    if not np.isfinite([value, *slopes.values()]).all():
        where = ", ".join(f"{name} = {each.value:.6g} ± {each.error:.2g}" for name, each in read.items())
        raise ValueError(f"the derived value is NaN or infinite at or near {where or 'any values'}")
    known = {name: each.exact for name, each in read.items() if each.exact is not None}
    exact = at(known) if known and len(known) == len(read) else math.nan
    return Linearised(value, exact if math.isfinite(exact) else None, slopes)


def _real(function: Derivation, arguments: _Arguments) -> float:
    with np.errstate(all="ignore"):
        result = np.asarray(returned := function(arguments))
    if result.dtype.kind == "c":
        raise ValueError("the derived value is complex: derive its real and imaginary parts one by one")
    if result.shape or result.dtype.kind not in "biuf":
        got = f"has shape {result.shape}" if result.shape else f"is {returned!r}"
        raise ValueError(f"the derived value {got}, but must be one real number")
    if result.dtype.kind == "f" and result.itemsize < 8:
        raise ValueError(f"the derived value is {result.dtype}, whose rounding would spoil its slopes: use float64")
    return float(result)
