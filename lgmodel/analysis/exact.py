"""Exact results on a finite two-dimensional torus, from the character expansion.

A U(2) plaquette is e^(iφ) times an SU(2) element of angle α, with |φ| ≤ π/2. It has the weight
e^(β cos φ cos α) sin²α and the characters e^(inφ) sin(dα)/sin α with n + d odd. SU(2) has φ = 0. With λ the
mean of a character over its dimension d, the partition function of V plaquettes is Σ λ^V.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from lgkernels.chains import Group, group_named
from lgmodel import _checks
from lgmodel.diffusion import noise_scale

_NODES = 400
_HARMONICS = 200
_LARGEST_BETA = 1e6


def loop_sizes(lattice: tuple[int, ...]) -> dict[str, int]:
    """The square loops that are measured, by name."""
    return {f"W{size}x{size}": size for size in range(1, min(4, *lattice) + 1)}


def exact(*, group: str, beta: float, lattice: Sequence[int] | str, t: float = 0.0) -> dict[str, Any]:
    """The exact values of what `Ensemble.measure` estimates, under the same names.

    For U(2), "P(Q)" maps each charge to its probability. Charges too rare to compute are left out.
    With `t`, the values are those after the forward process has run until then. There is then no P(Q), χ_top is
    that of infinite volume, and loops as long as the lattice are left out.
    """
    gauge_group, beta, lattice = group_named(group), _checks.number("beta", beta), _checks.lattice(lattice)
    if len(lattice) != 2:
        raise ValueError(f"the lattice has {len(lattice)} dimensions, and exact values are known only in two")
    volume = math.prod(lattice)
    expansion = Expansion.cached(gauge_group, beta, volume)
    values: dict[str, Any] = {name: expansion.loop(size * size) for name, size in loop_sizes(lattice).items()}
    if _checks.number("t", t) > 1:
        raise ValueError(f"t is {t}, but the forward process ends at 1")
    if t > 0:
        variance = noise_scale(torch.tensor(t, dtype=torch.float64, device="cpu")).item() ** 2
        # The noise is a wrapped Gaussian, not a heat kernel, so each link of a loop brings this factor.
        per_link = (1 - variance / 4) * math.exp(-variance / (8 if gauge_group.is_special else 4))
        sizes = {name: size for name, size in loop_sizes(lattice).items() if size < min(lattice)}
        values = {name: values[name] * per_link ** (4 * size) for name, size in sizes.items()}
        return values | ({} if gauge_group.is_special else {"chi_top": expansion.diffused_susceptibility(variance)})
    if not gauge_group.is_special:
        distribution = expansion.charge_distribution()
        values["chi_top"] = sum(q * q * p for q, p in distribution.items()) / volume
        values["P(Q)"] = distribution
    return values


def smallest_probability(volume: int) -> float:
    """Below this, rounding in λ^V hides a charge's probability."""
    return 1e-14 * max(1.0, math.sqrt(volume) / 4)


class Expansion:
    def __init__(self, group: Group, beta: float, volume: int) -> None:
        if group.size != 2:
            raise ValueError(f"exact values are not computed for {group.name}")
        if beta > _LARGEST_BETA:
            raise ValueError(f"beta is {beta:g}, but exact values are computed only up to {_LARGEST_BETA:g}")
        self.volume = volume
        # At large β the weight is narrow, and λ falls as exp(-(n² + d²)/2β). At small β it falls as a power of n.
        reach = math.pi if beta < 40 else 14 / math.sqrt(beta)
        cutoff = math.ceil(math.sqrt(80 * beta / volume)) + 6
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        alpha = (nodes + 1) * reach / 2
        self.d = np.arange(1, cutoff + 1)
        if not group.is_special:
            self.phi, phi_weights = nodes * min(reach, math.pi / 2), weights
            widest = max(cutoff, 200 if volume < 16 and beta < 40 else 20)
            self.n = np.arange(-widest, widest + 1)
            self.exists = (self.n[:, None] + self.d) % 2 == 1
        else:
            self.phi, phi_weights, self.n, self.exists = (
                np.zeros(1),
                np.ones(1),
                np.zeros(1, int),
                np.ones((1, cutoff)),
            )
        weight = np.exp(beta * (np.outer(np.cos(self.phi), np.cos(alpha)) - 1)) * np.outer(
            phi_weights, weights * np.sin(alpha)
        )
        over_alpha = weight @ np.sin(np.outer(alpha, self.d)) / self.d
        self.over_alpha = over_alpha / over_alpha[:, 0].sum()

    @staticmethod
    @lru_cache(maxsize=32)
    def cached(group: Group, beta: float, volume: int) -> "Expansion":
        return Expansion(group, beta, volume)

    def diffused_susceptibility(self, variance: float) -> float:
        """From the Fourier series of arg det P. Neighbouring plaquettes share the noise of one link."""
        k = np.arange(1.0, _HARMONICS)
        moments = (-1) ** k * (np.cos(2 * np.outer(k, self.phi)) @ self.over_alpha[:, 0])
        own = math.pi**2 / 3 + 4 * (moments * np.exp(-2 * variance * k**2) / k**2).sum()
        damping, overlap = -2 * variance * np.add.outer(k**2, k**2), variance * np.outer(k, k)
        shared = (moments / k) @ (np.exp(damping + overlap) - np.exp(damping - overlap)) @ (moments / k)
        return float(own - 8 * shared) / (4 * math.pi**2)

    def coefficients(self, theta: float = 0.0) -> np.ndarray:
        """λ `[n, d]`, with the weight multiplied by e^(iθ·arg det P/2π)."""
        return np.cos(np.outer(self.n + theta / math.pi, self.phi)) @ self.over_alpha * self.exists

    def loop(self, area: int) -> float:
        lam = self.coefficients()
        outside, inside = lam ** (self.volume - area) * self.exists / self.d, lam**area * self.exists * self.d
        # Crossing the loop multiplies by the fundamental: (n, d) → (n + 1, d ± 1).
        inside = np.roll(inside, -1, 0)
        crossings = (outside[:, :-1] * inside[:, 1:]).sum() + (outside[:, 1:] * inside[:, :-1]).sum()
        return float(crossings / (2 * (lam**self.volume).sum()))

    def charge_distribution(self) -> dict[int, float]:
        """P(Q), the Fourier transform of Z(θ)."""
        # Independent plaquettes would give Q this spread, and the torus gives it no more.
        spread = math.sqrt(self.volume * (self.over_alpha[:, 0] @ self.phi**2)) / math.pi
        points = math.ceil(10 * spread) + 8
        z = np.array([(self.coefficients(theta) ** self.volume).sum() for theta in np.linspace(0, math.pi, points + 1)])
        p = np.fft.irfft(z / z[0])[:points]
        largest = int(np.argmax(np.append(p, 0) < smallest_probability(self.volume))) - 1
        return {q: float(p[abs(q)]) for q in range(-largest, largest + 1)}
