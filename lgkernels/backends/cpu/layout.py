"""Which chain and which site each lane holds.

A block is the chains that fill one register's lanes. Each lattice is cut into equal domains, and the lanes run over the
domains of a chain and then over chains. So a small lattice stays whole, with a chain in every lane, and a large one
fills the lanes by itself. Kernels loop over the sites of one domain. A hop out of a domain lands in the same arrays,
with the lanes reordered.
"""

import math
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.simd.fields import Field, at, from_site, lanes_at, load, prefetch, width
from lgkernels.backends.cpu.simd.lanes import Item, permute
from lgkernels.backends.cpu.simd.macros import INT, macro, merged

# A site of a domain, and by which shift that domain differs from each lane's own.
Place = tuple[Any, Any]

# A domain with at most so many sites, and reals in its links, keeps a block's fields in the L2 cache.
_DOMAIN_SITES, _DOMAIN_REALS = 256, 6144
# Three slices of a column fit one core's caches if each has at most so many reals. In two dimensions they always do.
_SLICE_REALS = 16_000
# The fields of a domain with so many sites leave the caches between one sweep and the next.
SITES_BEYOND_THE_CACHE = 1024
# Prefetching looks two sites ahead, because the heatbath takes every other site.
SITES_AHEAD = 2


class Layout(NamedTuple):
    domains: int
    hops: np.ndarray  # [sites, 2D]: the site that a hop leads to, complemented if in another domain
    shifts: np.ndarray  # [domains, 2D]: the shift after such a hop. Shift k takes domain 0 to domain k.
    orders: np.ndarray  # [domains, lanes]: the lane that holds each lane's domain after a shift
    lanes_of_chain: np.ndarray  # [domains, lanes]: the lane that holds this domain of each lane's chain
    sites: np.ndarray  # [sites, lanes]: the site's number in the whole lattice
    chains: np.ndarray  # [1, lanes]: the chain's number in the block
    homes: np.ndarray  # [volume]: site · lanes + domain, where a site of the first chain lies


