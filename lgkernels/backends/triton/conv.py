"""The bilinear convolution on ordinary tensors. Each tile transports the channels that it needs."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from lgkernels._paths import stencil
from lgkernels.backends.folding import fold, fold_backward
from lgkernels.backends.triton.entries import (
    diagonal,
    from_pauli,
    load_matrix,
    product,
    sandwich,
    scaled,
    select,
    store_matrix,
    to_pauli,
)
from lgkernels.backends.triton.fours import Four, scale, store_four
from lgkernels.backends.triton.lattice import Lattice, Site, lattice_of, row_of, site_at, site_count
from lgkernels.backends.triton.launch import items, kernel, launch, reals
from lgkernels.backends.triton.pauli import Pauli, add_pauli, combine, hermitian_times, pauli_dagger
from lgkernels.backends.triton.tiles import (
    DEPTH,
    SITES,
    Shape,
    Sums,
    add_dot,
    add_weighted,
    begin,
    columns,
    contract,
    finish,
    load_weights,
    near_channels,
    shape_of,
    sum_columns,
    zero_tile,
)
from lgkernels.backends.triton.transport import transports_backward
from lgkernels.backends.triton.walks import cross, hops_of

# Each program sums the weights' gradient over this many sites, and torch sums the programs.
_SITES_PER_SUM = tl.constexpr(512)
_WIDTH = tl.constexpr(16)


class Layer(NamedTuple):
    lattice: Lattice
    links: tl.tensor
    field: tl.tensor
    weights: tl.tensor
    shape: Shape
    reach: tl.constexpr


@triton.jit
def _transported(layer: Layer, row: tl.tensor, n: tl.tensor) -> Pauli:
    """Near channel `n` at the site `row`. The one after the last is the unit matrix."""
    row, n = tl.broadcast(row, n)
    known = tl.minimum(n, layer.shape.near - 1)
    position, channel = known // layer.shape.channels, known % layer.shape.channels
    site, unit = site_at(layer.lattice, row), diagonal(layer.links, row, 1.0)
    line = unit
    for taken in tl.static_range(layer.reach):
        ray = tl.maximum(position - 1, 0)
        moves = (position > 0) & (taken <= ray % layer.reach)
        link, end = cross(layer.lattice, layer.links, site, ray // layer.reach)
        line = select(moves, product(line, link) if taken else link, line)
        site = Site(site.origin, tl.where(moves, end.place, site.place))
    moved = sandwich(line, load_matrix(layer.field, row_of(site) * layer.shape.channels + channel))
    return to_pauli(select(n < layer.shape.near, moved, unit))


@triton.jit
def _sums(layer: Layer, row: tl.tensor, first_output: tl.tensor, first_channel: tl.tensor) -> Sums:
    sums = begin(layer.weights, layer.shape, first_output, first_channel)
    for first_near in range(0, layer.shape.near, DEPTH):
        near = _transported(layer, row, near_channels(layer.shape, first_near))
        sums = contract(sums, near, layer.weights, layer.shape, first_output, first_channel, first_near)
    return sums


@triton.jit
def _load_channel(tensor: tl.tensor, row: tl.tensor, channel: tl.tensor, channels: tl.constexpr) -> Pauli:
    return to_pauli(load_matrix(tensor, row * channels + tl.minimum(channel, channels - 1)))


@triton.jit
def _sums_gradient(
    layer: Layer, grad: tl.tensor, row: tl.tensor, pair: tl.tensor, live: tl.tensor
) -> tuple[Pauli, Pauli]:
    """Of X and Y, for pairs of an output and a local channel or the unit matrix."""
    shape: tl.constexpr = layer.shape
    output, channel = tl.minimum(pair // (shape.channels + 1), shape.outputs - 1), pair % (shape.channels + 1)
    index = row * shape.channels + tl.minimum(channel, shape.channels - 1)
    local = to_pauli(select(channel < shape.channels, load_matrix(layer.field, index), diagonal(grad, index, 1.0)))
    g = to_pauli(scaled(tl.where(live, 1.0, 0.0), load_matrix(grad, row * shape.outputs + output)))
    turned = hermitian_times(local.im, g)
    return hermitian_times(local.re, g), Pauli(turned.im, scale(-1.0, turned.re))


@kernel
def _conv(count: tl.int64, layer: Layer, out: tl.tensor) -> None:
    row, live = items(count, SITES)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    first_output = tl.program_id(1) * shape.tile_outputs
    total = zero_tile(out, SITES, shape.tile_outputs)
    for first_channel in range(0, shape.channels, shape.tile_channels):
        sums = _sums(layer, row, first_output, first_channel)
        local = _load_channel(layer.field, row, columns(shape, first_output, first_channel)[1], shape.channels)
        total = add_pauli(total, finish(sums, local, shape))
    output = first_output + tl.arange(0, shape.tile_outputs)[None, :]
    store_matrix(out, row * shape.outputs + output, from_pauli(total), live[:, None] & (output < shape.outputs))


@kernel
def _local_gradient(count: tl.int64, grad: tl.tensor, layer: Layer, out: tl.tensor) -> None:
    row, live = items(count, SITES)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    first_channel = tl.program_id(1) * shape.tile_channels
    total = zero_tile(out, SITES, shape.tile_channels)
    for first_output in range(0, shape.outputs, shape.tile_outputs):
        sums = _sums(layer, row, first_output, first_channel)
        g = _load_channel(grad, row, columns(shape, first_output, first_channel)[0], shape.outputs)
        x, y = pauli_dagger(sums.x), pauli_dagger(sums.y)
        total = add_pauli(total, sum_columns(Pauli(combine(g, x, x).re, combine(g, y, y).im), shape, 1))
    channel = first_channel + tl.arange(0, shape.tile_channels)[None, :]
    store_matrix(out, row * shape.channels + channel, from_pauli(total), live[:, None] & (channel < shape.channels))


@kernel
def _near_gradient(count: tl.int64, grad: tl.tensor, layer: Layer, out: tl.tensor) -> None:
    row, live = items(count, SITES)
    row = row[:, None]
    shape: tl.constexpr = layer.shape
    pairs: tl.constexpr = shape.outputs * (shape.channels + 1)
    n = tl.program_id(1) * _WIDTH + tl.arange(0, _WIDTH)[None, :]
    total = zero_tile(out, SITES, _WIDTH)
    for first_pair in range(0, pairs, DEPTH):
        pair = first_pair + tl.arange(0, DEPTH)
        x, y = _sums_gradient(layer, grad, row, pair[None, :], True)
        w = load_weights(layer.weights, shape, pair[:, None], n, (pair[:, None] < pairs) & (n < shape.near))
        total = add_weighted(add_weighted(total, x, w.s, w.x), y, w.y, w.z)
    store_matrix(out, row * shape.near + n, from_pauli(total), live[:, None] & (n < shape.near))


@triton.jit
def _add_dots(total: tl.tensor, left: Four, right: Four) -> tl.tensor:
    for k in tl.static_range(4):
        total = add_dot(total, left[k], right[k])
    return total


@kernel
def _weight_gradient(count: tl.int64, grad: tl.tensor, layer: Layer, out: tl.tensor) -> None:
    shape: tl.constexpr = layer.shape
    part = tl.program_id(0).to(tl.int64)
    pairs: tl.constexpr = shape.outputs * (shape.channels + 1)
    n = tl.program_id(1) * _WIDTH + tl.arange(0, _WIDTH)[:, None]
    pair = tl.program_id(2) * _WIDTH + tl.arange(0, _WIDTH)[None, :]
    total = zero_tile(out, _WIDTH, _WIDTH).re
    for first_row in range(part * _SITES_PER_SUM, tl.minimum((part + 1) * _SITES_PER_SUM, count), DEPTH):
        wanted = first_row + tl.arange(0, DEPTH).to(tl.int64)
        row = tl.minimum(wanted, count - 1)
        near = _transported(layer, row[None, :], n)
        x, y = _sums_gradient(layer, grad, row[:, None], pair, wanted[:, None] < count)
        total = Four(
            _add_dots(total.s, near.re, x.re),
            _add_dots(total.x, near.im, x.im),
            _add_dots(total.y, near.re, y.re),
            _add_dots(total.z, near.im, y.im),
        )
    # Re Tr(M†N) is twice the dot product of Pauli components.
    store_four(out, (part * pairs + pair) * (shape.near + 1) + n, scale(2.0, total), (pair < pairs) & (n <= shape.near))


def _layer(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Layer:
    shape = shape_of(len(weight), field.shape[-3], weight.shape[2] // 2)
    return Layer(lattice_of(links), reals(links), reals(field), fold(weight), shape, tl.constexpr(kernel_size - 1))


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    layer, out = _layer(links, field, weight, kernel_size), field.new_empty((*field.shape[:-3], len(weight), 2, 2))
    tiles = triton.cdiv(len(weight), layer.shape.tile_outputs.value)
    launch(_conv, site_count(links), layer, out, block=SITES.value, columns=(tiles,))
    return out


def bilinear_conv_backward(
    grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, kernel_size: int
) -> tuple[Tensor, ...]:
    if not len(weight):
        return tuple(tensor.new_zeros(tensor.shape) for tensor in (links, field, weight))
    layer, sites, width = _layer(links, field, weight, kernel_size), site_count(links), _WIDTH.value
    outputs, channels, near, _, tile_channels = (size.value for size in layer.shape)

    grad_local, grad_near = field.new_empty(field.shape), field.new_empty((sites, near, 2, 2))
    tiles = triton.cdiv(channels, tile_channels)
    launch(_local_gradient, sites, grad, layer, grad_local, block=SITES.value, columns=(tiles,))
    launch(_near_gradient, sites, grad, layer, grad_near, block=SITES.value, columns=(triton.cdiv(near, width),))
    paths = tuple(map(hops_of, stencil(links.shape[-3], kernel_size)))
    grad_links, grad_field = transports_backward(grad_near, links, field, paths)

    parts = weight.new_empty((triton.cdiv(sites, _SITES_PER_SUM.value), *layer.weights.shape))
    grid = triton.cdiv(near + 1, width), triton.cdiv(outputs * (channels + 1), width)
    launch(_weight_gradient, sites, grad, layer, parts, block=_SITES_PER_SUM.value, columns=grid)
    return grad_links, grad_field + grad_local, fold_backward(parts.sum(0))
