"""Which chain and which site each lane holds.

A block is one register's worth of lattices. The lattice is cut into equal parts, and the lanes run over
the parts of a chain and then over chains: a small lattice stays whole, with a chain in every lane, and a
large one fills the lanes by itself. Kernels loop over the sites of one part. A hop out of a part lands
in the same arrays, with the lanes reordered.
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

# A site of a part, and by which shift that part differs from each lane's own.
Place = tuple[Any, Any]

# Parts with no more sites, and no more reals in their links, keep a block's fields in the second-level cache.
_PART_SITES, _PART_REALS = 256, 6144
# Three slices of a column with so many stay in the caches of one core. In two dimensions, any slices do.
_SLICE_REALS = 16_000
# The fields of a part with so many sites leave the caches between one sweep and the next.
SITES_BEYOND_THE_CACHE = 1024
# The heatbath takes every other site.
_SITES_AHEAD = 2


class Layout(NamedTuple):
    parts: int
    hops: np.ndarray  # [sites, 2D]: the site that a hop leads to, complemented if in another part
    shifts: np.ndarray  # [parts, 2D]: the shift after such a hop. Shift k takes part 0 to part k.
    orders: np.ndarray  # [parts, lanes]: the lane that holds each lane's part after a shift
    fellows: np.ndarray  # [parts, lanes]: the lane that holds this part of each lane's chain
    sites: np.ndarray  # [sites, lanes]: the site's number in the whole lattice
    chains: np.ndarray  # [1, lanes]: the chain's number in the block
    homes: np.ndarray  # [volume]: site · lanes + part, where a site of the first chain lies


@lru_cache(maxsize=8)
def cuts(lattice: tuple[int, ...], lanes: int, link_length: int) -> tuple[int, ...]:
    """Into how many parts each axis is cut."""
    small_enough = min(_PART_SITES, _PART_REALS // (len(lattice) * link_length))

    def cost(cut: tuple[int, ...]) -> tuple[float, ...]:
        parts = math.prod(cut)
        surface = sum(pieces / extent for pieces, extent in zip(cut, lattice, strict=True) if pieces > 1)
        # Across an odd part the lanes differ in colour, and the heatbath must visit each site twice.
        is_odd = any(pieces > 1 and extent // pieces % 2 for pieces, extent in zip(cut, lattice, strict=True))
        return max(math.prod(lattice) // parts, small_enough), lanes % parts, parts, surface, is_odd

    divisors = [[pieces for pieces in range(1, lanes + 1) if extent % pieces == 0] for extent in lattice]
    return min((cut for cut in product(*divisors) if lanes % math.prod(cut) <= lanes // 8), key=cost)


def _in_columns(shape: tuple[int, ...], link_length: int) -> np.ndarray:
    """The sites of a part, in columns along the first axis whose slices stay in the cache until the next one."""
    counts = np.ones(len(shape), int)
    while (
        len(shape) > 2
        and math.prod(widths := np.ceil(np.divide(shape, counts))[1:]) * len(shape) * link_length > _SLICE_REALS
    ):
        counts[1 + np.argmax(widths)] += 1
    coordinates = np.indices(shape).reshape(len(shape), -1)
    return np.lexsort((coordinates * counts[:, None] // np.array(shape)[:, None])[::-1])


@lru_cache(maxsize=8)
def plan(lattice: tuple[int, ...], lanes: int, link_length: int, index_bytes: int) -> Layout:
    cut = cuts(lattice, lanes, link_length)
    shape = tuple(extent // pieces for extent, pieces in zip(lattice, cut, strict=True))
    dims, parts, count = len(lattice), math.prod(cut), math.prod(shape)
    chains, part = np.divmod(np.arange(lanes), parts)
    # Lanes left over after the last whole chain are their own neighbours, and are never read out.
    spare = chains == lanes // parts

    hops, shifts, all_parts, order = [], [], np.arange(parts).reshape(cut), _in_columns(shape, link_length)
    ranks = np.argsort(order).reshape(shape)
    for mu, step in product(range(dims), (-1, 1)):
        target = np.roll(ranks, -step, mu).ravel()[order]
        position = np.indices(shape)[mu].ravel()[order] + step
        leaves = (cut[mu] > 1) & ((position < 0) | (position == shape[mu]))
        hops.append(np.where(leaves, ~target, target))
        shifts.append(np.roll(all_parts, -step, mu).ravel())
    shifted = np.array([np.roll(all_parts, np.negative(by), range(dims)).ravel()[part] for by in np.ndindex(cut)])
    orders, fellows = (
        np.where(spare, np.arange(lanes), chains * parts + each).astype(f"i{index_bytes}")
        for each in (shifted, np.arange(parts)[:, None])
    )

    numbers = np.arange(math.prod(lattice)).reshape([n for pair in zip(cut, shape, strict=True) for n in pair])
    sites = numbers.transpose(*range(1, 2 * dims, 2), *range(0, 2 * dims, 2)).reshape(count, parts)[order]
    homes = np.empty(sites.size, np.int64)
    homes[sites] = np.arange(count)[:, None] * lanes + np.arange(parts)
    tables = np.stack(hops, 1).astype(np.int32), np.stack(shifts, 1), orders, fellows
    return Layout(parts, *tables, np.ascontiguousarray(sites[:, part]), chains[None], homes)


@inline
def block_of(blocks: Field, layout: Layout, block: int) -> Field:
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
        later, lanes = builder.add(site, INT(_SITES_AHEAD)), width.function(builder, field)
        prefetch.function(builder, field, builder.mul(later, lanes), builder.mul(channel, lanes))


@macro
def fetch(builder: Any, layout: Layout, field: Field, place: Place, channel: Any) -> Item:
    look_ahead.function(builder, layout, field, place[0], channel)
    (site, shift), before = place, builder.block
    item = load.function(builder, field, site, channel)
    with builder.if_then(builder.icmp_signed("!=", shift, INT(0))):
        permuted = permute.function(builder, item, lanes_at.function(builder, layout.orders, shift, field))
        within = builder.block
    return tuple(merged(builder, {before: x, within: y}) for x, y in zip(item, permuted, strict=True))
