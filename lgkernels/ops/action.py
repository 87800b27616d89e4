"""Plaquettes, the Wilson action and what follows from them. Links are `[*batch, *lattice, D, N, N]`."""

import math
from itertools import zip_longest

import torch
from torch import Tensor

from lgkernels.geometry.paths import staple_hops
from lgkernels.ops import checks
from lgkernels.ops.binding import bind, bind_check, empty_algebra, empty_like_first, empty_per_lattice, empty_per_plane
from lgkernels.ops.couplings import times_beta
from lgkernels.ops.lines import for_staples, weighted_lines

_plaquettes = bind("plaquettes", "Tensor links", empty_per_plane)
_staples = bind("staples", "Tensor links", empty_like_first)
_action = bind("wilson_action", "Tensor links", empty_per_lattice)
_force = bind("wilson_force", "Tensor links, float beta, str group", empty_algebra)
_charge = bind("topological_charge", "Tensor links", empty_per_lattice, differentiable=False)


def _as_integers(charges: Tensor) -> Tensor:
    if checks.may_look_at(charges) and not math.isfinite(charges.sum().item()):
        which = (~charges.isfinite()).flatten().nonzero()[0].item()
        raise ValueError(f"links has NaN or infinite entries in lattice {which}, which therefore has no charge")
    return charges.long()


_whole = bind_check("as_integers", _as_integers, Tensor.long)


def plaquettes(links: Tensor) -> Tensor:
    """U_μ(x) U_ν(x + μ) U_μ(x + ν)† U_ν(x)†, as a field with a channel per plane: (0, 1), (0, 2), …, (1, 2), …"""
    checks.links(links, fewest_dims=2)
    return _plaquettes(links)


def staples(links: Tensor, *, staple_weights: Tensor | None = None) -> Tensor:
    """Each link's sum of staples C, shaped like the links. C·U† is the sum of the plaquettes that end in U†.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        staple_weights: real or complex, and broadcasting to `[*batch, *lattice, D, 2(D - 1)]`. The last axis runs over
            the other directions in rising order, each forwards and then backwards. Their batch axes may also
            outgrow those of `links`. Along the last batch axis, such weights share one computation of the staples.
    """
    dims = int(checks.links(links, fewest_dims=2))
    if staple_weights is None:
        return _staples(links)
    checks.any_weights("staple_weights", staple_weights, links)
    own, last_axis = links.shape[: -3 - dims], -4 - dims
    # Axes that do not fit stay those of the links, and are refused with the weights' other axes.
    pairs = zip_longest(own[::-1], staple_weights.shape[: -2 - dims][::-1], fillvalue=1)
    batch = [theirs if ours == 1 else ours for ours, theirs in pairs][::-1]
    each = links.expand(*batch, *links.shape[-3 - dims :])
    weights = for_staples(staple_weights, each)
    if not batch or batch[-1] < 2 or (own and own[-1] > 1):
        return weighted_lines(each, weights, staple_hops(dims), dims, False)
    shared = (links.squeeze(last_axis) if own else links).expand_as(each.select(last_axis, 0))
    return weighted_lines(shared, weights.movedim(last_axis, -3).flatten(-4, -3), staple_hops(dims), dims, True)


def wilson_action(links: Tensor, beta: float | Tensor) -> Tensor:
    """S = β Σ (1 - Re Tr P / N) over sites and planes, `[*batch]`. A tensor `beta` broadcasts to `[*batch]`."""
    checks.links(links, fewest_dims=2)
    return times_beta(beta, links, _action(links))


def wilson_force(links: Tensor, beta: float | Tensor, group: str) -> Tensor:
    """The force -DᵃS as algebra, `[*batch, *lattice, D, generators]`. Dᵃ varies a link as exp(iεTᵃ)·U."""
    checks.links(links, fewest_dims=2)
    group = checks.group(group, "links", links)
    # A compiled graph would hold only for one value of an operator's number.
    if isinstance(beta, Tensor) or torch.compiler.is_compiling():
        return times_beta(beta, links, _force(links, 1.0, group))
    return _force(links, checks.number("beta", beta), group)


def topological_charge(links: Tensor) -> Tensor:
    """Q = Σ arg det P / 2π on a two-dimensional lattice, as int64 `[*batch]`. Links with NaN are refused."""
    dims = checks.links(links)
    if dims != 2:
        raise ValueError(f"links has {dims} dimensions, but topological_charge needs 2")
    return _whole(_charge(links).detach())
