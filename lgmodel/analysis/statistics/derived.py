"""A function of several means, linearised about them."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import error_of_mean, unit_of
from lgmodel.analysis.statistics.estimates import Estimate

Derivation = Callable[[Mapping[str, Any]], SupportsFloat | np.ndarray]

# The step of a numerical slope, in errors: too short for curvature to count, and long beside a fit's tolerance.
_STEP = 0.02
# A step shorter than this share of a mean would be lost in its rounding.
_SHORTEST_STEP = 1e-12


class Linearised(NamedTuple):
    value: float
    exact: float | None
    samples: np.ndarray  # numbers whose mean has the linear error
    constant_error: float = 0.0  # the error from means whose samples never change
    curvature_error: float = 0.0  # the error from the second derivatives


class Withheld(Exception):
    """The function has read an estimate that has no value."""


class _Arguments(Mapping[str, Any]):
    """The values by name, which note the names that the user's function reads."""

    def __init__(self, values: dict[str, float], listed: list[str], arrays: Mapping[str, list[str]]) -> None:
        self._values, self._listed, self._arrays = values, listed, arrays
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name in self._arrays:
            return np.array([self[entry] for entry in self._arrays[name]])
        if name not in self._values:
            raise KeyError(f"{name!r} was not measured: there are {', '.join(map(repr, self))}")
        if math.isnan(self._values[name]):
            raise Withheld
        self.read.add(name)
        # With numpy's numbers, a pole or the root of a negative number is no exception and no complex number.
        return np.float64(self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


@np.errstate(all="ignore")
def linearise(
    function: Derivation,
    estimates: dict[str, Estimate],
    listed: list[str],
    arrays: Mapping[str, list[str]],
    samples_of: Callable[[str], np.ndarray],
    chain: np.ndarray,
) -> Linearised | list[Linearised | None]:
    """Linearise the function about the estimates. An array gives a list, with None for an entry that is not finite.

    The steps follow the means' joint fluctuations, since a step in one mean alone would undo a cancellation between
    them.
    """
    if not callable(function):
        raise TypeError(f"derive takes a function of the values by name, and not {function!r}")
    values = {name: each.value for name, each in estimates.items()}
    value = _real(function, arguments := _Arguments(values, listed, arrays))
    read = {name: each for name, each in estimates.items() if name in arguments.read}
    series = {name: samples_of(name) for name, each in read.items() if 0 < each.error < math.inf}
    means = np.array([values[name] for name in series])

    def at(changed: Mapping[str, float]) -> np.ndarray:
        return _real(function, _Arguments({**values, **changed}, listed, arrays))

    def after(shift: np.ndarray) -> np.ndarray:
        return at(dict(zip(series, means + shift, strict=True)))

    def slope(shift: np.ndarray) -> np.ndarray:
        step = max(_STEP, _SHORTEST_STEP * np.nanmin(np.abs(means / shift)))
        near, far = (after(h * shift) - after(-h * shift) for h in (step, 2 * step))
        return (8 * near - far) / (12 * step)

    def bend(shift: np.ndarray) -> np.ndarray:
        # A whole error away, the function may have no value.
        with suppress(ValueError, ArithmeticError):
            return np.nan_to_num(after(shift) + after(-shift) - 2 * value, nan=0, posinf=0, neginf=0) / math.sqrt(2)
        return zero

    modes, zero = _modes(list(series.values()), chain), np.zeros_like(value)
    samples = np.zeros((*value.shape, len(chain)))
    for shift, amplitudes in modes:
        samples += np.multiply.outer(slope(shift), amplitudes)
    # Where the charge never changed, the error of χ_top comes from the exact P(Q).
    alone = zip(np.diag([read[name].error for name in series]), series.values(), strict=True)
    constant_error = np.hypot.reduce([zero, *(slope(shift) for shift, each in alone if not np.ptp(each))])
    is_finite: Any = np.isfinite([value, constant_error, samples.sum(-1)]).all(0)
    if not is_finite.any():
        where = ", ".join(f"{name} = {each.value:.6g} ± {each.error:.2g}" for name, each in read.items())
        raise ValueError(f"the derived value is NaN or infinite at or near {where or 'any values'}")
    known = {name: each.exact for name, each in read.items() if each.exact is not None}
    exact = at(known) if known and len(known) == len(read) else zero + math.nan
    curvature = np.hypot.reduce([zero, *(bend(shift) for shift, _ in modes)])

    def entry(k: Any) -> Linearised:
        its_exact = float(exact[k]) if np.isfinite(exact[k]) else None
        return Linearised(float(value[k]), its_exact, samples[k], float(constant_error[k]), float(curvature[k]))

    return [entry(k) if is_finite[k] else None for k in range(len(value))] if value.ndim else entry(())


def _modes(series: list[np.ndarray], chain: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The principal components: a shift of the means by one error, and how much of it each configuration has."""
    if not series:
        return []
    deviations = np.array([each - each.mean() if np.ptp(each) else 0 * each for each in series])
    units = np.array(list(map(unit_of, deviations)))
    directions, sizes, amplitudes = np.linalg.svd(deviations / units[:, None], full_matrices=False)
    modes = []
    for k in np.flatnonzero(sizes > 1e-14 * sizes[0]):
        if (error := error_of_mean(amplitudes[k], chain)) > 0:
            modes.append((units * directions[:, k] * sizes[k] * error, amplitudes[k] / error))
    return modes


def _real(function: Derivation, arguments: _Arguments) -> np.ndarray:
    result = np.asarray(returned := function(arguments))
    if result.dtype.kind == "c":
        raise ValueError("the derived value is complex: derive its real and imaginary parts one by one")
    if result.ndim > 1 or not result.size or result.dtype.kind not in "biuf":
        got = f"has shape {result.shape}" if result.shape else f"is {returned!r}"
        raise ValueError(f"the derived value {got}, but must be one real number, or an array [T] of them")
    if result.dtype.kind == "f" and result.itemsize < 8:
        raise ValueError(f"the derived value is {result.dtype}, whose rounding would spoil its slopes: use float64")
    return result.astype(float)
