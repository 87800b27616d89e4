"""Sites, and walks between them along the paths of a `Table`."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of
from lgkernels.backends.triton.fields import Field, Item, field_to_gather, index_of, load, zeros
from lgkernels.backends.triton.runtime.tables import kept, on_device
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.geometry.paths import Sums, Table, table_of
from lgkernels.geometry.sublattices import Checkerboard


class Lattice(NamedTuple):
    neighbours: tl.tensor  # [volume, hops]. A table costs less than the divisions that it saves.
    volume: tl.tensor
    is_sorted: tl.constexpr  # the table is then [hops, volume], which a warp reads without gaps
    dims: tl.constexpr


class Site(NamedTuple):
    origin: tl.tensor  # the row at which its lattice begins
    place: tl.tensor  # within that lattice


@kept(most=1024)
def table_on(sums: Sums, device: torch.device) -> Table:
    hops, weights, *starts = table_of(sums)
    send = partial(on_device, device=device)
    return Table(send(hops), tuple(map(send, weights)), *map(send, starts))


@kept(most=32)
def lattice_on(extents: tuple[int, ...], device: torch.device, is_sorted: bool = True) -> Lattice:
    places = np.arange(math.prod(extents)).reshape(extents)
    by_hop = [np.roll(places, shift, mu) for mu in range(len(extents)) for shift in (1, -1)]
    neighbours = on_device(np.stack(by_hop, 0 if is_sorted else -1), device)
    return Lattice(neighbours, places.size, tl.constexpr(is_sorted), tl.constexpr(len(extents)))


@kept(most=32)
def sites_on(board: Checkerboard, extents: tuple[int, ...], device: torch.device) -> Tensor:
    return on_device(board.sites(extents), device)


def lattice_of(links: Tensor) -> Lattice:
    return lattice_on(extents_of(links.shape), links.device)


def hop_count(table: Table) -> int:
    """The number of hops in all the table's paths."""
    return len(table.hops) - 1


def links_to_walk(links: Tensor, hops: float) -> Field:
    """The links as a field, for a kernel that takes so many hops from each site."""
    return field_to_gather(links, links.shape[-3], hops / links.shape[-3])


@triton.jit
def site_at(lattice: Lattice, row: tl.tensor) -> Site:
    place = row % lattice.volume
    return Site(row - place, place)


@triton.jit
def row_among(lattice: Lattice, places: tl.tensor, per_lattice: tl.tensor, index: tl.tensor) -> tl.tensor:
    """The row of site `index`, where the count takes only those sites of each lattice that `places` lists."""
    return index // per_lattice * lattice.volume + tl.load(places + index % per_lattice)


@triton.jit
def row_of(site: Site) -> tl.tensor:
    return site.origin + site.place


@triton.jit
def move(lattice: Lattice, site: Site, hop: tl.tensor) -> Site:
    if lattice.is_sorted:
        entry = lattice.neighbours + tl.cast(hop, tl.int64) * lattice.volume + site.place
    else:
        entry = lattice.neighbours + (site.place * (2 * lattice.dims) + hop)
    return Site(site.origin, tl.load(entry).to(tl.int64))


@triton.jit
def cross(lattice: Lattice, links: Field, site: Site, hop: tl.tensor) -> tuple[Item, Site]:
    """The line of one hop, and its end."""
    end, forwards = move(lattice, site, hop), (hop & 1) == 1
    tail = site.origin + tl.where(forwards, site.place, end.place)
    return formulas.oriented(load(links, index_of(links, tail, hop >> 1, lattice.dims)), forwards), end


@triton.jit
def span(starts: tl.tensor, which: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The start and the stop of a path among a `Table`'s hops, or of a channel among its paths."""
    return tl.load(starts + which), tl.load(starts + which + 1)


@triton.jit
def _hop(table: Table, start: tl.tensor, stop: tl.tensor, k: tl.tensor, back: tl.constexpr) -> tl.tensor:
    return tl.load(table.hops + (start + stop - 1 - k)) ^ 1 if back else tl.load(table.hops + k)


@triton.jit
def walk_between(
    lattice: Lattice, links: Field, site: Site, table: Table, start: tl.tensor, stop: tl.tensor, back: tl.constexpr
) -> tuple[Item, Site]:
    """The line of hops `start` to `stop`, and its end. With `back`, they are retraced from last to first."""
    line = formulas.unit(zeros(links, site.place))
    if start < stop:
        line, site = cross(lattice, links, site, _hop(table, start, stop, start, back))
    for k in range(start + 1, stop):
        link, site = cross(lattice, links, site, _hop(table, start, stop, k, back))
        line = formulas.matmul(line, link)
    return line, site


@triton.jit
def walk(
    lattice: Lattice, links: Field, site: Site, table: Table, path: tl.tensor, back: tl.constexpr = False
) -> tuple[Item, Site]:
    start, stop = span(table.path_starts, path)
    return walk_between(lattice, links, site, table, start, stop, back)


@triton.jit
def weight_of(table: Table, path: tl.tensor, like: Field) -> Item:
    weight: Item = ()
    for k in tl.static_range(len(table.weights)):
        weight += (tl.load(table.weights[k] + path).to(like[0].data.dtype.element_ty),)
    return weight
