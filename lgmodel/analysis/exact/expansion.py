"""The character expansion of the Wilson action in two dimensions.

A plaquette is e^(iφ) times an element of SU(N), with |φ| ≤ π/N for U(N) and φ = 0 for SU(N). The characters are
e^(inφ) χ_pq, where q = 0 unless N = 3, and p = 0 too for N = 1. With λ the mean of a character over its dimension d,
the partition function of V plaquettes is Σ λ^V.
"""

import math
from functools import lru_cache

import numpy as np

from lgkernels.chains import Group

_NODES = 400
_HARMONICS = 200
# By N, the changes of (p, q) in a product with the fundamental representation, which also raises n by one.
_TIMES_FUNDAMENTAL = {1: [(0, 0)], 2: [(1, 0), (-1, 0)], 3: [(1, 0), (-1, 1), (0, -1)]}


def largest_beta(group: Group, volume: int) -> float:
    """The largest β that the expansion takes. At N = 3 its number of terms grows as β/V."""
    return min(1e6, 50 * volume) if group.size == 3 else 1e6


def smallest_probability(volume: int) -> float:
    """The smallest P(Q) that can be computed. Below it, rounding in λ^V hides a charge's probability."""
    return 1e-14 * max(1.0, math.sqrt(volume) / 4)