@lru_cache(maxsize=8)
def cuts(lattice: tuple[int, ...], lanes: int, link_length: int, fills_lanes: bool = False) -> tuple[int, ...]:
    """Into how many domains each axis is cut. A lattice that `fills_lanes` takes as many as it can, however small."""
    small_enough = 1 if fills_lanes else min(_DOMAIN_SITES, _DOMAIN_REALS // (len(lattice) * link_length))

    def cost(cut: tuple[int, ...]) -> tuple[float, ...]:
        domains = math.prod(cut)
        surface = sum(pieces / extent for pieces, extent in zip(cut, lattice, strict=True) if pieces > 1)
        # Across an odd domain the lanes differ in sublattice, and the heatbath must visit each site twice.
        is_odd = any(pieces > 1 and extent // pieces % 2 for pieces, extent in zip(cut, lattice, strict=True))
        return max(math.prod(lattice) // domains, small_enough), lanes % domains, domains, surface, is_odd

    divisors = [[pieces for pieces in range(1, lanes + 1) if extent % pieces == 0] for extent in lattice]
    return min((cut for cut in product(*divisors) if lanes % math.prod(cut) <= lanes // 8), key=cost)


def _in_columns(shape: tuple[int, ...], link_length: int) -> np.ndarray:
    """The sites of a domain, in columns along the first axis whose slices stay in the cache until the next one."""
    counts = np.ones(len(shape), int)
    while (
        len(shape) > 2
        and math.prod(widths := np.ceil(np.divide(shape, counts))[1:]) * len(shape) * link_length > _SLICE_REALS
    ):
        counts[1 + np.argmax(widths)] += 1
    coordinates = np.indices(shape).reshape(len(shape), -1)
    return np.lexsort((coordinates * counts[:, None] // np.array(shape)[:, None])[::-1])


@lru_cache(maxsize=8)
def plan(lattice: tuple[int, ...], lanes: int, link_length: int, index_bytes: int, fills_lanes: bool = False) -> Layout:
    cut = cuts(lattice, lanes, link_length, fills_lanes)
    shape = tuple(extent // pieces for extent, pieces in zip(lattice, cut, strict=True))
    dims, domains, count = len(lattice), math.prod(cut), math.prod(shape)
    chains, domain = np.divmod(np.arange(lanes), domains)
    # Lanes left over after the last whole chain are their own neighbours, and are never read out.
    spare = chains == lanes // domains

    hops, shifts, all_domains, order = [], [], np.arange(domains).reshape(cut), _in_columns(shape, link_length)
    ranks = np.argsort(order).reshape(shape)
    for mu, step in product(range(dims), (-1, 1)):
        target = np.roll(ranks, -step, mu).ravel()[order]
        position = np.indices(shape)[mu].ravel()[order] + step
        leaves = (cut[mu] > 1) & ((position < 0) | (position == shape[mu]))
        hops.append(np.where(leaves, ~target, target))
        shifts.append(np.roll(all_domains, -step, mu).ravel())
    shifted = np.array([np.roll(all_domains, np.negative(by), range(dims)).ravel()[domain] for by in np.ndindex(cut)])
    orders, lanes_of_chain = (
        np.where(spare, np.arange(lanes), chains * domains + each).astype(f"i{index_bytes}")
        for each in (shifted, np.arange(domains)[:, None])
    )

    numbers = np.arange(math.prod(lattice)).reshape([n for pair in zip(cut, shape, strict=True) for n in pair])
    sites = numbers.transpose(*range(1, 2 * dims, 2), *range(0, 2 * dims, 2)).reshape(count, domains)[order]
    homes = np.empty(sites.size, np.int64)
    homes[sites] = np.arange(count)[:, None] * lanes + np.arange(domains)
    tables = np.stack(hops, 1).astype(np.int32), np.stack(shifts, 1), orders, lanes_of_chain
    return Layout(domains, *tables, np.ascontiguousarray(sites[:, domain]), chains[None], homes)


@inline
def block_of(blocks: Field | None, layout: Layout, block: int) -> Field:
    return from_site(blocks, block * len(layout.hops))


@macro
def after_hop(builder: Any, layout: Layout, place: Place, hop: Any) -> Place:
    target, shift = at.function(builder, layout.hops, place[0], hop), at.function(builder, layout.shifts, place[1], hop)
    leaves = builder.icmp_signed("<", target, INT(0))
    return builder.select(leaves, builder.not_(target), target), builder.select(leaves, shift, place[1])


@macro
def look_ahead(builder: Any, layout: Layout, field: Field, site: Any, channel: Any) -> None:
    """Start to load what a later site will want. The processor's own guesses come too late on a large lattice."""
    with builder.if_then(builder.icmp_signed(">=", layout.hops.shape[0], INT(SITES_BEYOND_THE_CACHE)), likely=False):
        later, lanes = builder.add(site, INT(SITES_AHEAD)), width.function(builder, field)
        prefetch.function(builder, field, builder.mul(later, lanes), builder.mul(channel, lanes))


def shifted(builder: Any, item: Item, orders: Any, shift: Any, like: Field) -> Item:
    """The item with its lanes in the order of this shift. Most shifts are 0, which changes nothing."""
    before = builder.block
    with builder.if_then(builder.icmp_signed("!=", shift, INT(0))):
        permuted = permute.function(builder, item, lanes_at.function(builder, orders, shift, like))
        within = builder.block
    return tuple(merged(builder, {before: x, within: y}) for x, y in zip(item, permuted, strict=True))


@macro
def fetch(builder: Any, layout: Layout, field: Field, place: Place, channel: Any) -> Item:
    look_ahead.function(builder, layout, field, place[0], channel)
    return shifted(builder, load.function(builder, field, place[0], channel), layout.orders, place[1], field)
