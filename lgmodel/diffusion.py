"""The forward process, and the loss that teaches a network to undo it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import lgkernels

NOISE_BASE = 25.0


def noise_scale(t: Tensor, base: float = NOISE_BASE) -> Tensor:
    """σ(t) of the variance-expanding process."""
    return torch.sqrt(torch.expm1(2 * math.log(base) * t) / (2 * math.log(base)))


def diffuse(links: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    """exp(iσ η·T) · links, with one σ per lattice."""
    return lgkernels.matmul(lgkernels.group_exp(_per_lattice(sigma, noise) * noise), links)


def score_matching_loss(
    score: Callable[[Tensor, Tensor], Tensor], links: Tensor, t: Tensor, sigma: Tensor, noise: Tensor
) -> Tensor:
    """Each lattice's mean of (score + η/σ)², less the term η²/σ² that no network changes."""
    estimate = score(diffuse(links, sigma, noise), t)
    return (estimate * (estimate + noise * _per_lattice(2 / sigma, noise))).flatten(1).mean(1)


def _per_lattice(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))
