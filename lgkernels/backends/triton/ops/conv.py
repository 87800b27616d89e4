"""The bilinear convolution on ordinary tensors. Each tile transports the channels that it needs."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import Dual, as_batch, site_count
from lgkernels.backends.folding import fold, fold_backward, with_left_daggers
from lgkernels.backends.triton.fields import Field, Item, field_of, field_to_gather, load, store, zeros
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    cross,
    lattice_of,
    links_to_walk,
    row_of,
    site_at,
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
    left: Field
    right: Field
    weights: Field
    shape: Shape
    reach: tl.constexpr


@triton.jit
def _transported(layer: Layer, row: tl.tensor, n: tl.tensor) -> Item:
    """Near channel `n` at the site `row`. The one after the last is the unit matrix."""
    row, n = tl.broadcast(row, n)
    shape: tl.constexpr = layer.shape
    position, channel = n % shape.moved // shape.stored, n % shape.stored
    site, unit = site_at(layer.lattice, row), formulas.unit(zeros(layer.links, row))
    line = unit
    for taken in tl.static_range(layer.reach):
        ray = tl.maximum(position - 1, 0)
        moves = (position > 0) & (taken <= ray % layer.reach)
        link, end = cross(layer.lattice, layer.links, site, ray // layer.reach)
        line = formulas.choose(moves, formulas.matmul(line, link) if taken else link, line)
        site = Site(site.origin, tl.where(moves, end.place, site.place))
    moved = load(layer.right, row_of(site) * shape.stored + channel)
    if layer.reach > 0:
        moved = formulas.sandwich(line, moved)
    moved = formulas.choose(n < shape.near - (shape.near > shape.moved), moved, unit)
    parts = formulas.to_parts(moved[1] if layer.right[0].is_dual else moved)
    if shape.near > shape.moved:
        parts = formulas.choose((n >= shape.moved) & (n < shape.near), formulas.times_i(parts), parts)
    return parts


@triton.jit
def _sums(layer: Layer, row: tl.tensor, first_output: tl.tensor, first_channel: tl.tensor) -> tuple[Item, Item, Item]:
    """X and Y, and what multiplies the unit matrix, with a column per output."""
    shape: tl.constexpr = layer.shape
    # Of dual right factors only the change counts, and the unit matrix has none.
    has_unit: tl.constexpr = not layer.right[0].is_dual
    own, of_unit = tile_weights(layer.weights, shape, first_output, first_channel, shape.near, has_unit)
    x, y = unit_sums(layer.left, shape, own)
    linear = unit_sums(layer.left, shape, of_unit)[0]
    for first_near in range(0, shape.near, DEPTH):
        n = first_near + tl.arange(0, DEPTH)
        near = _transported(layer, row, tl.minimum(n, shape.near - 1)[None, :])
        w, v = tile_weights(layer.weights, shape, first_output, first_channel, n[:, None], n[:, None] < shape.near)
        x, y = add_weighted(x, near, w[0], w[1]), add_weighted(y, near, w[2], w[3])
        linear = add_weighted(linear, near, v[0], v[1])
    return x, y if shape.has_y else x, linear


@triton.jit
def _load_channel(field: Field, row: tl.tensor, channel: tl.tensor, channels: tl.constexpr) -> Item:
    return load(field, row * max(channels, 1) + tl.minimum(channel, max(channels, 1) - 1))


@triton.jit
def _sums_gradient(layer: Layer, grad: Field, row: tl.tensor, pair: tl.tensor, live: tl.tensor) -> tuple[Item, Item]:
    """The gradients by X and Y, for pairs of an output and a local channel or the unit matrix."""
    shape: tl.constexpr = layer.shape
    g = formulas.gradient_to_parts(_load_channel(grad, row, pair // (shape.channels + 1), shape.outputs))
    channel = pair % (shape.channels + 1)
    m = _load_channel(layer.left, row, channel, shape.channels)
    local = formulas.to_parts(formulas.choose(channel < shape.channels, m, formulas.unit(m)))
    g = g if live is None else formulas.choose(live, g, zeros(grad, g[0]))
    # These two gradients do not depend on X and Y.
    _, x, y = formulas.layer_product_backward(g, local, g, g)
    return x if shape.has_y else formulas.add(x, y), y


@kernel
def _conv(count: tl.int64, layer: Layer, out: Field) -> None:
    row, live = items(count, layer.shape.sites)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    first_output = tl.program_id(1) * shape.tile_outputs
    total = zero_tile(out, shape.sites, shape.tile_outputs)
    for first_channel in range(0, max(shape.channels, 1), shape.tile_channels):
        x, y, linear = _sums(layer, row, first_output, first_channel)
        if shape.channels > 0:
            channel = columns(shape, first_output, first_channel)[1]
            local = formulas.to_parts(_load_channel(layer.left, row, channel, shape.channels))
            linear = formulas.add(linear, sum_columns(formulas.layer_product(local, x, y), shape, 2))
        total = formulas.add(total, linear)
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
        exists = (pair[:, None] < pairs) & (n < shape.moved)
        w = load_weights(layer.weights, shape, pair[:, None], n, exists)
        total = add_weighted(total, x, w[0], w[1])
        if shape.has_y:
            total = add_weighted(total, y, w[2], w[3])
        if shape.near > shape.moved:
            # Dividing by i exchanges the Hermitian parts, and with them their weights.
            w = load_weights(layer.weights, shape, pair[:, None], shape.moved + n, exists)
            total = add_weighted(total, formulas.over_i(x), w[1], w[0])
            if shape.has_y:
                total = add_weighted(total, formulas.over_i(y), w[3], w[2])
    store(out, row * shape.moved + n, formulas.gradient_from_parts(total), live[:, None] & (n < shape.moved))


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
            _add_dots(total[2], a, ya) if shape.has_y else total[2],
            _add_dots(total[3], b, yb) if shape.has_y else total[3],
        )
    index = (part * pairs + pair) * (shape.near + 1) + n
    store(out, index, total, (pair < pairs) & (n <= shape.near))


def _layer(links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int) -> Layer:
    channels, stored, positions = left.shape[-3], right.shape[-3], len(stencil(links.shape[-3], size))
    shape = shape_of(weight.shape, channels, stored, positions, left.shape[-1])
    return Layer(
        lattice_of(links),
        links_to_walk(links, shape.near.value * (size > 1)),
        # Where there is no left factor, one is loaded all the same, and never used.
        field_of(left if channels else as_batch(right)),
        # The threads of a tile lie along the channels, so those stay together.
        field_to_gather(right, 1, shape.near.value / stored),
        field_of(fold(with_left_daggers(weight, channels))),
        shape,
        tl.constexpr(size - 1),
    )


def bilinear_conv(
    links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int, may_keep: bool
) -> tuple[Tensor]:
    layer, out = (
        _layer(links, left, right, weight, size),
        left.new_empty((*left.shape[:-3], len(weight), *left.shape[-2:])),
    )
    tiles = triton.cdiv(len(weight), layer.shape.tile_outputs.value)
    launch(_conv, site_count(links), layer, field_of(out), block=layer.shape.sites.value, columns=(tiles,))
    return (out,)


def bilinear_conv_backward(
    grad: Tensor, links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int, wanted: tuple[bool, ...]
) -> tuple[Tensor, ...]:
    g, layer, sites, width = field_of(grad), _layer(links, left, right, weight, size), site_count(links), _WIDTH.value
    outputs, channels, _, moved, near, has_y, block, _, tile_channels = (each.value for each in layer.shape)
    grad_links, grad_left, grad_right, grad_weight = links, left, right, weight

    if wanted[0] or wanted[2]:
        grad_near = left.new_empty((*left.shape[:-3], moved, *left.shape[-2:]))
        launch(_near_gradient, sites, g, layer, field_of(grad_near), block=block, columns=(triton.cdiv(moved, width),))
        if size == 1 and not isinstance(right, Dual):
            grad_links, grad_right = links.new_zeros(links.shape), grad_near
        else:
            grad_links, grad_right = transports_backward(grad_near, links, right, stencil(links.shape[-3], size))
    if wanted[1]:
        grad_left, tiles = left.new_empty(left.shape), triton.cdiv(channels, tile_channels)
        launch(_local_gradient, sites, g, layer, field_of(grad_left), block=block, columns=(tiles,))
    if wanted[3]:
        parts = weight.new_empty((triton.cdiv(sites, _SITES_PER_SUM.value), outputs, channels + 1, near + 1, 4))
        grid = triton.cdiv(near + 1, width), triton.cdiv(outputs * (channels + 1), width)
        launch(_weight_gradient, sites, g, layer, field_of(parts), block=_SITES_PER_SUM.value, columns=grid)
        grad_weight = fold_backward(parts.sum(0))
        grad_weight = grad_weight if has_y else torch.cat((grad_weight[:, :channels], grad_weight[:, -1:]), 1)
    return grad_links, grad_left, grad_right, grad_weight
