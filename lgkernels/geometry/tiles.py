"""The geometry of the winding move: tiles of a 2D lattice, and a snake through each tile's plaquettes."""

import math
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

# A unit of charge spread over n plaquettes costs about βπ²/n at N = 2, so this size keeps a quarter of the moves.
PLAQUETTES_PER_BETA = 3.5


def tile_beta(beta: float, size: int) -> float:
    """The β of U(2) at which a unit of charge costs as much as here. It sets the size of the tiles."""
    return 2 * beta / size


class Tiles(NamedTuple):
    """All tiles of one shape, and the snake through them, as arrays.

    Each plaquette lists its four edges anticlockwise, ending with the one by which the snake enters. The
    edge by which it leaves then points from the snake's right to its left, and those before it are the
    right-hand wall.
    """

    numbers: Any  # [tiles]: each tile's place in the noise counter
    corners: Any  # [tiles, 2]
    edges: Any  # [plaquettes, 4, (x, y, direction, walked forwards)], from the tile's corner
    exits: Any  # [plaquettes]: the edge by which the snake leaves


@lru_cache(maxsize=16)
def tile(lattice: tuple[int, ...], beta: float) -> list[Tiles]:
    """Cut the lattice into nearly equal tiles, grouped by shape."""
    area = max(4.0, PLAQUETTES_PER_BETA * beta)
    side = min(math.sqrt(area), *lattice)
    columns = _cut(lattice[0], side if lattice[0] <= lattice[1] else area / side)
    rows = _cut(lattice[1], area * len(columns) / lattice[0])
    by_shape: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
    for number, ((x, right), (y, top)) in enumerate(product(columns, rows)):
        by_shape.setdefault((right - x, top - y), []).append((number, x, y))
    tables = {shape: np.array(tiles) for shape, tiles in by_shape.items()}
    return [Tiles(table[:, 0].copy(), table[:, 1:].copy(), *_snake(*shape)) for shape, table in tables.items()]


def tile_count(lattice: tuple[int, ...], beta: float) -> int:
    return sum(len(tiles.numbers) for tiles in tile(lattice, beta))


def tile_owners(lattice: tuple[int, ...], beta: float) -> np.ndarray:
    """`[*lattice]`: the number of the only tile that may turn a site's links, before the offset."""
    owners = np.empty(lattice, np.int64)
    for tiles in tile(lattice, beta):
        x, y = (tiles.corners[:, None] + tiles.edges[..., :2].min(1)).T
        owners[x, y] = tiles.numbers
    return owners


def _cut(extent: int, length: float) -> list[tuple[int, int]]:
    pieces = max(1, min(round(extent / length), extent // 2))
    return list(pairwise(extent * piece // pieces for piece in range(pieces + 1)))


def _snake(width: int, height: int) -> tuple[np.ndarray, np.ndarray]:
    cells = [(x, y if x % 2 == 0 else height - 1 - y) for x in range(width) for y in range(height)]
    side_towards = {(0, -1): 0, (1, 0): 1, (0, 1): 2, (-1, 0): 3}
    edges, exits = [], []
    entry = 0
    for (x, y), (next_x, next_y) in pairwise([*cells, (width, cells[-1][1])]):
        sides = [(x, y, 0, 1), (x + 1, y, 1, 1), (x, y + 1, 0, 0), (x, y, 1, 0)]
        leaving = side_towards[next_x - x, next_y - y]
        edges.append(sides[entry + 1 :] + sides[: entry + 1])
        exits.append((leaving - entry - 1) % 4)
        entry = (leaving + 2) % 4
    return np.array(edges), np.array(exits)
