"""The score network in three phases: plaquettes, the hidden layer and the output layer.

The weights are folded: see `lgkernels.backends.folding`. Each thread has a site, and keeps the sums X and Y for
a tile of outputs and local channels in registers while the transported channels stream past. That takes fewer
instructions than `tl.dot`, which would pad a narrow layer, and needs no shared memory.

A field has an item of `HermitianParts` for each of `[channels, chains · volume]`.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.triton.fields import Field, Item, field_of, load, store, zeros
from lgkernels.backends.triton.lattice import Site, cross, row_of, walk
from lgkernels.backends.triton.launch import kernel
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.sizes import load_sizes
from lgkernels.backends.triton.samplers.state import State, link_at, own_items, site_in
from lgkernels.geometry.paths import Table

# By N: the sums of this many single-precision pairs of an output and a channel fill half of a thread's registers.
_PAIRS = {1: 8, 2: 8, 3: 2}
# A lean network has half as many, so that a multiprocessor has the registers for two programs of 256 sites.
_LEAN_PAIRS, _LEAN_REGISTERS = 4, 128


class Layer(NamedTuple):
    weights: Field  # [output tiles, channel tiles, near + 1, tile outputs, tile channels + 1, 4]
    # The number of channels again. As a plain `int` it stops the unrolling of their loop, which would take more
    # registers.
    trips: Any
    outputs: tl.constexpr
    channels: tl.constexpr
    tile_outputs: tl.constexpr
    tile_channels: tl.constexpr


class Net(NamedTuple):
    """The layers, and the fields that they pass on."""

    squares: Table
    plaquettes: Field
    first: Layer
    modulation: tl.tensor
    hidden: Field
    second: Any  # a `Layer`, or None if it is wide
    is_flat: tl.constexpr
    is_lean: tl.constexpr

    @property
    def most_registers(self) -> int | None:
        return _LEAN_REGISTERS if self.is_lean.value else None


def flat(folded: Tensor, dtype: torch.dtype, device: torch.device) -> Layer:
    """The hidden layer in two dimensions, for N < 3: one tile, with the weights as they are folded."""
    return Layer(field_of(folded.to(device, dtype)), *map(tl.constexpr, (1, len(folded), 1, len(folded), 1)))


def tiled(folded: Tensor, size: int, dtype: torch.dtype, device: torch.device, is_lean: bool) -> Layer:
    """Put each tile's weights in the order of use. Only an output's first tile has those of the local unit matrix."""
    outputs, channels = len(folded), folded.shape[1] - 1
    pairs = _LEAN_PAIRS if is_lean else _PAIRS[size] * 4 // dtype.itemsize
    tile_channels = triton.cdiv(channels, triton.cdiv(channels, pairs))
    # Beside one channel, the unit matrix's sums count too.
    tile_outputs = min(outputs, max(1, pairs // max(tile_channels, 2)))
    padded = torch.nn.functional.pad(folded, (0, 0, 0, 0, 0, 0, 0, -outputs % tile_outputs))
    own = torch.nn.functional.pad(padded[:, :-1], (0, 0, 0, 0, 0, -channels % tile_channels))
    weights = torch.nn.functional.pad(own.unflatten(1, (-1, tile_channels)), (0, 0, 0, 0, 0, 1))
    weights[:, 0, -1] = padded[:, -1]
    weights = weights.unflatten(0, (-1, tile_outputs)).permute(0, 2, 4, 1, 3, 5).contiguous()
    sizes = map(tl.constexpr, (outputs, channels, tile_outputs, tile_channels))
    return Layer(field_of(weights.to(device, dtype)), channels if is_lean else tl.constexpr(channels), *sizes)


@triton.jit
def neighbour(state: State, site: Site, row: tl.tensor, position: tl.tensor) -> tuple[Item, tl.tensor]:
    """The line to a position of the stencil, and its row in a field."""
    link, end = cross(state.lattice, state.links, site, tl.maximum(position - 1, 0))
    line = formulas.choose(position > 0, link, formulas.unit(link))
    return line, row + tl.where(position > 0, end.place - site.place, 0)


@triton.jit
def _contract(
    state: State, site: Site, row: tl.tensor, rows: tl.tensor, field: Field, layer: Layer, tile: tl.tensor
) -> tl.tuple:
    """(X, Y) for each pair of the tile. The compiler drops any sum that the caller leaves unused."""
    positions: tl.constexpr = 2 * state.dims + 1
    near: tl.constexpr = positions * layer.channels
    pairs: tl.constexpr = layer.tile_outputs * (layer.tile_channels + 1)
    first = tl.full(row.shape, 0, tl.int64) + tile * ((near + 1) * pairs)
    sums: tl.tuple = ()
    for pair in tl.static_range(pairs):
        sums += (formulas.unit_sums(zeros(field, row), load(layer.weights, first + (near * pairs + pair))),)
    for position in range(positions):
        line, source = neighbour(state, site, row, position)
        for channel in range(layer.trips):
            m = formulas.carry(line, load(field, channel * rows + source))
            before, sums = sums, ()
            for pair in tl.static_range(pairs):
                sums += (formulas.add_to_sums(before[pair][0], before[pair][1], m, load(layer.weights, first + pair)),)
            first += pairs
    return sums


@triton.jit
def _outputs(
    state: State, site: Site, row: tl.tensor, rows: tl.tensor, field: Field, layer: Layer, column: tl.tensor
) -> tl.tuple:
    """Compute the output channels of one tile."""
    tiles: tl.constexpr = (layer.channels + layer.tile_channels - 1) // layer.tile_channels
    totals: tl.tuple = ()
    for _ in tl.static_range(layer.tile_outputs):
        totals += (zeros(field, row),)
    for tile in range(tiles):
        sums = _contract(state, site, row, rows, field, layer, tl.full((), column, tl.int64) * tiles + tile)
        before, totals = totals, ()
        for output in tl.static_range(layer.tile_outputs):
            total = formulas.add(before[output], sums[(output + 1) * (layer.tile_channels + 1) - 1][0])
            for k in tl.static_range(layer.tile_channels):
                local = load(field, tl.minimum(tile * layer.tile_channels + k, layer.channels - 1) * rows + row)
                x, y = sums[output * (layer.tile_channels + 1) + k]
                total = formulas.add_layer_product(total, local, x, y)
            totals += (total,)
    return totals


@triton.jit
def _flat_sums(near: tl.tuple, weights: Field, first: tl.tensor) -> tuple[Item, Item]:
    x, y = formulas.unit_sums(near[0], load(weights, first + len(near)))
    for n in tl.static_range(len(near)):
        x, y = formulas.add_to_sums(x, y, near[n], load(weights, first + n))
    return x, y


@triton.jit
def _store_hidden(
    out: Field, output: tl.tensor, rows: tl.tensor, row: tl.tensor, m: Item, modulation: tl.tensor, live: tl.tensor
) -> None:
    numbers = [tl.load(modulation + (3 * output + j)) for j in (0, 1, 2)]
    store(out, output * rows + row, formulas.modulated(m, numbers), live)


@triton.jit
def store_plaquettes(
    count: tl.tensor, row: tl.tensor, live: tl.tensor, state: State, copy: tl.tensor, net: Net
) -> None:
    site = site_in(state, row, copy)
    for plane in range(state.dims * (state.dims - 1) // 2):
        loop = walk(state.lattice, state.links, site, net.squares, plane)[0]
        store(net.plaquettes, plane * count + row, formulas.to_parts(loop), live)


@triton.jit
def _store_flat(count: tl.tensor, row: tl.tensor, live: tl.tensor, state: State, site: Site, net: Net) -> None:
    """Compute the hidden layer in two dimensions. A site's five plaquettes stay in registers for all outputs."""
    near: tl.tuple = (load(net.plaquettes, row),)
    for position in tl.static_range(1, 5):
        line, source = neighbour(state, site, row, position)
        near += (formulas.carry(line, load(net.plaquettes, source)),)
    for output in range(net.first.outputs):
        first = tl.full(row.shape, 0, tl.int64) + 12 * output
        x, y = _flat_sums(near, net.first.weights, first)
        total = formulas.add_layer_product(_flat_sums(near, net.first.weights, first + 6)[0], near[0], x, y)
        _store_hidden(net.hidden, output, count, row, total, net.modulation, live)


