"""The output layer of a wide network at N = 2, on tensor cores.

Those round their factors to TF32. So each factor is split into a head that TF32 holds and the rest, and three
products give about single precision. A tile has a row for each site, and a column for each channel. The sums X and Y
have a column for each local channel of each of the program's two outputs.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.triton.fields import Field, Item, field_of, load, new_field, store, zeros
from lgkernels.backends.triton.lattice import row_of
from lgkernels.backends.triton.launch import BLOCK, items, kernel, prepare
from lgkernels.backends.triton.runtime.graphs import Call
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.sizes import load_sizes
from lgkernels.backends.triton.samplers.state import State, link_at, site_in
from lgkernels.backends.triton.score.network import neighbour

# With fewer channels, a tile would hold too much padding.
WIDE = 12
_SITES, _CHANNELS = tl.constexpr(16), tl.constexpr(16)
_COLUMNS = tl.constexpr(2 * _CHANNELS.value)
_BLOCK = tl.constexpr(_COLUMNS.value * _CHANNELS.value)
# Adding the one and keeping the other rounds a float's bits to TF32's.
_HALF_DIGIT, _DIGITS = 0x1000, tl.constexpr(-0x2000)


class WideLayer(NamedTuple):
    """The layer's weights, by steps. A step takes one tile of the channels at one position of the stencil."""

    weights: tl.tensor  # [pairs of outputs, tiles, steps, (A, B, C, D), columns, transported channel]
    of_unit: Field  # [pairs of outputs, tiles, columns]: (A, B, C, D) of the transported unit matrix
    linear: tl.tensor  # [outputs, near]: B of the local one
    # Were it a constant, Triton would move the rounding behind the change of layout, where every warp repeats it.
    half_digit: int
    outputs: tl.constexpr
    channels: tl.constexpr

    @property
    def most_registers(self) -> int:
        """The limit for a thread. Left to itself, ptxas takes half as many again, to load early."""
        return 128


def is_wide(folded: Tensor, size: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether to use tensor cores. NVIDIA's GPUs have TF32 from capability 8 on, and only some of AMD's have it."""
    lacks_tf32 = torch.version.hip or (device.type == "cuda" and torch.cuda.get_device_capability(device)[0] < 8)
    return folded.shape[1] - 1 >= WIDE and size == 2 and dtype == torch.float32 and not lacks_tf32


def in_tiles(folded: Tensor, device: torch.device) -> WideLayer:
    def cut(weights: Tensor, axis: int, size: int = _CHANNELS.value) -> Tensor:
        padding = (0, 0) * (weights.ndim - 1 - axis) + (0, -weights.shape[axis] % size)
        return torch.nn.functional.pad(weights, padding).unflatten(axis, (-1, size))

    outputs, channels, own = len(folded), folded.shape[1] - 1, cut(cut(folded[:, :-1].float(), 1), 0, 2).transpose(1, 2)
    weights = cut(own[..., :-1, :].unflatten(4, (-1, channels)), 5).flatten(4, 5).permute(0, 1, 4, 6, 2, 3, 5)
    parts = weights, own[..., -1, :], folded[:, -1, :-1, 1].float()
    weights, of_unit, linear = (each.contiguous().to(device) for each in parts)
    return WideLayer(weights, field_of(of_unit), linear, _HALF_DIGIT, tl.constexpr(outputs), tl.constexpr(channels))


class Stencil(NamedTuple):
    """The lines to each site's neighbours, which `linear_terms` leaves for `add_products`. Padded to whole programs."""

    lines: Field  # [rows, positions + 1], less their phases
    ends: tl.tensor  # [rows, positions + 1]: the row of each position, and that in the state's drifts


def new_stencil(rows: int, dims: int, like: Tensor) -> Stencil:
    size = triton.cdiv(rows, BLOCK.value) * BLOCK.value * (2 * dims + 2)
    return Stencil(new_field(size, 4, like), like.new_empty(size, dtype=torch.int64))


@triton.jit
def _in_stencil(state: State, block: tl.constexpr) -> tl.tensor:
    return (tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)) * (2 * state.dims + 2)


