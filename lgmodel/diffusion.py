"""The forward process, and the loss that teaches a network to undo it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import lgkernels

_BASE = 25.0


def noise_scale(t: Tensor) -> Tensor:
    """σ(t) of the variance-expanding process."""
    return torch.sqrt(torch.expm1(2 * math.log(_BASE) * t) / (2 * math.log(_BASE)))


def diffuse(links: Tensor, t: Tensor, noise: Tensor) -> Tensor:
    """exp(iσ(t) η·T) · links, with one t per lattice."""
    return lgkernels.matmul(lgkernels.group_exp(_per_lattice(noise_scale(t), noise) * noise), links)


def score_matching_loss(score: Callable[[Tensor, Tensor], Tensor], links: Tensor, t: Tensor, noise: Tensor) -> Tensor:
    """The mean of (score + η/σ)², less the term η²/σ² that no network changes."""
    # With both signs of the noise, the part of the gradient that diverges as σ → 0 cancels.
    links, t, noise = torch.cat((links, links)), torch.cat((t, t)), torch.cat((noise, -noise))
    estimate = score(diffuse(links, t, noise), t)
    return (estimate * (estimate + noise * _per_lattice(2 / noise_scale(t), noise))).mean()


def _per_lattice(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))
