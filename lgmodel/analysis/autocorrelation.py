"""The error of a mean over Markov chains."""

import math

import numpy as np

# With this many chains, the scatter of their means is known to an eighth.
MANY_CHAINS = 32
_WINDOW_FACTOR = 2.0


def by_chain(samples: np.ndarray, chain: np.ndarray) -> list[np.ndarray]:
    return np.split(samples, np.flatnonzero(np.diff(chain)) + 1)


def error_of_mean(samples: np.ndarray, chain: np.ndarray | None = None) -> float:
    """Without `chain`, the samples are independent. One sample has the error NaN."""
    count = len(samples)
    if count < 2:
        return math.nan
    naive, deviations = samples.std(ddof=1) / math.sqrt(count), samples - samples.mean()
    if chain is None or np.diff(chain).all() or not naive > 0:
        return float(naive)
    chains = by_chain(deviations, chain)
    if len(chains) >= MANY_CHAINS:
        return math.sqrt(sum(each.sum() ** 2 for each in chains) * len(chains) / (len(chains) - 1)) / count
    return float(naive * math.sqrt(2 * _integrated_time(chains)))


def _integrated_time(chains: list[np.ndarray]) -> float:
    """By the Γ-method with its automatic window (U. Wolff, Comput. Phys. Commun. 156 (2004) 143)."""
    count, longest = sum(map(len, chains)), max(map(len, chains))
    power = sum(np.abs(np.fft.rfft(each, 2 * longest)) ** 2 for each in chains)
    # Lags are weighted by their number of pairs, so that frozen chains give the error of their means.
    gamma = np.fft.irfft(np.asarray(power))[:longest]
    times = np.maximum(0.5 + np.cumsum(gamma[1:]) / gamma[0], 0.5 + 1e-9)
    windows = np.arange(1, longest)
    decay = _WINDOW_FACTOR / np.log((2 * times + 1) / (2 * times - 1))
    enough = np.exp(-windows / decay) < decay / np.sqrt(windows * count)
    best = int(np.argmax(enough)) if enough.any() else -1
    return float(times[best] * (1 + (2 * windows[best] + 1) / count))
