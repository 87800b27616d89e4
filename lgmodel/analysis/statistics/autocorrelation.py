"""The error of a mean over Markov chains."""

import math
from functools import lru_cache

import numpy as np

# With this many chains, the scatter of their means is known to an eighth.
_MANY_CHAINS = 32
_WINDOW_FACTOR = 2.0
_FEWEST_BINS = 64
# With so many degrees of freedom, an error needs no widening.
_ENOUGH_FREEDOM = 14
_CLEARLY_NEGATIVE = 3.5  # standard errors of an autocorrelation


def by_chain(samples: np.ndarray, chain: np.ndarray) -> list[np.ndarray]:
    return np.split(samples, np.flatnonzero(np.diff(chain)) + 1)


def chain_lengths(chain: np.ndarray) -> np.ndarray:
    return np.diff(np.flatnonzero(np.diff(chain)), prepend=-1, append=len(chain) - 1)


def draw_numbers(chain: np.ndarray) -> np.ndarray:
    """Each configuration's place in its chain."""
    return np.concatenate([np.arange(length) for length in chain_lengths(chain)])


def has_histories(chain: np.ndarray) -> bool:
    """Whether some chain has several draws."""
    return not np.diff(chain).all()


def has_many_chains(chain: np.ndarray) -> bool:
    """Whether the scatter between the chains gives the error. Short chains beside long ones hardly count."""
    return bool(len(chain) ** 2 >= _MANY_CHAINS * (chain_lengths(chain) ** 2).sum())


def unit_of(values: np.ndarray) -> float:
    """A power of two near the largest value. Dividing by it is exact, and keeps squares from over- or underflowing."""
    return math.ldexp(0.5, math.frexp(np.abs(values).max())[1])


def error_of_mean(samples: np.ndarray, chain: np.ndarray | None = None) -> float:
    """The error that is reported for the mean. Without `chain` the samples are independent, and one gives NaN."""
    return widened(*standard_error(samples, chain))


def widened(error: float, freedom: float) -> float:
    """Widen an error with few degrees of freedom, so that three errors cover 99% of Student's distribution."""
    return error * max(1, _students_factor(min(max(1, round(freedom)), _ENOUGH_FREEDOM)))


@lru_cache
def _students_factor(freedom: int) -> float:
    # With t = √ν·tan θ, the density is cos θ to the power ν - 1.
    edges = np.linspace(0, math.pi / 2, 4097)
    covered = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1))
    return math.sqrt(freedom) * math.tan(np.interp(0.99, covered / covered[-1], edges[1:])) / 3


def standard_error(samples: np.ndarray, chain: np.ndarray | None = None) -> tuple[float, float]:
    """The standard error of the mean, and its degrees of freedom."""
    if len(samples) < 2:
        return math.nan, 0
    error, freedom = _in_own_units(samples / (unit := unit_of(samples)), chain)
    return unit * error, freedom


def _in_own_units(samples: np.ndarray, chain: np.ndarray | None) -> tuple[float, float]:
    count = len(samples)
    naive, deviations = samples.std(ddof=1) / math.sqrt(count), samples - samples.mean()
    if chain is None or not has_histories(chain) or not naive > 0:
        return float(naive), count - 1
    chains = by_chain(deviations, chain)
    if has_many_chains(chain):
        squares = sum(each.sum() ** 2 for each in chains) * len(chains) / (len(chains) - 1)
        return math.sqrt(squares) / count, len(chains) - 1
    gamma = lagged_sums(chains)
    reach = _reach_of_anticorrelation(gamma, count)
    error, freedom = _gamma_method(gamma, count, count, reach)
    # A fast mode, above all one that alternates, closes the window before a slow one shows. Binning removes it.
    while True:
        chains = [np.add.reduceat(each, np.arange(0, len(each), 2)) for each in chains]
        reach = math.ceil(reach / 2)
        if (bins := sum(map(len, chains))) < _FEWEST_BINS or max(map(len, chains)) < 2:
            return error, max(freedom, len(chains) - 1)
        binned, its_freedom = _gamma_method(lagged_sums(chains), bins, count, reach)
        if binned > error * (1 + math.sqrt(2 / its_freedom)):
            error, freedom = binned, its_freedom


def integrated_time(samples: np.ndarray, error: float) -> float:
    """The τ_int for which error² = 2τ_int·variance/n."""
    if len(samples) < 2 or not np.ptp(samples):
        return math.nan
    unit = unit_of(samples)
    return len(samples) * (error / unit) ** 2 / (2 * float((samples / unit).var(ddof=1)))


def lagged_sums(chains: list[np.ndarray]) -> np.ndarray:
    """For each lag, the sum of the products of deviations so far apart in one chain.

    Lags thus count by their number of pairs, so that frozen chains give the error of their means.
    """
    longest = max(map(len, chains))
    power = sum(np.abs(np.fft.rfft(each, 2 * longest)) ** 2 for each in chains)
    return np.fft.irfft(np.asarray(power))[:longest]


def _gamma_method(gamma: np.ndarray, count: int, samples: int, reach: int) -> tuple[float, float]:
    """From the lagged sums of `count` terms, the error of their sum over `samples`, and its degrees of freedom."""
    if not gamma[0] > 0:
        return 0.0, count
    times = 0.5 + np.cumsum(gamma[1:]) / gamma[0]
    window = _window(times, count, _WINDOW_FACTOR)
    if reach:
        # The partial sums swing about their limit, and their mean over an even number of lags does not.
        window = min(max(window, reach), len(times))
        time = max(times[window - 1 :][: window + window % 2].mean(), 0.5 / math.sqrt(count))
        window += window // 2
    else:
        # Without clear anticorrelation, a smaller time would be chance.
        time = max(times[window - 1], 0.5)
    variance = 2 * time * (1 + (2 * window + 1) / count) * gamma[0] * count / (count - 1)
    # The mean takes one degree of freedom. That matters where a short chain wanders, and seems faster than it is.
    return math.sqrt(variance) / samples, max(min(2, count - 1), count / (2 * window + 1) - (time > 1))


def _window(times: np.ndarray, count: int, factor: float) -> int:
    """U. Wolff's automatic window (Comput. Phys. Commun. 156 (2004) 143), from the partial sums of τ_int."""
    times, windows = np.maximum(times, 0.5 + 1e-9), np.arange(1, len(times) + 1)
    decay = factor / np.log((2 * times + 1) / (2 * times - 1))
    enough = np.exp(-windows / decay) < decay / np.sqrt(windows * count)
    return int(windows[np.argmax(enough) if enough.any() else -1])


def _reach_of_anticorrelation(gamma: np.ndarray, count: int) -> int:
    """The lag by which an autocorrelation that turns negative has died out. Zero if it does not clearly turn."""
    rho = gamma[1:] / gamma[0]
    squares = 0.5 + np.cumsum(rho**2)
    # The squares cannot cancel, and decay twice as fast. They also give Bartlett's error at the next lag.
    reach = _window(squares, count, 2 * _WINDOW_FACTOR)
    errors = np.sqrt(2 * np.append(0.5, squares[:-1]) / count)
    return reach if (rho < -_CLEARLY_NEGATIVE * errors)[:reach].any() else 0
