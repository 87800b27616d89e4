"""Which chain and which site each lane holds.

A block is one register's worth of lattices. The lattice is cut into equal parts, and the lanes run over
the parts of a chain and then over chains: a small lattice stays whole, with a chain in every lane, and a
large one fills the lanes by itself. Kernels loop over the sites of one part. A hop out of a part lands
in the same arrays, with the lanes reordered.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

# Parts of this many sites keep a block's fields in the second-level cache.
_PART_SITES = 256


class Layout(NamedTuple):
    parts: int
    hops: np.ndarray  # [sites, 2D]: the site behind (2μ) or ahead (2μ + 1), complemented if in another part
    orders: np.ndarray  # [2D, lanes]: the lane that holds the neighbouring part
    sites: np.ndarray  # [sites, lanes]: the site's number in the whole lattice
    chains: np.ndarray  # [lanes]: the chain's number in the block
    homes: np.ndarray  # [volume]: site · D · components · lanes + part, the offset of a site's links


def cuts(lattice: tuple[int, ...], lanes: int) -> tuple[int, ...]:
    """Into how many parts each axis is cut."""

    def cost(cut: tuple[int, ...]) -> tuple[float, ...]:
        parts = math.prod(cut)
        surface = sum(pieces / extent for pieces, extent in zip(cut, lattice, strict=True) if pieces > 1)
        return max(math.prod(lattice) // parts, _PART_SITES), lanes % parts, parts, surface

    divisors = [[pieces for pieces in range(1, lanes + 1) if extent % pieces == 0] for extent in lattice]
    return min((cut for cut in product(*divisors) if lanes % math.prod(cut) <= lanes // 8), key=cost)


@lru_cache(maxsize=8)
def plan(lattice: tuple[int, ...], lanes: int, components: int, index_bytes: int) -> Layout:
    cut = cuts(lattice, lanes)
    shape = tuple(extent // pieces for extent, pieces in zip(lattice, cut, strict=True))
    dims, parts, count = len(lattice), math.prod(cut), math.prod(shape)
    chains, part = np.divmod(np.arange(lanes), parts)
    # Lanes left over after the last whole chain are their own neighbours, and are never read out.
    spare = chains == lanes // parts

    hops, orders = [], []
    for mu, step in product(range(dims), (-1, 1)):
        target = np.roll(np.arange(count).reshape(shape), -step, mu).ravel()
        position = np.indices(shape)[mu].ravel() + step
        leaves = (cut[mu] > 1) & ((position < 0) | (position == shape[mu]))
        hops.append(np.where(leaves, ~target, target))
        neighbour = np.roll(np.arange(parts).reshape(cut), -step, mu).ravel()
        orders.append(np.where(spare, np.arange(lanes), chains * parts + neighbour[part]))

    numbers = np.arange(math.prod(lattice)).reshape([n for pair in zip(cut, shape, strict=True) for n in pair])
    sites = numbers.transpose(*range(1, 2 * dims, 2), *range(0, 2 * dims, 2)).reshape(count, parts)
    homes = np.empty(sites.size, np.int64)
    homes[sites] = np.arange(count)[:, None] * (dims * components * lanes) + np.arange(parts)
    return Layout(
        parts,
        np.stack(hops, 1).astype(np.int32),
        np.array(orders, f"i{index_bytes}"),
        np.ascontiguousarray(sites[:, part]),
        chains,
        homes,
    )
