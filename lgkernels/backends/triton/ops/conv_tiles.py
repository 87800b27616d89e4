"""A tile of a bilinear layer with folded weights: see `lgkernels.backends.folding`.

A tile has a row per site, and a column per pair of an output and a local channel. `tl.dot` contracts the
weights with `DEPTH` transported channels at a time. The compiler drops any sum that a caller leaves unused.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.fields import Field, Item, load, zeros
from lgkernels.backends.triton.runtime.translation import formulas

DEPTH = tl.constexpr(16)
# By N, the most sites and columns of a tile. More would spill registers, or overfill the shared memory.
_TILES = {1: (32, 16), 2: (32, 16), 3: (16, 8)}


class Shape(NamedTuple):
    outputs: tl.constexpr
    channels: tl.constexpr  # the left factors
    stored: tl.constexpr  # the channels of the right field
    moved: tl.constexpr  # those at all positions
    near: tl.constexpr  # the right factors. For a complex weight, they go on with i times those and the unit matrix.
    has_y: tl.constexpr  # without the daggers of the left factors, Y is X
    sites: tl.constexpr
    tile_outputs: tl.constexpr
    tile_channels: tl.constexpr


def shape_of(weight: tuple[int, ...], channels: int, stored: int, positions: int, size: int) -> Shape:
    (outputs, left, right), (sites, most_columns) = weight, _TILES[size]
    tile_channels = min(triton.next_power_of_2(max(channels, 1)), most_columns)
    tile_outputs = min(triton.next_power_of_2(max(outputs, 1)), most_columns // tile_channels)
    sizes = outputs, channels, stored, stored * positions, right // 2, left > channels + 1
    return Shape(*map(tl.constexpr, (*sizes, sites, tile_outputs, tile_channels)))


@triton.jit
def zero_tile(like: Field, rows: tl.constexpr, columns: tl.constexpr) -> Item:
    return zeros(like, tl.full((rows, columns), 0, tl.int32))


@triton.jit
def add_dot(total: tl.tensor, left: tl.tensor, right: tl.tensor) -> tl.tensor:
    # The default would round single precision to TF32.
    return tl.dot(left, right, total, input_precision="ieee", out_dtype=total.dtype)


@triton.jit
def add_weighted(total: Item, m: Item, for_a: tl.tensor, for_b: tl.tensor) -> Item:
    weights = formulas.by_part(m, for_a, for_b)
    result: Item = ()
    for k in tl.static_range(len(m)):
        result += (add_dot(total[k], m[k], weights[k]),)
    return result


@triton.jit
def load_weights(weights: Field, shape: Shape, pair: tl.tensor, n: tl.tensor, exists: tl.tensor) -> Item:
    """Load (A, B, C, D), or zeros where none `exists`. `pair` is output · (channels + 1) + local channel."""
    index = tl.where(exists, pair.to(tl.int64) * (shape.near + 1) + n, 0)
    return formulas.choose(exists, load(weights, index), zeros(weights, index))


@triton.jit
def columns(shape: Shape, first_output: tl.tensor, first_channel: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each column's output and local channel."""
    column = tl.arange(0, shape.tile_outputs * shape.tile_channels)[None, :]
    return first_output + column // shape.tile_channels, first_channel + column % shape.tile_channels


@triton.jit
def tile_weights(
    weights: Field, shape: Shape, first_output: tl.tensor, first_channel: tl.tensor, n: tl.tensor, exists: tl.tensor
) -> tuple[Item, Item]:
    """The weights of the tile's columns, and those of the unit matrix, which only the first tile of channels takes."""
    output, channel = columns(shape, first_output, first_channel)
    in_tile = exists & (output < shape.outputs) & (channel < shape.channels)
    own = load_weights(weights, shape, output * (shape.channels + 1) + channel, n, in_tile)
    output = first_output + tl.arange(0, shape.tile_outputs)[None, :]
    in_tile = exists & (output < shape.outputs) & (first_channel == 0)
    return own, load_weights(weights, shape, output * (shape.channels + 1) + shape.channels, n, in_tile)


@triton.jit
def unit_sums(like: Field, shape: Shape, weights: Item) -> tuple[Item, Item]:
    """X and Y on every site, with the unit matrix as their only term."""
    on_every_site = [tl.broadcast_to(row, (shape.sites, row.shape[1])) for row in weights]
    return formulas.unit_sums(zeros(like, on_every_site[0]), on_every_site)


@triton.jit
def sum_columns(m: Item, shape: Shape, axis: tl.constexpr) -> Item:
    """Sum over the tile's outputs (axis 1) or its channels (axis 2)."""
    return [tl.sum(tl.reshape(part, (shape.sites, shape.tile_outputs, shape.tile_channels)), axis) for part in m]
