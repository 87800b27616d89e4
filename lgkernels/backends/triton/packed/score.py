"""The score network in three launches: plaquettes, the hidden layer and the output layer.

The weights are folded: see `lgkernels.backends.folding`. Each thread has a site, and keeps the sums X and Y for
a tile of outputs and local channels in registers while the transported channels stream past. That takes fewer
instructions than `tl.dot`, which would pad the narrow layers, and needs no shared memory.

A field is `[channels, 2, chains · volume, 4]`, its two Hermitian parts. For SU(2) it has one part, a quaternion.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.triton.elementary import filled
from lgkernels.backends.triton.fours import (
    Four,
    add_scaled,
    choose,
    conjugate,
    load_four,
    rotate,
    scalar,
    scale,
    store_four,
    with_scalar,
)
from lgkernels.backends.triton.lattice import Site, crossing, row_of
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.packed.sizes import load_sizes
from lgkernels.backends.triton.packed.state import State, site_in
from lgkernels.backends.triton.packed.wilson import plaquette
from lgkernels.backends.triton.pauli import Pauli, add_pauli, combine, multiple_of_unit, pauli_of

# The sums of this many single-precision pairs of an output and a channel fill half of a thread's registers.
_PAIRS = 8


class Layer(NamedTuple):
    weights: tl.tensor  # [output tiles, channel tiles, near + 1, tile outputs, tile channels + 1, 4]
    outputs: tl.constexpr
    channels: tl.constexpr
    tile_outputs: tl.constexpr
    tile_channels: tl.constexpr


class Field(NamedTuple):
    parts: tl.tensor
    rows: tl.tensor
    u1: tl.constexpr


def tiled(folded: Tensor, dtype: torch.dtype, device: torch.device) -> Layer:
    """Each tile's weights in the order of use. Only an output's first tile has those of the local unit matrix."""
    outputs, channels, pairs = len(folded), folded.shape[1] - 1, _PAIRS * 4 // dtype.itemsize
    tile_channels = triton.cdiv(channels, triton.cdiv(channels, pairs))
    # Beside one channel, the unit matrix's sums count too.
    tile_outputs = min(outputs, pairs // max(tile_channels, 2))
    padded = torch.nn.functional.pad(folded, (0, 0, 0, 0, 0, 0, 0, -outputs % tile_outputs))
    own = torch.nn.functional.pad(padded[:, :-1], (0, 0, 0, 0, 0, -channels % tile_channels))
    weights = torch.nn.functional.pad(own.unflatten(1, (-1, tile_channels)), (0, 0, 0, 0, 0, 1))
    weights[:, 0, -1] = padded[:, -1]
    weights = weights.unflatten(0, (-1, tile_outputs)).permute(0, 2, 4, 1, 3, 5).contiguous()
    return Layer(weights.to(device, dtype), *map(tl.constexpr, (outputs, channels, tile_outputs, tile_channels)))


@triton.jit
def _load_channel(field: Field, channel: tl.tensor, row: tl.tensor) -> Pauli:
    if field.u1:
        index = 2 * channel * field.rows + row
        return Pauli(load_four(field.parts, index), load_four(field.parts, index + field.rows))
    else:
        q = load_four(field.parts, channel * field.rows + row)
        return Pauli(scalar(q.s), with_scalar(filled(q.s, 0.0), q))


@triton.jit
def _store_channel(field: Field, channel: tl.tensor, row: tl.tensor, m: Pauli, mask: tl.tensor) -> None:
    if field.u1:
        index = 2 * channel * field.rows + row
        store_four(field.parts, index, m.re, mask)
        store_four(field.parts, index + field.rows, m.im, mask)
    else:
        store_four(field.parts, channel * field.rows + row, with_scalar(m.re.s, m.im), mask)


@triton.jit
def _add_weighted(total: Pauli, m: Pauli, re_weight: tl.tensor, im_weight: tl.tensor, u1: tl.constexpr) -> Pauli:
    if u1:
        return Pauli(add_scaled(total.re, re_weight, m.re), add_scaled(total.im, im_weight, m.im))
    else:
        re = with_scalar(total.re.s + re_weight * m.re.s, total.re)
        return Pauli(re, with_scalar(total.im.s, add_scaled(total.im, im_weight, m.im)))


@triton.jit
def _named(m: tl.tuple) -> Pauli:
    """An item of a tuple that grew by `+=`, where Triton 3.6 drops the names of its fields."""
    return Pauli(Four(*m[0]), Four(*m[1]))


@triton.jit
def _way_to(state: State, site: Site, position: tl.tensor) -> tuple[Four, tl.tensor]:
    """What rotates a position's channels, and how many rows away they are. The link's phase drops out."""
    index, forwards, end = crossing(state.lattice, site, tl.maximum(position - 1, 0))
    q = load_four(state.quaternions, index)
    q = choose(position > 0, choose(forwards, q, conjugate(q)), scalar(filled(q.s, 1.0)))
    return q, tl.where(position > 0, end.place - site.place, 0)


@triton.jit
def _contract(state: State, site: Site, row: tl.tensor, field: Field, layer: Layer, tile: tl.tensor) -> tl.tuple:
    """(X, Y) for each pair of the tile. The compiler drops any sum that the caller leaves unused."""
    positions: tl.constexpr = 2 * state.lattice.dims + 1
    near: tl.constexpr = positions * layer.channels
    pairs: tl.constexpr = layer.tile_outputs * (layer.tile_channels + 1)
    first = tl.full(row.shape, 0, tl.int64) + tile * ((near + 1) * pairs)
    sums: tl.tuple = ()
    for pair in tl.static_range(pairs):
        w = load_four(layer.weights, first + (near * pairs + pair))
        sums += ((multiple_of_unit(w.s), multiple_of_unit(w.y)),)
    for position in range(positions):
        q, distance = _way_to(state, site, position)
        for channel in range(layer.channels):
            m = _load_channel(field, channel, row + distance)
            m = Pauli(rotate(q, m.re), rotate(q, m.im))
            before, sums = sums, ()
            for pair in tl.static_range(pairs):
                w, x, y = load_four(layer.weights, first + pair), _named(before[pair][0]), _named(before[pair][1])
                sums += ((_add_weighted(x, m, w.s, w.x, state.u1), _add_weighted(y, m, w.y, w.z, state.u1)),)
            first += pairs
    return sums


@triton.jit
def _outputs(state: State, site: Site, row: tl.tensor, field: Field, layer: Layer) -> tl.tuple:
    """Those of the tile that the grid's second axis counts."""
    tiles: tl.constexpr = (layer.channels + layer.tile_channels - 1) // layer.tile_channels
    totals: tl.tuple = ()
    for _ in tl.static_range(layer.tile_outputs):
        totals += (multiple_of_unit(tl.full(row.shape, 0.0, field.parts.dtype.element_ty)),)
    for tile in range(tiles):
        sums = _contract(state, site, row, field, layer, tl.program_id(1).to(tl.int64) * tiles + tile)
        before, totals = totals, ()
        for output in tl.static_range(layer.tile_outputs):
            total = add_pauli(_named(before[output]), _named(sums[(output + 1) * (layer.tile_channels + 1) - 1][0]))
            for k in tl.static_range(layer.tile_channels):
                local = _load_channel(field, tl.minimum(tile * layer.tile_channels + k, layer.channels - 1), row)
                x, y = sums[output * (layer.tile_channels + 1) + k]
                total = add_pauli(total, combine(local, _named(x), _named(y)))
            totals += (total,)
    return totals


