"""Trying an action on a few fixed links: whether it can be sampled, how stiff it is, and what tells it from another."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import lgkernels
from lgkernels import layouts
from lgkernels.chains import Action, Group, seeded_generator


@torch.no_grad()
def check_action(action: Action, name: str, links: Tensor, beta: float, group: Group) -> None:
    value = action(links, beta)
    if not isinstance(value, Tensor) or value.shape != (len(links),):
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise ValueError(f"the action {name} returns {got} for {len(links)} lattices, but must return S, [batch]")
    if value.dtype not in (torch.float32, torch.float64):
        hint = ": a complex action cannot be sampled, so take its real part" if value.is_complex() else ""
        raise ValueError(f"the action {name} returns {value.dtype}, but must return float32 or float64{hint}")
    if not value.isfinite().all():
        raise ValueError(f"the action {name} returns NaN or infinity for random links")
    require_own_links(lambda each: action(each, beta), f"the action {name}", links[:1], group)
    omega = layouts.random_elements(links.shape[:-3], group.name, seed=1, dtype=links.dtype, device=links.device)
    change = (action(layouts.gauge_transform(links, omega), beta) - value).abs().max().item()
    # The limit allows for the rounding of the total, and of its terms, which may cancel.
    terms = links[0].numel() ** 0.5 * max(1.0, beta)
    if not change <= 30 * torch.finfo(torch.float32).eps * (value.abs().max().item() + terms):
        raise ValueError(
            f"the action {name} is not gauge invariant: a random transformation changed it by {change:.3g}"
        )


@torch.no_grad()
def require_own_links(function: Callable[[Tensor], Tensor], what: str, links: Tensor, group: Group) -> None:
    """Refuse a function whose value for this one lattice changes with the rest of its batch, or from call to call."""
    alone, among = (function(torch.cat((links, _noisy_links(links, group, size))))[0] for size in (10, 0.3))
    scale = alone.double().norm() + math.sqrt(links.numel())
    if not (among - alone).double().norm() <= 1e-4 * scale:
        raise ValueError(
            f"{what} gives other values for the same links, so a Metropolis test cannot be exact. "
            "If it calls a module with dropout or a norm over the batch, call that module's eval()"
        )


@torch.no_grad()
def stiffness_of(action: Action, like: Tensor, beta: float, group: Group) -> float:
    """The Wilson β with the same curvature: how much a small noise on unit links raises the action, over Wilson's."""
    warm, cold = _noisy_links(like, group, 0.1), _noisy_links(like, group, 0)
    ratio = ((action(warm, beta) - action(cold, beta)).sum() / lgkernels.wilson_action(warm, 1).sum()).item()
    # The rounding hides differences between machines.
    return float(f"{ratio:.3g}") if 0 < ratio < math.inf else beta


@torch.no_grad()
def probe_of(action: Action, like: Tensor, beta: float, group: Group) -> list[float]:
    """The action's values on fixed links, which tell it from another."""
    values = torch.cat([action(_noisy_links(like, group, size), beta) for size in (0.3, 1, 10)])
    return values.nan_to_num(0, 0, 0).tolist()


def _noisy_links(like: Tensor, group: Group, size: float) -> Tensor:
    """Links exp(i·size·η), with a fixed noise η that is the same on every device."""
    shape = *like.shape[:-2], group.dimension
    x = size * torch.randn(shape, dtype=torch.float32, device="cpu", generator=seeded_generator(0))
    return lgkernels.group_exp(x.to(like.device, like.dtype.to_real()))
