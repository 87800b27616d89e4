"""The bilinear convolution on ordinary tensors.

It works on as many sites as a register has lanes, in two panels. One holds the "near" channels: a site's own and those
transported to it. The other holds their weighted sums, in 2C + 1 rows for each output: X and Y of each local channel,
and the factor of the unit matrix.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of, item_length, plain
from lgkernels.backends.cpu.ops.conv_weights import Arranged, arranged
from lgkernels.backends.cpu.ops.paths import add_to, read_if, trail_shape, walk, walk_backward
from lgkernels.backends.cpu.ops.transport import Transport, add_gradients, transport_of
from lgkernels.backends.cpu.runtime.jit import inline, kernel, routine
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.scratch import PerTask, accumulate, cleared, own, scratch
from lgkernels.backends.cpu.runtime.tasks import Task, cut_lattices, fork, spread, tasks_for
from lgkernels.backends.cpu.simd.fields import Field, packed_field, prefetch, width, zero_item, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, first_lane, lane_count
from lgkernels.backends.cpu.simd.panels import (
    Weights,
    add_dots,
    as_weights,
    dots_shape,
    from_real,
    load_row,
    mix,
    padded,
    store_rows,
)
from lgkernels.backends.cpu.simd.rows import read, rows_from, write
from lgkernels.backends.cpu.simd.translation import formulas
from lgkernels.geometry.paths import Table, one_line_each, stencil, table_of

# The weights' gradient is summed over so many registers' worth of sites before it goes to memory.
_STACKED = 4
# The sums can be many times the size of the field, so beyond this the backward pass computes them again.
_MOST_KEPT_BYTES = 2**26


class _Panels(NamedTuple):
    near: PerTask  # stacked
    grad_sums: PerTask  # stacked
    grad_near: PerTask
    trail: PerTask
    sums: PerTask


@inline
def _put(panel: Field, row: int, m: Item) -> None:
    store_rows(panel, row, formulas.hermitian_parts(m))


@inline
def _get(panel: Field, row: int) -> Item:
    return formulas.from_hermitian_parts(load_row(panel, row))


@routine
def _collect(job: Transport, rows: Lanes, near: Field) -> None:
    """Fill `near` with the channels at every position, transported to `rows`, and then the unit matrix."""
    periods, links, table, field = job
    positions = len(table.path_starts) - 1
    for channel in range(field.channels):
        _put(near, channel, formulas.to_parts(read(field, rows, channel)))
    for position in range(1, positions):
        line, ends = walk(periods, links, rows, table, position)
        for channel in range(field.channels):
            prefetch(field, int(first_lane(ends)) + width(links), channel * width(links))
            moved = formulas.sandwich(line, read(field, ends, channel))
            _put(near, position * field.channels + channel, formulas.to_parts(moved))
    _put(near, positions * field.channels, formulas.to_parts(formulas.unit(zeros(links))))


@kernel
def _conv(
    task: Task,
    job: Transport,
    channels: int,
    weights: Weights,
    nears: PerTask,
    all_sums: PerTask,
    keeps: bool,
    out: Field,
) -> None:
    start, stop = fork(task)
    near, sums = own(nears, task), own(all_sums, task)
    for first in range(start, stop, width(out)):
        rows = rows_from(first, stop, out)[0]
        _collect(job, rows, near)
        mix(weights, near, sums)
        for output in range(out.channels):
            row = output * (2 * channels + 1)
            total = _get(sums, row + 2 * channels)
            for m in range(channels):
                x, y = _get(sums, row + 2 * m), _get(sums, row + 2 * m + 1)
                total = formulas.add_layer_product(total, _get(near, m), x, y)
            write(out, rows, output, formulas.from_parts(total))
        sums = from_real(sums, keeps * len(sums.zero))


@inline
def _sums_backward(grad: Item, row: int, channels: int, near: Field, grad_sums: Field) -> None:
    for m in range(channels):
        # These two gradients do not depend on X and Y.
        _, x, y = formulas.layer_product_backward(grad, _get(near, m), grad, grad)
        _put(grad_sums, row + 2 * m, x)
        _put(grad_sums, row + 2 * m + 1, y)
    _put(grad_sums, row + 2 * channels, grad)


@inline
def _local_backward(row: int, channels: int, sums: Field, grad_sums: Field, grad_near: Field) -> None:
    grad = _get(grad_sums, row + 2 * channels)
    for m in range(channels):
        # This gradient does not depend on the local channel.
        share = formulas.layer_product_backward(grad, grad, _get(sums, row + 2 * m), _get(sums, row + 2 * m + 1))[0]
        _put(grad_near, m, formulas.add(_get(grad_near, m), share))


@inline
def _collect_backward(
    job: Transport, rows: Lanes, grad_near: Field, trail: Field, grads: tuple[Field, Field], of_links: bool
) -> None:
    periods, links, table, field = job
    for position in range(1, len(table.path_starts) - 1):
        (line, ends), grad_line = walk(periods, links, rows, table, position), zeros(links)
        for channel in range(field.channels):
            prefetch(grads[1], int(first_lane(ends)) + width(links), channel * width(links))
            g = formulas.gradient_from_parts(_get(grad_near, position * field.channels + channel))
            if of_links:
                both = formulas.sandwich_backward(g, line, read(field, ends, channel))
                grad_line = add_gradients(grad_line, both, ends, channel, grads[1])
            else:
                add_to(grads[1], ends, channel, formulas.sandwich_backward(g, line, g)[1])
        if of_links:
            walk_backward(grad_line, periods, links, rows, table, position, trail, grads[0])


@kernel
def _conv_backward(
    task: Task,
    grad: Field,
    job: Transport,
    channels: int,
    wanted: tuple[bool, bool, bool],
    are_sums_kept: bool,
    weights: Weights,
    transposed: Weights,
    panels: _Panels,
    of_weights: PerTask,
    of_links: PerTask,
    of_field: PerTask,
) -> None:
    start, stop = fork(task)
    nears, all_grad_sums = cleared(panels.near, task), cleared(panels.grad_sums, task)
    sums, grad_near = own(panels.sums, task), own(panels.grad_near, task)
    grads = cleared(of_links, task), cleared(of_field, task)
    grad_weights, stacked = cleared(of_weights, task), 0
    for first in range(start, stop, width(grad)):
        rows, exists = rows_from(first, stop, grad)
        near, grad_sums = from_real(nears, stacked * len(grad.zero)), from_real(all_grad_sums, stacked * len(grad.zero))
        _collect(job, rows, near)
        for output in range(grad.channels):
            g = formulas.gradient_to_parts(read_if(exists, grad, rows, output))
            _sums_backward(g, output * (2 * channels + 1), channels, near, grad_sums)
        if wanted[0] or wanted[1]:
            mix(transposed, grad_sums, grad_near)
            _collect_backward(job, rows, grad_near, own(panels.trail, task), grads, wanted[0])
        if wanted[1]:
            if not are_sums_kept:
                mix(weights, near, sums)
            for output in range(grad.channels):
                _local_backward(output * (2 * channels + 1), channels, sums, grad_sums, grad_near)
            for m in range(job.field.channels):
                add_to(grads[1], rows, m, formulas.gradient_from_parts(_get(grad_near, m)))
        sums, stacked = from_real(sums, are_sums_kept * len(sums.zero)), stacked + 1
        if stacked == _STACKED or first + width(grad) >= stop:
            if wanted[2]:
                add_dots(all_grad_sums, nears, grad.channels * (2 * channels + 1), stacked, grad_weights)
            stacked = 0


def _cut(links: Tensor, layer: Arranged, tasks: int = 0) -> Task:
    rows = links.shape[:-3].numel()
    return cut_lattices(
        rows, extents_of(links.shape), tasks or tasks_for(rows, layer.sums * layer.near // 8 + 2 * layer.near)
    )


def _stacks(memory: Tensor) -> PerTask:
    """Each task's stack of panels, in a tensor `[tasks, panels, reals, rows, lanes]`."""
    zero = zero_item(REALS[memory.dtype], memory.shape[2])
    return PerTask(Field(memory.data_ptr(), memory.shape[3], zero), memory.stride(0) * memory.itemsize)


