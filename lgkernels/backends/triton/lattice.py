"""Sites and the hops between them. Hop 2μ goes backwards along direction μ, and 2μ + 1 forwards."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor


class Lattice(NamedTuple):
    neighbours: tl.tensor  # [volume, hops]. A table costs less than the divisions that it saves.
    volume: tl.tensor
    dims: tl.constexpr


class Site(NamedTuple):
    origin: tl.tensor  # the row at which its lattice begins
    place: tl.tensor  # within that lattice


def table(values: np.ndarray, device: torch.device) -> Tensor:
    """Integers that kernels look up. The copy is complete on return, so any stream may read it."""
    dtype = np.int32 if values.max(initial=0) < 2**31 else np.int64
    return torch.from_numpy(np.ascontiguousarray(values, dtype)).to(device)


@lru_cache(maxsize=32)
def lattice_on(extents: tuple[int, ...], device: torch.device) -> Lattice:
    places = np.arange(math.prod(extents)).reshape(extents)
    neighbours = np.stack([np.roll(places, shift, mu) for mu in range(len(extents)) for shift in (1, -1)], -1)
    return Lattice(table(neighbours, device), places.size, tl.constexpr(len(extents)))


def lattice_of(links: Tensor) -> Lattice:
    return lattice_on(tuple(links.shape[-3 - links.shape[-3] : -3]), links.device)


def site_count(links: Tensor) -> int:
    """Over the whole batch."""
    return links.shape[:-3].numel()


@triton.jit
def site_at(lattice: Lattice, row: tl.tensor) -> Site:
    place = row % lattice.volume
    return Site(row - place, place)


@triton.jit
def row_of(site: Site) -> tl.tensor:
    return site.origin + site.place


@triton.jit
def move(lattice: Lattice, site: Site, hop: tl.tensor) -> Site:
    return Site(site.origin, tl.load(lattice.neighbours + (site.place * (2 * lattice.dims) + hop)).to(tl.int64))


@triton.jit
def crossing(lattice: Lattice, site: Site, hop: tl.tensor) -> tuple[tl.tensor, tl.tensor, Site]:
    """The index of the link that a hop crosses, whether it goes that link's way, and where it ends."""
    end, forwards = move(lattice, site, hop), (hop & 1) == 1
    return (site.origin + tl.where(forwards, site.place, end.place)) * lattice.dims + (hop >> 1), forwards, end


@triton.jit
def sideways(mu: tl.tensor, number: tl.tensor) -> tl.tensor:
    """One of the 2D - 2 hops that do not run along μ."""
    return tl.where(number < 2 * mu, number, number + 2)
