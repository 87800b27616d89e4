"""Loads and stores of an ordinary tensor, whose items are too long for one access.

If each thread took its own item, every access of a warp would be full of gaps. So a program moves a tile with a column
for each item, along which the threads lie side by side. Triton passes that tile through shared memory.
"""

import triton
import triton.language as tl


@triton.jit
def _as_row(index: tl.tensor) -> tl.tensor:
    """The index as a row. The sum changes nothing, but keeps Triton from recomputing it in every thread."""
    return tl.sum(index[:, None], 1)[None, :]


@triton.jit
def _rows(tile: tl.tensor, count: tl.constexpr) -> tl.tuple:
    """The first `count` rows of a tile."""
    half: tl.constexpr = tile.shape[0] // 2
    if half == 0:
        return (tl.reshape(tile, tile.shape[1:]),)
    else:
        upper, lower = tl.split(tl.permute(tl.reshape(tile, (2, half, tile.shape[1])), (1, 2, 0)))
        if count > half:
            return _rows(upper, half) + _rows(lower, count - half)
        else:
            return _rows(upper, count)


@triton.jit
def stacked(rows: tl.tuple, height: tl.constexpr) -> tl.tensor:
    """A tile that begins with these rows."""
    if height == 1:
        return tl.ravel(rows[0])[None, :]
    else:
        upper = stacked(rows[: height // 2], height // 2)
        lower = stacked(rows[height // 2 :], height // 2) if len(rows) > height // 2 else upper
        # While the items stay on the last axis, each thread keeps its own, and only the store moves any number.
        return tl.reshape(tl.permute(tl.join(upper, lower), (2, 0, 1)), (height, upper.shape[1]))


@triton.jit
def load_staged(data: tl.tensor, index: tl.tensor, length: tl.constexpr, height: tl.constexpr) -> tl.tuple:
    """Load items through a tile, whose `height` is a power of two and at least the items' `length`."""
    real = tl.arange(0, height)[:, None]
    return _rows(tl.load(data + (_as_row(index) * length + real), real < length), length)


@triton.jit
def store_staged(data: tl.tensor, index: tl.tensor, item: tl.tuple, height: tl.constexpr, mask: tl.tensor) -> None:
    real, column = tl.arange(0, height)[:, None], _as_row(tl.ravel(tl.where(mask, index, -1)))
    tl.store(data + (column * len(item) + real), stacked(item, height), (real < len(item)) & (column >= 0))
