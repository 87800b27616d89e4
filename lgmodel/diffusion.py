"""The forward process, and the loss that teaches a network to undo it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import group_named

NOISE_BASE = 25.0
# A model's score at this time stands for the force.
FORCE_TIME = 1e-3


def noise_scale(t: Tensor, base: float = NOISE_BASE) -> Tensor:
    """σ(t) of the variance-expanding process."""
    return torch.sqrt(torch.expm1(2 * math.log(base) * t) / (2 * math.log(base)))


def time_of(variance: Tensor, base: float) -> Tensor:
    """The t at which σ² has this value."""
    return torch.log1p(2 * math.log(base) * variance) / (2 * math.log(base))


def fading_rate(group: str) -> float:
    """Under the heat kernel, a plaquette's mean falls as exp(-rate·σ²)."""
    gauge_group = group_named(group)
    return 2 * gauge_group.norm * gauge_group.dimension / gauge_group.size


def path_length(group: str, beta: float) -> float:
    """Up to a factor, about the integral over σ² of the score's slope. Steps must be short where that is large."""
    gauge_group = group_named(group)
    return math.log1p(3 * beta * gauge_group.norm / gauge_group.size / fading_rate(group))


def variance_along_path(place: Tensor, group: str, beta: float) -> Tensor:
    """σ², from 0 at `place` 0 to infinity at 1, such that equal steps cover equal parts of `path_length`."""
    length = max(path_length(group, beta), 1e-6)
    return -torch.log1p(-torch.expm1(length * place) / math.expm1(length)) / fading_rate(group)


def diffuse(links: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    """exp(iσ η·T) · links, with one σ per lattice."""
    return lgkernels.matmul(lgkernels.group_exp(per_lattice(sigma, noise) * noise), links)


def score_matching_loss(
    score: Callable[[Tensor, Tensor], Tensor], links: Tensor, t: Tensor, sigma: Tensor, noise: Tensor
) -> Tensor:
    """Each lattice's mean of (score + η/σ)², less the term η²/σ² that no network changes."""
    estimate = score(diffuse(links, sigma, noise), t)
    return (estimate * (estimate + noise * per_lattice(2 / sigma, noise))).flatten(1).mean(1)


def per_lattice(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))
