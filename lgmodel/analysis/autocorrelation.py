"""The error of a mean over Markov chains."""

import math

import numpy as np

# With this many chains, the scatter of their means is known to an eighth.
_MANY_CHAINS = 32
_WINDOW_FACTOR = 2.0
_FEWEST_BINS = 64


def by_chain(samples: np.ndarray, chain: np.ndarray) -> list[np.ndarray]:
    return np.split(samples, np.flatnonzero(np.diff(chain)) + 1)


def has_many_chains(chain: np.ndarray) -> bool:
    """Short chains beside long ones hardly count."""
    lengths = np.diff(np.flatnonzero(np.diff(chain)), prepend=-1, append=len(chain) - 1)
    return bool(len(chain) ** 2 >= _MANY_CHAINS * (lengths**2).sum())


def error_of_mean(samples: np.ndarray, chain: np.ndarray | None = None) -> float:
    """Without `chain`, the samples are independent. One sample has the error NaN."""
    count = len(samples)
    if count < 2:
        return math.nan
    naive, deviations = samples.std(ddof=1) / math.sqrt(count), samples - samples.mean()
    if chain is None or np.diff(chain).all() or not naive > 0:
        return float(naive)
    chains = by_chain(deviations, chain)
    if has_many_chains(chain):
        return math.sqrt(sum(each.sum() ** 2 for each in chains) * len(chains) / (len(chains) - 1)) / count
    error, _ = _gamma_method(chains, count)
    # A fast mode, above all one that alternates, closes the window before a slow one shows. Binning removes it.
    while True:
        chains = [np.add.reduceat(each, np.arange(0, len(each), 2)) for each in chains]
        if sum(map(len, chains)) < _FEWEST_BINS or max(map(len, chains)) < 2:
            return error
        binned, uncertainty = _gamma_method(chains, count)
        if binned > error * (1 + 2 * uncertainty):
            error = binned


def _gamma_method(chains: list[np.ndarray], samples: int) -> tuple[float, float]:
    """The error of the terms' sum over `samples`, and its own relative error.

    The window is automatic (U. Wolff, Comput. Phys. Commun. 156 (2004) 143).
    """
    count, longest = sum(map(len, chains)), max(map(len, chains))
    power = sum(np.abs(np.fft.rfft(each, 2 * longest)) ** 2 for each in chains)
    # Lags are weighted by their number of pairs, so that frozen chains give the error of their means.
    gamma = np.fft.irfft(np.asarray(power))[:longest]
    if not gamma[0] > 0:
        return 0.0, 0.0
    times = np.maximum(0.5 + np.cumsum(gamma[1:]) / gamma[0], 0.5 + 1e-9)
    windows = np.arange(1, longest)
    decay = _WINDOW_FACTOR / np.log((2 * times + 1) / (2 * times - 1))
    enough = np.exp(-windows / decay) < decay / np.sqrt(windows * count)
    best = int(np.argmax(enough)) if enough.any() else -1
    variance = 2 * times[best] * (1 + (2 * windows[best] + 1) / count) * gamma[0] * count / (count - 1)
    return math.sqrt(variance) / samples, math.sqrt((windows[best] + 0.5) / count)