@triton.jit
def store_hidden(
    count: tl.tensor, row: tl.tensor, live: tl.tensor, state: State, copy: tl.tensor, net: Net, column: tl.tensor
) -> None:
    site = site_in(state, row, copy)
    if net.is_flat:
        _store_flat(count, row, live, state, site, net)
    else:
        outputs = _outputs(state, site, row, count, net.plaquettes, net.first, column)
        for k in tl.static_range(net.first.tile_outputs):
            output = column * net.first.tile_outputs + k
            if output < net.first.outputs:
                _store_hidden(net.hidden, output, count, row, outputs[k], net.modulation, live)


@triton.jit
def store_score(
    count: tl.tensor, row: tl.tensor, live: tl.tensor, state: State, copy: tl.tensor, net: Net, column: tl.tensor
) -> None:
    site = site_in(state, row, copy)
    outputs = _outputs(state, site, row, count, net.hidden, net.second, column)
    for k in tl.static_range(net.second.tile_outputs):
        mu = column * net.second.tile_outputs + k
        if mu < state.dims:
            score = formulas.score_of(outputs[k], load_sizes(state.numbers).strength, zeros(state.drifts, row))
            store(state.drifts, link_at(state, row_of(site), mu), score, live)


@kernel
def plaquette_field(count: tl.int64, state: State, copy: tl.int64, net: Net) -> None:
    store_plaquettes(count, *own_items(count, state), state, copy, net)


@kernel
def hidden_layer(count: tl.int64, state: State, copy: tl.int64, net: Net) -> None:
    store_hidden(count, *own_items(count, state), state, copy, net, tl.program_id(1))


@kernel
def output_layer(count: tl.int64, state: State, copy: tl.int64, net: Net) -> None:
    store_score(count, *own_items(count, state), state, copy, net, tl.program_id(1))