@kernel
def plaquette_field(count: tl.int64, state: State, copy: tl.int64, out: tl.tensor) -> None:
    row, live = items(count)
    site, plane = site_in(state, row, copy), 0
    for mu in range(state.lattice.dims - 1):
        for nu in range(mu + 1, state.lattice.dims):
            loop = pauli_of(plaquette(state, site, mu, 2 * nu + 1))
            _store_channel(Field(out, count, state.u1), plane, row, loop, live)
            plane += 1


@kernel
def hidden_layer(
    count: tl.int64, state: State, copy: tl.int64, field: tl.tensor, layer: Layer, shift: tl.tensor, out: tl.tensor
) -> None:
    row, live = items(count)
    outputs = _outputs(state, site_in(state, row, copy), row, Field(field, count, state.u1), layer)
    for k in tl.static_range(layer.tile_outputs):
        output, m = tl.program_id(1) * layer.tile_outputs + k, _named(outputs[k])
        if output < layer.outputs:
            shifted = Pauli(with_scalar(m.re.s + tl.load(shift + output), m.re), m.im)
            _store_channel(Field(out, count, state.u1), output, row, shifted, live)


@kernel
def output_layer(
    count: tl.int64, state: State, copy: tl.int64, field: tl.tensor, layer: Layer, numbers: tl.tensor, drifts: tl.tensor
) -> None:
    row, live = items(count)
    site = site_in(state, row, copy)
    outputs = _outputs(state, site, row, Field(field, count, state.u1), layer)
    # The coefficients of T = σ/2 are twice the Pauli components.
    factor = 2 * load_sizes(numbers).strength
    for k in tl.static_range(layer.tile_outputs):
        mu, score = tl.program_id(1) * layer.tile_outputs + k, _named(outputs[k]).im
        score = scale(factor, score if state.u1 else with_scalar(filled(score.s, 0.0), score))
        if mu < layer.outputs:
            store_four(drifts, row_of(site) * layer.outputs + mu, score, live)
