"""The order of a packed fermion field: rows of sites, with a site in each lane, and the even rows first.

The lanes of a row are translations of one another, and those translations form a group. So a hop leads from a row to
one other row, with the lanes reordered. If all extents are even, the translations keep a site's parity.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    sites: np.ndarray  # [rows, lanes]: each site's number in the lattice
    neighbours: np.ndarray  # [rows, 2D]: the row that a hop leads to
    shifts: np.ndarray  # [rows, 2D]: the translation that comes with that hop. Number 0 is none.
    orders: np.ndarray  # [translations, lanes]: the lane that each lane is translated to. Spare lanes repeat the first.


def is_bipartite(lattice: tuple[int, ...]) -> bool:
    """Whether every hop changes the parity."""
    return not any(extent % 2 for extent in lattice)


def even_sites(lattice: tuple[int, ...]) -> np.ndarray:
    """A mask `[*lattice]`. Where there are no two parities, all sites count as even."""
    return np.indices(lattice).sum(0) % (2 if is_bipartite(lattice) else 1) == 0


def _translations(lattice: tuple[int, ...], lanes: int) -> tuple[np.ndarray, list[int]]:
    """As many translations as there are lanes for, and the box of sites that they tile the lattice with."""

    def box_of(cut: tuple[int, ...]) -> list[int]:
        box = [extent // pieces for extent, pieces in zip(lattice, cut, strict=True)]
        if is_bipartite(lattice) and (odd := [mu for mu, side in enumerate(box) if side % 2]):
            # Half of the shifts by such a box would change the parity.
            box[odd[0]] *= 2
        return box

    divisors = [[pieces for pieces in range(1, 2 * lanes + 1) if extent % pieces == 0] for extent in lattice]
    cuts = (cut for cut in product(*divisors) if math.prod(lattice) <= lanes * math.prod(box_of(cut)))
    cut = min(cuts, key=lambda cut: (math.prod(box_of(cut)), max(cut), -box_of(cut)[0]))
    shifts = np.array(list(np.ndindex(cut))) * np.floor_divide(lattice, cut)
    return shifts[shifts.sum(1) % 2 == 0] if is_bipartite(lattice) else shifts, box_of(cut)


@lru_cache(maxsize=8)
def rows_of(lattice: tuple[int, ...], lanes: int) -> Rows:
    def numbers(points: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(points, -1, 0)), lattice, mode="wrap")

    translations, box = _translations(lattice, lanes)
    points = np.indices(box).reshape(len(box), -1).T
    if is_bipartite(lattice):
        points = points[np.argsort(points.sum(1) % 2, kind="stable")]
    sites = numbers(points[:, None] + translations)
    row_of, lane_of = np.divmod(np.argsort(sites, None), len(translations))
    ends = np.stack([numbers(points + step * unit) for unit in np.eye(len(box), dtype=int) for step in (-1, 1)], 1)
    orders = lane_of[numbers(translations[:, None] + translations)]
    filled = np.where(np.arange(lanes) < len(translations), np.arange(lanes), 0)
    return Rows(sites[:, filled], row_of[ends], lane_of[ends], orders[:, filled])
