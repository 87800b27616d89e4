"""A tile of a bilinear layer with folded weights: see `lgkernels.backends.folding`.

A tile has a row per site, and a column per pair of an output and a local channel. `tl.dot` contracts the
weights with `DEPTH` transported channels at a time. The compiler drops any sum that a caller leaves unused.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.elementary import filled
from lgkernels.backends.triton.fours import Four, choose, load_four, scalar
from lgkernels.backends.triton.pauli import Pauli, add_pauli, combine, multiple_of_unit

SITES = tl.constexpr(32)
DEPTH = tl.constexpr(16)
_COLUMNS = 16  # more would spill registers


class Shape(NamedTuple):
    outputs: tl.constexpr
    channels: tl.constexpr
    near: tl.constexpr  # the channels at all positions
    tile_outputs: tl.constexpr
    tile_channels: tl.constexpr


class Sums(NamedTuple):
    x: Pauli  # what multiplies a local channel's Hermitian part
    y: Pauli  # and its anti-Hermitian part
    unit: Pauli  # and the unit matrix, with a column per output


def shape_of(outputs: int, channels: int, near: int) -> Shape:
    tile_channels = min(triton.next_power_of_2(channels), _COLUMNS)
    tile_outputs = min(triton.next_power_of_2(max(outputs, 1)), _COLUMNS // tile_channels)
    return Shape(*map(tl.constexpr, (outputs, channels, near, tile_outputs, tile_channels)))


@triton.jit
def zero_tile(tensor: tl.tensor, rows: tl.constexpr, columns: tl.constexpr) -> Pauli:
    return multiple_of_unit(tl.full((rows, columns), 0.0, tensor.dtype.element_ty))


@triton.jit
def add_dot(total: tl.tensor, left: tl.tensor, right: tl.tensor) -> tl.tensor:
    # The default would round single precision to TF32.
    return tl.dot(left, right, total, input_precision="ieee", out_dtype=total.dtype)


@triton.jit
def add_weighted(total: Pauli, m: Pauli, re_weights: tl.tensor, im_weights: tl.tensor) -> Pauli:
    return Pauli(_add_dots(total.re, m.re, re_weights), _add_dots(total.im, m.im, im_weights))


@triton.jit
def _add_dots(total: Four, p: Four, w: tl.tensor) -> Four:
    return Four(add_dot(total.s, p.s, w), add_dot(total.x, p.x, w), add_dot(total.y, p.y, w), add_dot(total.z, p.z, w))


@triton.jit
def load_weights(weights: tl.tensor, shape: Shape, pair: tl.tensor, n: tl.tensor, exists: tl.tensor) -> Four:
    """(A, B, C, D), or zeros. `pair` is output · (channels + 1) + local channel."""
    values = load_four(weights, tl.where(exists, pair.to(tl.int64) * (shape.near + 1) + n, 0))
    return choose(exists, values, scalar(filled(values.s, 0.0)))


@triton.jit
def columns(shape: Shape, first_output: tl.tensor, first_channel: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each column's output and local channel."""
    column = tl.arange(0, shape.tile_outputs * shape.tile_channels)[None, :]
    return first_output + column // shape.tile_channels, first_channel + column % shape.tile_channels


@triton.jit
def _tile_weights(
    weights: tl.tensor, shape: Shape, first_output: tl.tensor, first_channel: tl.tensor, n: tl.tensor, exists: tl.tensor
) -> tuple[Four, Four]:
    """Those of the tile's columns, and those of the unit matrix, which only the first channels' tile takes."""
    output, channel = columns(shape, first_output, first_channel)
    in_tile = exists & (output < shape.outputs) & (channel < shape.channels)
    own = load_weights(weights, shape, output * (shape.channels + 1) + channel, n, in_tile)
    output = first_output + tl.arange(0, shape.tile_outputs)[None, :]
    in_tile = exists & (output < shape.outputs) & (first_channel == 0)
    return own, load_weights(weights, shape, output * (shape.channels + 1) + shape.channels, n, in_tile)


@triton.jit
def _on_every_site(row: tl.tensor) -> Pauli:
    return multiple_of_unit(tl.broadcast_to(row, (SITES, row.shape[1])))


@triton.jit
def begin(weights: tl.tensor, shape: Shape, first_output: tl.tensor, first_channel: tl.tensor) -> Sums:
    """The terms with the unit matrix on the right."""
    own, unit = _tile_weights(weights, shape, first_output, first_channel, shape.near, True)
    return Sums(_on_every_site(own.s), _on_every_site(own.y), _on_every_site(unit.s))


@triton.jit
def near_channels(shape: Shape, first: tl.tensor) -> tl.tensor:
    """The next ones to contract, as a row. Those past the end repeat the last."""
    return tl.minimum(first + tl.arange(0, DEPTH), shape.near - 1)[None, :]


@triton.jit
def contract(
    sums: Sums,
    near: Pauli,
    weights: tl.tensor,
    shape: Shape,
    first_output: tl.tensor,
    first_channel: tl.tensor,
    first_near: tl.tensor,
) -> Sums:
    n = first_near + tl.arange(0, DEPTH)[:, None]
    own, unit = _tile_weights(weights, shape, first_output, first_channel, n, n < shape.near)
    return Sums(
        add_weighted(sums.x, near, own.s, own.x),
        add_weighted(sums.y, near, own.y, own.z),
        add_weighted(sums.unit, near, unit.s, unit.x),
    )


@triton.jit
def sum_columns(m: Pauli, shape: Shape, axis: tl.constexpr) -> Pauli:
    """Over the tile's outputs (axis 1) or its channels (axis 2)."""
    return Pauli(
        Four(*[tl.sum(tl.reshape(part, (SITES, shape.tile_outputs, shape.tile_channels)), axis) for part in m.re]),
        Four(*[tl.sum(tl.reshape(part, (SITES, shape.tile_outputs, shape.tile_channels)), axis) for part in m.im]),
    )


@triton.jit
def finish(sums: Sums, local: Pauli, shape: Shape) -> Pauli:
    """The tile's share of its outputs."""
    return add_pauli(sums.unit, sum_columns(combine(local, sums.x, sums.y), shape, 2))
