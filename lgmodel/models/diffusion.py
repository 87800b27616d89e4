"""The forward process, and the loss that teaches a network to undo it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Group, group_named, lattice_dims
from lgmodel.models.network import time_of_each
from lgmodel.support import checks

NOISE_BASE = 25.0
# At this diffusion time, a model's score stands in for the action's force.
FORCE_TIME = 1e-3


def check_times(t_min: float, t_max: float) -> None:
    if not 0 < checks.number("t_min", t_min) <= checks.number("t_max", t_max) <= 1:
        raise ValueError(f"t_min is {t_min} and t_max {t_max}, but they need 0 < t_min ≤ t_max ≤ 1")


def noise_scale(t: float | Tensor, base: float = NOISE_BASE) -> Tensor:
    """σ(t) of the forward process: σ² = (base²ᵗ - 1) / (2 ln base)."""
    t = t if isinstance(t, Tensor) else torch.tensor(float(t), device="cpu")
    return torch.sqrt(torch.expm1(2 * math.log(base) * t) / (2 * math.log(base)))


def time_of(variance: Tensor, base: float) -> Tensor:
    """The t at which σ² has this value."""
    return torch.log1p(2 * math.log(base) * variance) / (2 * math.log(base))


def fading_rate(group: Group) -> float:
    """The rate at which the heat kernel lowers a plaquette's mean, as exp(-rate·σ²)."""
    return 2 * group.norm * group.dimension / group.size


def path_length(group: Group, beta: float) -> float:
    """How far the score changes between t = 0 and the Haar measure, which sets the number of steps.

    Up to a factor, it is about the integral of the score's slope over σ².
    """
    return math.log1p(3 * beta * group.norm / group.size / fading_rate(group))


def variance_along_path(place: Tensor, group: Group, beta: float) -> Tensor:
    """σ², from 0 at `place` 0 to infinity at 1, such that equal steps cover equal parts of `path_length`."""
    length = max(path_length(group, beta), 1e-6)
    return -torch.log1p(-torch.expm1(length * place) / math.expm1(length)) / fading_rate(group)


def diffuse(
    links: Tensor, t: float | Tensor, group: str, *, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """The paper's forward process: the links exp(iσ η·T)·U at time t, and the normal noise η as algebra.

    A network learns the score if it is trained to give -η/σ, where σ is `noise_scale(t)`.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        t: from 0 to 1. It is a number, or one for each lattice, `[*batch]`.
        generator: the source of the noise, on the links' device. The default is torch's.
    """
    found = group_named(group)
    t = time_of_each(links, t, found.name, lattice_dims(links, found.name))
    if not ((t >= 0) & (t <= 1)).all():
        raise ValueError(f"t reaches from {t.min():g} to {t.max():g}, but the forward process runs from 0 to 1")
    noise = torch.randn((*links.shape[:-2], found.dimension), dtype=t.dtype, device=t.device, generator=generator)
    return noised(links, noise_scale(t), noise), noise


def noised(links: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    """exp(iσ η·T) · links, with one σ per lattice."""
    return lgkernels.matmul(lgkernels.group_exp(per_lattice(sigma, noise) * noise), links)


def score_matching_loss(
    score: Callable[[Tensor, Tensor], Tensor], links: Tensor, t: Tensor, sigma: Tensor, noise: Tensor
) -> Tensor:
    """Each lattice's mean of (score + η/σ)², less the term η²/σ² that no network changes."""
    estimate = score(noised(links, sigma, noise), t)
    return (estimate * (estimate + noise * per_lattice(2 / sigma, noise))).flatten(1).mean(1)


def per_lattice(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value per lattice so that it broadcasts against `like`."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))
