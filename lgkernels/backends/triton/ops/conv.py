"""The bilinear convolution on ordinary tensors. Each tile transports the channels that it needs."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.folding import fold, fold_backward
from lgkernels.backends.triton.fields import Field, Item, field_of, field_to_gather, load, store, zeros
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    cross,
    lattice_of,
    links_to_walk,
    row_of,
    site_at,
    site_count,
)
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.ops.conv_tiles import (
    DEPTH,
    Shape,
    add_dot,
    add_weighted,
    columns,
    load_weights,
    shape_of,
    sum_columns,
    tile_weights,
    unit_sums,
    zero_tile,
)
from lgkernels.backends.triton.ops.transport import transports_backward
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.geometry.paths import stencil

# Each program sums the weights' gradient over this many sites, and torch sums the programs.
_SITES_PER_SUM = tl.constexpr(512)
_WIDTH = tl.constexpr(16)


class Layer(NamedTuple):
    lattice: Lattice
    links: Field
    field: Field
    weights: Field
    shape: Shape
    reach: tl.constexpr


@triton.jit
def _transported(layer: Layer, row: tl.tensor, n: tl.tensor) -> Item:
    """Near channel `n` at the site `row`. The one after the last is the unit matrix."""
    row, n = tl.broadcast(row, n)
    known = tl.minimum(n, layer.shape.near - 1)
    position, channel = known // layer.shape.stored, known % layer.shape.stored
    site, unit = site_at(layer.lattice, row), formulas.unit(zeros(layer.links, row))
    line = unit
    for taken in tl.static_range(layer.reach):
        ray = tl.maximum(position - 1, 0)
        moves = (position > 0) & (taken <= ray % layer.reach)
        link, end = cross(layer.lattice, layer.links, site, ray // layer.reach)
        line = formulas.choose(moves, formulas.matmul(line, link) if taken else link, line)
        site = Site(site.origin, tl.where(moves, end.place, site.place))
    moved = formulas.sandwich(line, load(layer.field, row_of(site) * layer.shape.stored + channel))
    return formulas.to_parts(formulas.choose(n < layer.shape.near, moved, unit))


@triton.jit
def _sums(layer: Layer, row: tl.tensor, first_output: tl.tensor, first_channel: tl.tensor) -> tuple[Item, Item, Item]:
    """X and Y, and what multiplies the unit matrix, with a column per output."""
    shape: tl.constexpr = layer.shape
    own, of_unit = tile_weights(layer.weights, shape, first_output, first_channel, shape.near, True)
    x, y = unit_sums(layer.field, shape, own)
    linear = unit_sums(layer.field, shape, of_unit)[0]
    for first_near in range(0, shape.near, DEPTH):
        n = first_near + tl.arange(0, DEPTH)
        near = _transported(layer, row, tl.minimum(n, shape.near - 1)[None, :])
        w, v = tile_weights(layer.weights, shape, first_output, first_channel, n[:, None], n[:, None] < shape.near)
        x, y = add_weighted(x, near, w[0], w[1]), add_weighted(y, near, w[2], w[3])
        linear = add_weighted(linear, near, v[0], v[1])
    return x, y, linear


@triton.jit
def _load_channel(field: Field, row: tl.tensor, channel: tl.tensor, channels: tl.constexpr) -> Item:
    return load(field, row * channels + tl.minimum(channel, channels - 1))


@triton.jit
def _sums_gradient(layer: Layer, grad: Field, row: tl.tensor, pair: tl.tensor, live: tl.tensor) -> tuple[Item, Item]:
    """The gradients by X and Y, for pairs of an output and a local channel or the unit matrix."""
    shape: tl.constexpr = layer.shape
    g = formulas.gradient_to_parts(_load_channel(grad, row, pair // (shape.channels + 1), shape.outputs))
    channel = pair % (shape.channels + 1)
    m = _load_channel(layer.field, row, channel, shape.stored)
    local = formulas.to_parts(formulas.choose(channel < shape.channels, m, formulas.unit(m)))
    g = g if live is None else formulas.choose(live, g, zeros(grad, g[0]))
    # These two gradients do not depend on X and Y.
    return formulas.layer_product_backward(g, local, g, g)[1:]


@kernel
def _conv(count: tl.int64, layer: Layer, out: Field) -> None:
    row, live = items(count, layer.shape.sites)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    first_output = tl.program_id(1) * shape.tile_outputs
    total = zero_tile(out, shape.sites, shape.tile_outputs)
    for first_channel in range(0, shape.channels, shape.tile_channels):
        x, y, linear = _sums(layer, row, first_output, first_channel)
        channel = columns(shape, first_output, first_channel)[1]
        local = formulas.to_parts(_load_channel(layer.field, row, channel, shape.stored))
        total = formulas.add(total, formulas.add(linear, sum_columns(formulas.layer_product(local, x, y), shape, 2)))
    output = first_output + tl.arange(0, shape.tile_outputs)[None, :]
    store(out, row * shape.outputs + output, formulas.from_parts(total), live[:, None] & (output < shape.outputs))


@kernel
def _local_gradient(count: tl.int64, grad: Field, layer: Layer, out: Field) -> None:
    row, live = items(count, layer.shape.sites)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    first_channel = tl.program_id(1) * shape.tile_channels
    total = zero_tile(out, shape.sites, shape.tile_channels)
    for first_output in range(0, shape.outputs, shape.tile_outputs):
        x, y, _ = _sums(layer, row, first_output, first_channel)
        output = columns(shape, first_output, first_channel)[0]
        g = formulas.gradient_to_parts(_load_channel(grad, row, output, shape.outputs))
        # This gradient does not depend on the local channel.
        total = formulas.add(total, sum_columns(formulas.layer_product_backward(g, g, x, y)[0], shape, 1))
    channel = first_channel + tl.arange(0, shape.tile_channels)[None, :]
    store(
        out,
        row * shape.channels + channel,
        formulas.gradient_from_parts(total),
        live[:, None] & (channel < shape.channels),
    )


@kernel
def _near_gradient(count: tl.int64, grad: Field, layer: Layer, out: Field) -> None:
    row, live = items(count, layer.shape.sites)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    pairs: tl.constexpr = shape.outputs * (shape.channels + 1)
    n = tl.program_id(1) * _WIDTH + tl.arange(0, _WIDTH)[None, :]
    total = zero_tile(out, shape.sites, _WIDTH)
    for first_pair in range(0, pairs, DEPTH):
        pair = first_pair + tl.arange(0, DEPTH)
        x, y = _sums_gradient(layer, grad, row, pair[None, :], None)
        w = load_weights(layer.weights, shape, pair[:, None], n, (pair[:, None] < pairs) & (n < shape.near))
        total = add_weighted(add_weighted(total, x, w[0], w[1]), y, w[2], w[3])
    store(out, row * shape.near + n, formulas.gradient_from_parts(total), live[:, None] & (n < shape.near))


@triton.jit
def _add_dots(total: tl.tensor, left: Item, right: Item) -> tl.tensor:
    for k in tl.static_range(len(left)):
        total = add_dot(total, left[k], right[k])
    return total


@kernel
def _weight_gradient(count: tl.int64, grad: Field, layer: Layer, out: Field) -> None:
    shape: tl.constexpr = layer.shape
    part = tl.program_id(0).to(tl.int64)
    pairs: tl.constexpr = shape.outputs * (shape.channels + 1)
    n = tl.program_id(1) * _WIDTH + tl.arange(0, _WIDTH)[:, None]
    pair = tl.program_id(2) * _WIDTH + tl.arange(0, _WIDTH)[None, :]
    total = zero_tile(out, _WIDTH, _WIDTH)
    for first_row in range(part * _SITES_PER_SUM, tl.minimum((part + 1) * _SITES_PER_SUM, count), DEPTH):
        wanted = first_row + tl.arange(0, DEPTH).to(tl.int64)
        row = tl.minimum(wanted, count - 1)
        a, b = formulas.hermitian_parts(_transported(layer, row[None, :], n))
        x, y = _sums_gradient(layer, grad, row[:, None], pair, wanted[:, None] < count)
        xa, xb = formulas.hermitian_parts(x)
        ya, yb = formulas.hermitian_parts(y)
        total = (
            _add_dots(total[0], a, xa),
            _add_dots(total[1], b, xb),
            _add_dots(total[2], a, ya),
            _add_dots(total[3], b, yb),
        )
    index = (part * pairs + pair) * (shape.near + 1) + n
    store(out, index, total, (pair < pairs) & (n <= shape.near))


def _layer(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Layer:
    shape = shape_of(len(weight), weight.shape[1] // 2, field.shape[-3], weight.shape[2] // 2, field.shape[-1])
    return Layer(
        lattice_of(links),
        links_to_walk(links, shape.near.value),
        # The threads of a tile lie along the channels, so those stay together.
        field_to_gather(field, 1, shape.near.value / shape.stored.value),
        field_of(fold(weight)),
        shape,
        tl.constexpr(kernel_size - 1),
    )


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int, may_keep: bool) -> tuple[Tensor]:
    layer, out = (
        _layer(links, field, weight, kernel_size),
        field.new_empty((*field.shape[:-3], len(weight), *field.shape[-2:])),
    )
    tiles = triton.cdiv(len(weight), layer.shape.tile_outputs.value)
    launch(_conv, site_count(links), layer, field_of(out), block=layer.shape.sites.value, columns=(tiles,))
    return (out,)


def bilinear_conv_backward(
    grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, kernel_size: int, wanted: tuple[bool, ...]
) -> tuple[Tensor, ...]:
    g, layer, sites, width = field_of(grad), _layer(links, field, weight, kernel_size), site_count(links), _WIDTH.value
    outputs, channels, _, near, block, _, tile_channels = (size.value for size in layer.shape)
    grad_links, grad_field, grad_weight = links, field, weight

    if wanted[0] or wanted[1]:
        grad_near = field.new_empty((sites, near, *field.shape[-2:]))
        launch(_near_gradient, sites, g, layer, field_of(grad_near), block=block, columns=(triton.cdiv(near, width),))
        grad_links, grad_field = transports_backward(grad_near, links, field, stencil(links.shape[-3], kernel_size))
    if wanted[1]:
        of_local = grad_field[..., :channels, :, :]
        grad_local, tiles = field.new_empty(of_local.shape), triton.cdiv(channels, tile_channels)
        launch(_local_gradient, sites, g, layer, field_of(grad_local), block=block, columns=(tiles,))
        of_local += grad_local
    if wanted[2]:
        parts = weight.new_empty((triton.cdiv(sites, _SITES_PER_SUM.value), outputs, channels + 1, near + 1, 4))
        grid = triton.cdiv(near + 1, width), triton.cdiv(outputs * (channels + 1), width)
        launch(_weight_gradient, sites, g, layer, field_of(parts), block=_SITES_PER_SUM.value, columns=grid)
        grad_weight = fold_backward(parts.sum(0))
    return grad_links, grad_field, grad_weight