@lru_cache(maxsize=16)
def _table(dims: int, kernel_size: int) -> Table:
    return table_of(one_line_each(stencil(dims, kernel_size)))


def _job(links: Tensor, field: Tensor, kernel_size: int) -> Transport:
    return transport_of(links, field, _table(links.shape[-3], kernel_size))


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int, may_keep: bool) -> tuple[Tensor, ...]:
    """The convolution, followed by the panels of sums if they are kept for the backward pass."""
    links, field, layer = plain(links), plain(field), arranged(weight.shape, item_length(field))
    whole, lanes = _cut(links, layer), lane_count(REALS[field.dtype])
    panels = -(-whole.longest // lanes)
    panel = item_length(field), padded(layer.sums), lanes
    keeps = may_keep and whole.tasks * panels * math.prod(panel) * weight.itemsize <= _MOST_KEPT_BYTES
    sums = empty((whole.tasks, panels if keeps else 1, *panel), weight.dtype)
    (_memory, nears), weights = scratch(whole, field, (1, padded(layer.near))), layer.blocks.of(weight)
    out = empty((*field.shape[:-3], len(weight), *field.shape[-2:]), field.dtype)
    arguments = _job(links, field, kernel_size), weight.shape[1] // 2, as_weights(weights), *nears, _stacks(sums), keeps
    spread(_conv, whole, *arguments, field_of(out, len(weight)))
    return (out, sums) if keeps else (out,)


def bilinear_conv_backward(
    grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, size: int, wanted: tuple[bool, ...], *kept: Tensor
) -> tuple[Tensor, ...]:
    (grad, links, field), layer = map(plain, (grad, links, field)), arranged(weight.shape, item_length(field))
    job, whole = _job(links, field, size), _cut(links, layer, *map(len, kept))
    near, sums, kept = padded(layer.near), padded(layer.sums), tuple(map(plain, kept))
    _memory, fields = scratch(
        whole, field, (_STACKED, near), (_STACKED, sums), (1, near), trail_shape(job.table), (1, sums)
    )
    panels = _Panels(*fields)._replace(sums=_stacks(*kept)) if kept else _Panels(*fields)
    shares = empty((whole.tasks, *dots_shape(layer.sums, layer.near), lane_count(REALS[field.dtype])), weight.dtype)
    of_weights = PerTask(packed_field(shares.numpy()), shares.stride(0) * shares.itemsize)
    weights = layer.blocks.of(weight, wanted[1] and not kept), layer.transposed.of(weight, any(wanted[:2]))
    arguments = (
        field_of(grad, len(weight)),
        job,
        weight.shape[1] // 2,
        wanted,
        bool(kept),
        *map(as_weights, weights),
        panels,
        of_weights,
    )
    return *accumulate(_conv_backward, whole, [links, field], *arguments), layer.dots.back(shares.numpy(), weight)