def _classes(size: int, beta: float, reach: float, cutoff: int) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature over SU(N): eigenvalues `[N, points]` with angles up to `reach`, and their Haar measure."""
    if size == 1:
        angles, weights = np.zeros((1, 1)), np.ones(1)
    elif size == 2:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        angles = np.outer([1, -1], (nodes + 1) * reach / 2)
        weights = weights * reach / math.pi
    else:
        # Equal steps round the circle are exact for all the harmonics that the integrand has.
        steps = 2 * (math.ceil(3.5 * math.sqrt(beta)) + 2 * cutoff + 12)
        half = round(steps * reach / (2 * math.pi))
        a, b = np.mgrid[-half:half, -half:half]
        c = (steps // 2 - a - b) % steps - steps // 2
        angles = 2 * math.pi / steps * np.stack((a, b, c))[:, (a > b) & (b > c)]
        weights = np.full(angles.shape[1], 64 / steps**2)
    gaps = [np.sin((angles[i] - angles[j]) / 2) ** 2 for i in range(size) for j in range(i)]
    return np.exp(1j * angles), weights * np.prod(gaps, 0)


def _symmetric_characters(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """The characters χ_p0 for p from -1 on. Adding one eigenvalue at a time avoids dividing by their differences."""
    chi = np.zeros((count + 1, eigenvalues.shape[1]), complex)
    chi[1] = 1
    for z in eigenvalues:
        for p in range(2, count + 1):
            chi[p] += z * chi[p - 1]
    return chi


def _characters(symmetric: np.ndarray, q: int) -> np.ndarray:
    """The characters χ_pq at this q, `[p, points]`."""
    return symmetric[1:] * symmetric[q + 1].conj() - symmetric[:-1] * symmetric[q].conj()


class Expansion:
    def __init__(self, group: Group, beta: float, volume: int) -> None:
        if beta > (largest := largest_beta(group, volume)):
            raise ValueError(f"beta is {beta:g}, but exact values are computed only up to {largest:g}")
        self.group, self.volume, size = group, volume, group.size
        # At large β the weight is narrow, and λ falls as a Gaussian in n, p and q. At small β it falls as a power of n.
        is_wide = beta < 40 * max(1, size - 1)
        reach = math.pi if is_wide else 14 / math.sqrt(beta)
        cutoff = math.ceil(math.sqrt(80 * beta / volume)) + 6
        p, q = np.ogrid[: cutoff if size > 1 else 1, : cutoff if size > 2 else 1]
        self.phi = np.zeros(1)
        phi_weights = np.ones(1)
        self.n = np.zeros(1, int)
        if not group.is_special:
            nodes, phi_weights = np.polynomial.legendre.leggauss(_NODES)
            widest = max(cutoff, max(2, size) * (100 if volume < 16 and is_wide else 10))
            half = min(reach, math.pi / size)
            self.phi = nodes * half
            self.n = np.arange(-widest, widest + 1)
            phi_weights = phi_weights * half * size / (2 * math.pi)
        self.exists = group.is_special | ((self.n[:, None, None] - p + q) % size == 0)

        eigenvalues, measure = _classes(size, beta, reach, cutoff)
        plaquettes = np.outer(np.exp(1j * self.phi), eigenvalues.mean(0)).real
        weight = np.exp(beta * (plaquettes - 1)) * np.outer(phi_weights, measure)
        on_classes, on_unit = (_symmetric_characters(each, p.size) for each in (eigenvalues, np.ones((size, 1))))
        self.d = np.hstack([_characters(on_unit, k).real for k in q.flat])
        means = np.stack([weight @ _characters(on_classes, k).T for k in q.flat], -1) / self.d
        self.mean_weight = means[:, 0, 0].real.sum()  # of one plaquette
        self.at_phi = means / self.mean_weight  # [φ, p, q]
        self.phi_distribution = self.at_phi[:, 0, 0].real

    @staticmethod
    @lru_cache(maxsize=32)
    def cached(group: Group, beta: float, volume: int) -> "Expansion":
        return Expansion(group, beta, volume)

    def diffused_susceptibility(self, variance: float) -> float:
        """χ_top after the forward process has added noise of this variance.

        It follows from the Fourier series of arg det P. Neighbouring plaquettes share the noise of one link.
        """
        k = np.arange(1.0, _HARMONICS)
        variance = variance * self.group.size * self.group.norm
        moments = (-1) ** k * (np.cos(self.group.size * np.outer(k, self.phi)) @ self.phi_distribution)
        own = math.pi**2 / 3 + 4 * (moments * np.exp(-2 * variance * k**2) / k**2).sum()
        damping, overlap = -2 * variance * np.add.outer(k**2, k**2), variance * np.outer(k, k)
        shared = (moments / k) @ (np.exp(damping + overlap) - np.exp(damping - overlap)) @ (moments / k)
        return float(own - 8 * shared) / (4 * math.pi**2)

    def coefficients(self, theta: float = 0.0) -> np.ndarray:
        """λ `[n, p, q]`, with the weight multiplied by e^(iθ·arg det P/2π)."""
        phases = np.exp(1j * np.outer(self.n + self.group.size * theta / (2 * math.pi), self.phi))
        return np.tensordot(phases, self.at_phi, 1).real * self.exists

    def log_z(self) -> float:
        """The logarithm of the partition function, with the normalised Haar measure."""
        return self.volume * math.log(self.mean_weight) + math.log((self.coefficients() ** self.volume).sum())

    def loop(self, area: int) -> float:
        """The mean of a Wilson loop with this area."""
        lam = self.coefficients()
        outside, inside = lam ** (self.volume - area) * self.exists / self.d, lam**area * self.exists * self.d
        # Crossing the loop multiplies by the fundamental representation.
        inside = np.pad(np.roll(inside, -1, 0), ((0, 0), (1, 1), (1, 1)))
        crossed = np.sum([np.roll(inside, (-p, -q), (1, 2)) for p, q in _TIMES_FUNDAMENTAL[self.group.size]], 0)
        return float((outside * crossed[:, 1:-1, 1:-1]).sum() / (self.group.size * (lam**self.volume).sum()))

    def charge_distribution(self) -> dict[int, float]:
        """P(Q), the Fourier transform of Z(θ)."""
        # Independent plaquettes would give Q this spread, and the torus gives it no more.
        spread = self.group.size * math.sqrt(self.volume * (self.phi_distribution @ self.phi**2)) / (2 * math.pi)
        points = math.ceil(10 * spread) + 8
        z = np.array([(self.coefficients(theta) ** self.volume).sum() for theta in np.linspace(0, math.pi, points + 1)])
        p = np.fft.irfft(z / z[0])[:points]
        largest = int(np.argmax(np.append(p, 0) < smallest_probability(self.volume))) - 1
        return {q: float(p[abs(q)]) for q in range(-largest, largest + 1)}