def launches(rows: int, state: State, copy: int, field: Field, layer: WideLayer, stencil: Stencil) -> list[Call]:
    outputs = layer.outputs.value
    return [
        prepare(linear_terms, rows, state, copy, field, layer, stencil, columns=(outputs,)),
        prepare(add_products, rows, state, field, layer, stencil, block=_SITES.value, columns=(-(-outputs // 2),)),
    ]


@kernel
def linear_terms(
    count: tl.int64, state: State, copy: tl.int64, field: Field, layer: WideLayer, stencil: Stencil
) -> None:
    """Store the terms of the local unit matrix, and the stencil. `add_products` has no registers left for these."""
    row, live = items(count)
    site, mu = site_in(state, row, copy), tl.program_id(1)
    positions: tl.constexpr = 2 * state.dims + 1
    score, first = zeros(state.drifts, row), _in_stencil(state, BLOCK)
    takes_notes = tl.full(row.shape, mu, tl.int32) == 0
    for position in range(positions):
        line, source = neighbour(state, site, row, position)
        store(stencil.lines, first + position, line[:4], takes_notes)
        tl.store(stencil.ends + (first + position), source, takes_notes)
        total = zeros(field, row)
        for channel in range(layer.channels):
            weight = tl.load(layer.linear + (mu * positions + position) * layer.channels + channel)
            total = formulas.add_scaled(total, weight, load(field, channel * count + source))
        strength = load_sizes(state.numbers).strength
        score = formulas.add(score, formulas.score_of(formulas.carry(line, total), strength, score))
    store(state.drifts, link_at(state, row_of(site), mu), score, live)
    tl.store(stencil.ends + (first + positions), row_of(site), takes_notes)


@triton.jit
def _split(x: tl.tensor, half_digit: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    head = ((x.to(tl.int32, bitcast=True) + half_digit) & _DIGITS).to(tl.float32, bitcast=True)
    return head, x - head


@triton.jit
def _add_to_sums(x: Item, y: Item, near: Item, weights: tl.tensor, half_digit: tl.tensor) -> tuple[Item, Item]:
    """Add one Hermitian part to X and Y, by three TF32 products with the small terms first."""
    for_x, rest_for_x = _split(tl.load(weights), half_digit)
    for_y, rest_for_y = _split(tl.load(weights + 2 * _BLOCK), half_digit)
    new_x: Item = ()
    new_y: Item = ()
    for k in tl.static_range(len(near)):
        head, rest = _split(near[k], half_digit)
        new_x += (tl.dot(head, for_x, tl.dot(head, rest_for_x, tl.dot(rest, for_x, x[k], "tf32"), "tf32"), "tf32"),)
        new_y += (tl.dot(head, for_y, tl.dot(head, rest_for_y, tl.dot(rest, for_y, y[k], "tf32"), "tf32"), "tf32"),)
    return new_x, new_y


@triton.jit
def _channels(field: Field, layer: WideLayer, channel: tl.tensor, rows: tl.tensor, row: tl.tensor) -> Item:
    return load(field, tl.minimum(channel, layer.channels - 1) * rows + row)


@triton.jit
def _sums(
    state: State, field: Field, layer: WideLayer, stencil: Stencil, rows: tl.tensor, tile: tl.tensor
) -> tuple[Item, Item]:
    """X and Y of one tile of columns. The compiler drops those that the caller leaves unused."""
    tiles: tl.constexpr = (layer.channels + _CHANNELS - 1) // _CHANNELS
    steps: tl.constexpr = (2 * state.dims + 1) * tiles
    channel, column = tl.arange(0, _CHANNELS), tl.arange(0, _COLUMNS)[None, :]
    of_unit = [tl.broadcast_to(each, (_SITES, _COLUMNS)) for each in load(layer.of_unit, tile * _COLUMNS + column)]
    x, y = formulas.unit_sums(zeros(field, of_unit[0]), of_unit)
    xa, xb = formulas.hermitian_parts(x)
    ya, yb = formulas.hermitian_parts(y)
    for step in range(steps):
        position = step // tiles
        near_channel, place = (
            channel[None, :] + (step - position * tiles) * _CHANNELS,
            _in_stencil(state, _SITES)[:, None] + position,
        )
        near = _channels(field, layer, near_channel, rows, tl.load(stencil.ends + place))
        a, b = formulas.hermitian_parts(formulas.carry(load(stencil.lines, place), near))
        weights = layer.weights + (tile * steps + step) * (4 * _BLOCK) + (column * _CHANNELS + channel[:, None])
        xa, ya = _add_to_sums(xa, ya, a, weights, layer.half_digit)
        xb, yb = _add_to_sums(xb, yb, b, weights + _BLOCK, layer.half_digit)
    return formulas.from_hermitian_parts(xa + xb), formulas.from_hermitian_parts(ya + yb)


@triton.jit
def _combined(scalars: Item, vectors: Item) -> Item:
    """Each four reals of `PauliParts` are a scalar and a vector."""
    item: Item = ()
    for k in tl.static_range(len(scalars)):
        item += (vectors[k] if k % 4 else scalars[k],)
    return item


@kernel
def add_products(count: tl.int64, state: State, field: Field, layer: WideLayer, stencil: Stencil) -> None:
    row, live = items(count, _SITES)
    row, live, pair = row[:, None], live[:, None], tl.program_id(1).to(tl.int64)
    tiles: tl.constexpr = (layer.channels + _CHANNELS - 1) // _CHANNELS
    score = zeros(state.drifts, tl.full((_SITES, 2), 0, tl.int32))
    for tile in range(tiles):
        # In one pass, the sums of the vectors and those of the scalars would spill registers.
        vectors = _sums(state, field, layer, stencil, count, pair * tiles + tile)
        scalars = _sums(state, field, layer, stencil, count, pair * tiles + tile)
        x, y = _combined(scalars[0], vectors[0]), _combined(scalars[1], vectors[1])
        channel = (tl.arange(0, _COLUMNS)[None, :] & (_CHANNELS - 1)) + tile * _CHANNELS
        product = formulas.layer_product(_channels(field, layer, channel, count, row), x, y)
        terms = formulas.score_of(product, load_sizes(state.numbers).strength, score)
        score = formulas.add(score, [tl.sum(tl.reshape(each, (_SITES, 2, _CHANNELS)), 2) for each in terms])
    mu = 2 * pair + tl.arange(0, 2)[None, :]
    row_in_drifts = tl.load(stencil.ends + (_in_stencil(state, _SITES)[:, None] + (2 * state.dims + 1)))
    link = link_at(state, row_in_drifts, tl.minimum(mu, layer.outputs - 1))
    store(state.drifts, link, formulas.add(load(state.drifts, link), score), live & (mu < layer.outputs))
