"""What a network is trained to give. An objective draws a problem for each lattice, and then has a loss for each."""

import math
from typing import Any

import torch
from torch import Tensor

import lgkernels
from lgkernels import layouts
from lgmodel.models.diffusion import (
    FORCE_TIME,
    noise_scale,
    per_lattice,
    score_matching_loss,
    time_of,
    variance_along_path,
)
from lgmodel.models.model import Model
from lgmodel.theory.theory import Theory
from lgmodel.training.recipe import Recipe

_NOISE_STEPS = 3
# Training leaves out this share at either end of the weights' path, where the loss is singular.
_MARGIN = 1e-4


class Denoising:
    """The paper's objective: the score of one Gaussian step."""

    def __init__(self, recipe: Recipe, theory: Theory) -> None:
        self._recipe, self._theory = recipe, theory

    def draw(self, links: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Draw log-uniform times, and the noise."""
        depth = _one_from_each_stratum(len(links), generator)
        if points := self._recipe.time_points:
            depth = (depth * points).floor().clamp(max=points - 1) / (points - 1)
        t = torch.exp(math.log(self._recipe.t_min) * depth)
        return t.to(links.device), _noise(links, self._theory, generator)

    def losses(self, model: Model, links: Tensor, t: Tensor, noise: Tensor) -> Tensor:
        copies = 2 if self._recipe.paired_noise else 1
        links, t, noise = torch.cat((links,) * copies), torch.cat((t,) * copies), torch.cat((noise, -noise)[:copies])
        sigma = noise_scale(t, self._recipe.noise_base)
        losses = sigma**self._recipe.loss_weight * score_matching_loss(model, links, t, sigma, noise)
        return losses.view(copies, -1).mean(0)


class Weights:
    """The score under the heat kernel. Up to a constant, the loss is the variance of log w for each link and generator.

    Both the force at the clean links and the noise's own score have the wanted score as their mean. The first is
    quiet at small σ and the second at large, so the target blends them.
    """

    def __init__(self, recipe: Recipe, theory: Theory) -> None:
        self._recipe, self._theory, self._group = recipe, theory, theory.group

    def draw(self, links: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Draw the variances as the sampler meets them, the share of σ² that each stands for, and the noise."""
        place = _MARGIN + (1 - 2 * _MARGIN) * _one_from_each_stratum(len(links), generator).double()
        with torch.enable_grad():
            variance = variance_along_path(place.requires_grad_(), self._theory.group, self._theory.stiffness)
            (share,) = torch.autograd.grad(variance.sum(), place)
        noises = (_noise(links, self._theory, generator) for _ in range(_NOISE_STEPS))
        return variance.detach().float().to(links.device), share.float().to(links.device), *noises

    def losses(self, model: Model, links: Tensor, variance: Tensor, share: Tensor, *noises: Tensor) -> Tensor:
        noisy, target = self._problem(links, per_lattice(variance, noises[0]), noises)
        score = model(noisy, time_of(variance, self._recipe.noise_base))
        return share * (score * (score - 2 * target)).flatten(1).mean(1)

    @torch.no_grad()
    def _problem(self, links: Tensor, variance: Tensor, noises: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        group, precision = self._group, len(noises) / variance
        stiff = variance * self._theory.stiffness * 2 * group.norm / group.size
        # The group's curvature narrows the Gaussian that stands for a short heat kernel, and flattens its score.
        curvature = links.real.new_full((group.dimension,), group.size / 24)
        curvature[group.size**2 - 1 :] = 0
        target = self._theory.force(links) / (1 + stiff)
        for noise in noises:
            x = noise * (precision + curvature).rsqrt()
            step = lgkernels.group_exp(x)
            carried = lgkernels.matmul(lgkernels.matmul(step, layouts.to_anti_hermitian(target)), step.mH)
            own = x * (stiff / (1 + stiff) / len(noises) * (precision - curvature))
            links = lgkernels.matmul(step, links)
            target = layouts.from_anti_hermitian(carried, group.name) - own
        return links, target


class Force:
    """The objective of a guide: the action's force, which comes with the links."""

    def draw(self, links: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        return ()

    def losses(self, model: Model, links: Tensor, force: Tensor) -> Tensor:
        return (model(links, FORCE_TIME) - force).square().flatten(1).mean(1)


def objective_of(recipe: Recipe, theory: Theory) -> Any:
    if recipe.objective == "force":
        return Force()
    return (Weights if recipe.objective == "weights" else Denoising)(recipe, theory)


def _source(generator: torch.Generator) -> dict[str, Any]:
    """The keywords with which a seed gives the same numbers whatever the device and torch's defaults."""
    return {"generator": generator, "dtype": torch.float32, "device": "cpu"}


def _one_from_each_stratum(count: int, generator: torch.Generator) -> Tensor:
    return (torch.arange(count, device="cpu") + torch.rand(count, **_source(generator))) / count


def _noise(links: Tensor, theory: Theory, generator: torch.Generator) -> Tensor:
    return torch.randn((*links.shape[:-2], theory.group.dimension), **_source(generator)).to(links.device)
