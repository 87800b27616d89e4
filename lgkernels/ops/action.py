"""Plaquettes, the Wilson action and what follows from them. Links are `[*batch, *lattice, D, N, N]`."""

import torch
from torch import Tensor

from lgkernels.geometry.paths import planes
from lgkernels.groups import GROUPS
from lgkernels.ops import checks
from lgkernels.ops.binding import bind, bind_check, empty_per_lattice

_plaquettes = bind(
    "plaquettes", "Tensor links", lambda u: u.new_empty((*u.shape[:-3], len(planes(u.shape[-3])), *u.shape[-2:]))
)
_action = bind("wilson_action", "Tensor links", empty_per_lattice)
_force = bind(
    "wilson_force",
    "Tensor links, str group",
    lambda u, group: u.new_empty((*u.shape[:-2], GROUPS[group].dimension), dtype=u.dtype.to_real()),
)
_charge = bind("topological_charge", "Tensor links", empty_per_lattice, differentiable=False)


def _as_integers(charges: Tensor) -> Tensor:
    # Looking waits for the device, which the capture of a CUDA graph forbids.
    if not (charges.is_cuda and torch.cuda.is_current_stream_capturing()) and not charges.isfinite().all():
        which = (~charges.isfinite()).flatten().nonzero()[0].item()
        raise ValueError(f"links has NaN or infinite entries in lattice {which}, which therefore has no charge")
    return charges.long()


_whole = bind_check("as_integers", _as_integers, Tensor.long)


def plaquettes(links: Tensor) -> Tensor:
    """U_μ(x) U_ν(x + μ) U_μ(x + ν)† U_ν(x)†, as a field with a channel per plane: (0, 1), (0, 2), …, (1, 2), …"""
    checks.links(links, fewest_dims=2)
    return _plaquettes(links)


def wilson_action(links: Tensor, beta: float | Tensor) -> Tensor:
    """S = β Σ (1 - Re Tr P / N) over sites and planes, `[*batch]`."""
    checks.links(links, fewest_dims=2)
    return checks.scalar("beta", beta, links) * _action(links)


def wilson_force(links: Tensor, beta: float | Tensor, group: str) -> Tensor:
    """-DᵃS, where Dᵃ varies a link as exp(iεTᵃ)·U: algebra, `[*batch, *lattice, D, generators]`."""
    checks.links(links, fewest_dims=2)
    return checks.scalar("beta", beta, links) * _force(links, checks.group(group, "links", links))


def topological_charge(links: Tensor) -> Tensor:
    """Q = Σ arg det P / 2π on a two-dimensional lattice, as int64 `[*batch]`. Links with NaN are refused."""
    dims = checks.links(links)
    if dims != 2:
        raise ValueError(f"links has {dims} dimensions, but topological_charge needs 2")
    return _whole(_charge(links).detach())
