"""Exact results on a finite two-dimensional torus."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from lgkernels.chains import Group, group_named
from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.models.diffusion import noise_scale
from lgmodel.support import checks


def loop_sizes(lattice: tuple[int, ...]) -> dict[str, int]:
    """The square loops that are measured, by name."""
    return {f"W{size}x{size}": size for size in range(1, min(4, *lattice) + 1)}


def exact(*, group: str, beta: float, lattice: Sequence[int] | str, t: float = 0.0) -> dict[str, Any]:
    """The exact values of what `Ensemble.measure` estimates, under the same names.

    For U(N), "P(Q)" maps each charge to its probability. Charges too rare to compute are left out.
    With `t`, the values are those after the forward process has run until then. There is then no P(Q), χ_top is
    that of infinite volume, and loops as long as the lattice are left out.
    """
    gauge_group = group_named(group)
    beta = checks.number("beta", beta)
    lattice = checks.lattice(lattice)
    if len(lattice) != 2:
        raise ValueError(f"the lattice has {len(lattice)} dimensions, and exact values are known only in two")
    volume = math.prod(lattice)
    expansion = Expansion.cached(gauge_group, beta, volume)
    values: dict[str, Any] = {name: expansion.loop(size * size) for name, size in loop_sizes(lattice).items()}
    if checks.number("t", t) > 1:
        raise ValueError(f"t is {t}, but the forward process ends at 1")
    if t > 0:
        variance = noise_scale(torch.tensor(t, dtype=torch.float64, device="cpu")).item() ** 2
        per_link = _mean_of_noise(gauge_group, variance)
        sizes = {name: size for name, size in loop_sizes(lattice).items() if size < min(lattice)}
        values = {name: values[name] * per_link ** (4 * size) for name, size in sizes.items()}
        return values | ({} if gauge_group.is_special else {"chi_top": expansion.diffused_susceptibility(variance)})
    if not gauge_group.is_special:
        distribution = expansion.charge_distribution()
        values["chi_top"] = sum(q * q * p for q, p in distribution.items()) / volume
        values["P(Q)"] = distribution
    return values


def _mean_of_noise(group: Group, variance: float) -> float:
    """⟨exp(iσ η·T)⟩, which each link of a loop brings. The noise is a wrapped Gaussian, and not a heat kernel."""
    n, s = group.size, variance * group.norm
    laguerre = sum(math.comb(n, k + 1) * (-s) ** k / math.factorial(k) for k in range(n))
    return laguerre / n * math.exp(-s / 2 * (1 - group.is_special / n))
