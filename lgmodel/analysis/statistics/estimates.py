"""Estimates and their distance from exact values."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from lgmodel.analysis.statistics.autocorrelation import integrated_time, standard_error, unit_of, widened


@dataclass(frozen=True)
class Estimate:
    """A measured number with its error. For an observable that is an array, the attributes are numpy arrays.

    Attributes:
        value: the mean, or a function of means. It is NaN if it is withheld, and a warning then says why.
        error: the standard error, widened by Student's distribution where it rests on few independent draws. It is
            NaN for one configuration or a chain shorter than its slowest mode, and infinite for a withheld value.
        exact: the exact value, or None if none is known.
        pull: how many σ the value lies above that, or None. It is NaN without a finite error.
        tau_int: the integrated autocorrelation time in draws, such that error² = 2·tau_int·variance/n before any
            widening. It is 0.5 for independent draws, less for anticorrelated ones, and NaN where they cannot tell.
    """

    value: float
    error: float
    exact: float | None
    pull: float | None
    tau_int: float = field(default=math.nan, compare=False)


class ArrayEstimate(Estimate):
    """The estimates of an array's entries together."""

    def __init__(self, entries: Sequence[Estimate]) -> None:
        columns = zip(*map(astuple, entries), strict=True)
        super().__init__(*(None if None in column else np.array(column) for column in columns))  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ArrayEstimate) and all(map(np.array_equal, astuple(self)[:3], astuple(other)))


def compared(value: float, error: float, exact: float | None, tau_int: float = math.nan) -> Estimate:
    """The estimate, with its pull if it has an exact value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = None if exact is None else float(np.float64(value - exact) / error)
    return Estimate(value, error, exact, pull, tau_int)


def mean_estimate(samples: np.ndarray, exact: float | None, chain: np.ndarray | None = None) -> Estimate:
    error, freedom = standard_error(samples, chain)
    unit = unit_of(samples)
    mean = unit * float((samples / unit).mean())
    return compared(mean, widened(error, freedom), exact, integrated_time(samples, error))


def withheld(exact: float | None = None) -> Estimate:
    return compared(math.nan, math.inf, exact)


def with_larger_error(estimate: Estimate, factor: float) -> Estimate:
    pull = None if estimate.pull is None else estimate.pull / factor
    return replace(estimate, error=factor * estimate.error, pull=pull)


def as_normal(t: float, freedom: float) -> float:
    """Turn Student's t into a normal deviate, so that a few chains raise no false alarm."""
    return math.copysign(math.sqrt((freedom - 0.5) * math.log1p(t**2 / freedom)), t)
