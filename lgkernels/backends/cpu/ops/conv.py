"""The bilinear convolution on ordinary tensors.

It works on as many sites as a register has lanes, in two panels. One holds the "near" channels, which are the right
factors, and after them the left ones. The other holds the weighted sums of the near channels. For each output these are
X and Y of each left factor, or X alone if the weight has no daggers there, and then the factor of the unit matrix.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of, item_length, plain, site_count
from lgkernels.backends.cpu.ops.conv_weights import Arranged, arranged
from lgkernels.backends.cpu.ops.places import add_at
from lgkernels.backends.cpu.ops.transport import Transport, read_if, transport_of
from lgkernels.backends.cpu.ops.walks import lay_trail, retrace, trail_shape, walk
from lgkernels.backends.cpu.runtime.jit import inline, kernel, routine
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.scratch import PerTask, accumulate, cleared, own, scratch
from lgkernels.backends.cpu.runtime.tasks import Task, cut_lattices, fork, spread, tasks_for
from lgkernels.backends.cpu.simd.fields import Field, packed_field, prefetch, width, zero_item, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, first_lane, lane_count
from lgkernels.backends.cpu.simd.macros import macro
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
from lgkernels.tracing.records import is_dual

# The weights' gradient is summed over so many registers' worth of sites before it goes to memory.
_STACKED = 4
# The sums can be many times the size of the field, so beyond this the backward pass computes them again.
_MOST_KEPT_BYTES = 2**26


class _Panels(NamedTuple):
    near: PerTask  # stacked
    grad_sums: PerTask  # stacked
    grad_near: PerTask
    sums: PerTask
    trail: PerTask


class _Layer(NamedTuple):
    job: Transport  # of the right factors
    left: Field
    near: int  # the rows of the right factors, with those times i and the unit matrix
    sums: int  # the rows of each output
    sides: int  # 2 if a left factor has a Y


@inline
def _put(panel: Field, row: int, m: Item) -> None:
    store_rows(panel, row, formulas.hermitian_parts(m))


@inline
def _get(panel: Field, row: int) -> Item:
    return formulas.from_hermitian_parts(load_row(panel, row))


@macro
def _factor(builder: Any, item: Item) -> Item:
    """The item, or the change of a dual one."""
    return item[1] if is_dual(item) else item


@inline
def _moved(job: Transport) -> int:
    """The number of channels at all positions."""
    return (len(job.table.path_starts) - 1) * job.field.channels


@routine
def _collect(layer: _Layer, rows: Lanes, near: Field) -> None:
    """Fill the panel `near` for these rows."""
    grid, links, table, field = layer.job
    for channel in range(field.channels):
        _put(near, channel, formulas.to_parts(_factor(read(field, rows, channel))))
    for position in range(1, len(table.path_starts) - 1):
        line, ends = walk(grid, links, rows, table, position)
        for channel in range(field.channels):
            prefetch(field, int(first_lane(ends)) + width(links), channel * width(links))
            moved = formulas.sandwich(line, read(field, ends, channel))
            _put(near, position * field.channels + channel, formulas.to_parts(_factor(moved)))
    unit, count = formulas.to_parts(_factor(formulas.unit(zeros(links)))), _moved(layer.job)
    if layer.near > count + 1:
        for n in range(count):
            _put(near, count + n, formulas.times_i(_get(near, n)))
        _put(near, 2 * count, formulas.times_i(unit))
    _put(near, layer.near - 1, unit)
    for m in range(layer.left.channels):
        _put(near, layer.near + m, formulas.to_parts(read(layer.left, rows, m)))


@inline
def _x_and_y(layer: _Layer, sums: Field, output: int, m: int) -> tuple[Item, Item]:
    row = output * layer.sums + m * layer.sides
    return _get(sums, row), _get(sums, row + layer.sides - 1)


@kernel
def _conv(
    task: Task, layer: _Layer, weights: Weights, nears: PerTask, all_sums: PerTask, keeps: bool, out: Field
) -> None:
    start, stop = fork(task)
    near, sums = own(nears, task), own(all_sums, task)
    for first in range(start, stop, width(out)):
        rows = rows_from(first, stop, out)[0]
        _collect(layer, rows, near)
        mix(weights, near, sums)
        for output in range(out.channels):
            total = _get(sums, (output + 1) * layer.sums - 1)
            for m in range(layer.left.channels):
                x, y = _x_and_y(layer, sums, output, m)
                total = formulas.add_layer_product(total, _get(near, layer.near + m), x, y)
            write(out, rows, output, formulas.from_parts(total))
        sums = from_real(sums, keeps * len(sums.zero))


@inline
def _sums_backward(grad: Item, layer: _Layer, output: int, near: Field, grad_sums: Field) -> None:
    for m in range(layer.left.channels):
        # These two gradients do not depend on X and Y.
        _, x, y = formulas.layer_product_backward(grad, _get(near, layer.near + m), grad, grad)
        row = output * layer.sums + m * layer.sides
        _put(grad_sums, row + layer.sides - 1, y)
        _put(grad_sums, row, x if layer.sides == 2 else formulas.add(x, y))
    _put(grad_sums, (output + 1) * layer.sums - 1, grad)


@inline
def _left_backward(layer: _Layer, outputs: int, sums: Field, grad_sums: Field, rows: Lanes, out: Field) -> None:
    for m in range(out.channels):
        total = zeros(out)
        for output in range(outputs):
            grad, (x, y) = _get(grad_sums, (output + 1) * layer.sums - 1), _x_and_y(layer, sums, output, m)
            # This gradient does not depend on the left factor.
            total = formulas.add(total, formulas.layer_product_backward(grad, grad, x, y)[0])
        write(out, rows, m, formulas.gradient_from_parts(total))


@inline
def _collect_backward(
    layer: _Layer, rows: Lanes, grad_near: Field, trail: Field, grad_links: Field, grad_field: Field, of_links: bool
) -> None:
    (grid, links, table, field), count = layer.job, _moved(layer.job)
    if layer.near > count + 1:
        for n in range(count):
            _put(grad_near, n, formulas.add(_get(grad_near, n), formulas.over_i(_get(grad_near, count + n))))
    for channel in range(field.channels):
        add_at(grid, grad_field, rows, channel, formulas.gradient_from_parts(_get(grad_near, channel)))
    for position in range(1, len(table.path_starts) - 1):
        (line, ends), grad_line = lay_trail(grid, links, rows, table, position, trail, True), zeros(links)
        for channel in range(field.channels):
            prefetch(grad_field, int(first_lane(ends)) + width(links), channel * width(links))
            g = formulas.gradient_from_parts(_get(grad_near, position * field.channels + channel))
            if of_links:
                of_line, of_item = formulas.sandwich_backward(g, line, read(field, ends, channel))
                add_at(grid, grad_field, ends, channel, of_item)
                grad_line = formulas.add(grad_line, of_line)
            else:
                add_at(grid, grad_field, ends, channel, formulas.sandwich_backward(g, line, g)[1])
        if of_links:
            retrace(grad_line, grid, ends, table, position, trail, grad_links)


@kernel
def _conv_backward(
    task: Task,
    grad: Field,
    layer: _Layer,
    wanted: tuple[bool, bool, bool, bool],
    are_sums_kept: bool,
    weights: Weights,
    transposed: Weights,
    panels: _Panels,
    of_weights: PerTask,
    grad_left: Field,
    of_links: PerTask,
    of_right: PerTask,
) -> None:
    start, stop = fork(task)
    nears, all_grad_sums = cleared(panels.near, task), cleared(panels.grad_sums, task)
    sums, grad_near, trail = own(panels.sums, task), own(panels.grad_near, task), own(panels.trail, task)
    grad_links, grad_right = cleared(of_links, task), cleared(of_right, task)
    grad_weights, stacked = cleared(of_weights, task), 0
    for first in range(start, stop, width(grad)):
        rows, exists = rows_from(first, stop, grad)
        near, grad_sums = from_real(nears, stacked * len(grad.zero)), from_real(all_grad_sums, stacked * len(grad.zero))
        _collect(layer, rows, near)
        for output in range(grad.channels):
            _sums_backward(
                formulas.gradient_to_parts(read_if(exists, grad, rows, output)), layer, output, near, grad_sums
            )
        if wanted[0] or wanted[2]:
            mix(transposed, grad_sums, grad_near)
            _collect_backward(layer, rows, grad_near, trail, grad_links, grad_right, wanted[0])
        if wanted[1]:
            if not are_sums_kept:
                mix(weights, near, sums)
            _left_backward(layer, grad.channels, sums, grad_sums, rows, grad_left)
        sums, stacked = from_real(sums, are_sums_kept * len(sums.zero)), stacked + 1
        if stacked == _STACKED or first + width(grad) >= stop:
            if wanted[3]:
                add_dots(all_grad_sums, nears, grad.channels * layer.sums, stacked, grad_weights)
            stacked = 0


def _cut(links: Tensor, tables: Arranged, tasks: int = 0) -> Task:
    rows, cost = site_count(links), tables.sums * tables.near // 8 + 2 * tables.near
    return cut_lattices(rows, extents_of(links.shape), tasks or tasks_for(rows, cost))


def _stacks(memory: Tensor) -> PerTask:
    """Each task's stack of panels, in a tensor `[tasks, panels, reals, rows, lanes]`."""
    zero = zero_item(REALS[memory.dtype], memory.shape[2])
    return PerTask(Field(memory.data_ptr(), memory.shape[3], zero), memory.stride(0) * memory.itemsize)


@lru_cache(maxsize=16)
def _table(dims: int, kernel_size: int) -> Table:
    return table_of(one_line_each(stencil(dims, kernel_size)))


def _layer(links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int) -> tuple[_Layer, Arranged]:
    job, channels = transport_of(links, right, _table(links.shape[-3], size)), left.shape[-3]
    tables, sides = arranged(weight.shape, channels, item_length(left)), 1 + (weight.shape[1] > channels + 1)
    return _Layer(job, field_of(left, channels), tables.near, weight.shape[1], sides), tables


def bilinear_conv(
    links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int, may_keep: bool
) -> tuple[Tensor, ...]:
    """The convolution, followed by the panels of sums if they are kept for the backward pass."""
    links, left, right = map(plain, (links, left, right))
    layer, tables = _layer(links, left, right, weight, size)
    whole, lanes = _cut(links, tables), lane_count(REALS[left.dtype])
    panels = -(-whole.longest // lanes)
    panel = item_length(left), padded(tables.sums), lanes
    keeps = may_keep and whole.tasks * panels * math.prod(panel) * weight.itemsize <= _MOST_KEPT_BYTES
    sums = empty((whole.tasks, panels if keeps else 1, *panel), weight.dtype)
    _memory, nears = scratch(whole, left, (1, padded(tables.near + left.shape[-3])))
    out, weights = empty((*left.shape[:-3], len(weight), *left.shape[-2:]), left.dtype), tables.blocks.of(weight)
    spread(_conv, whole, layer, as_weights(weights), *nears, _stacks(sums), keeps, field_of(out, len(weight)))
    return (out, sums) if keeps else (out,)


def bilinear_conv_backward(
    grad: Tensor,
    links: Tensor,
    left: Tensor,
    right: Tensor,
    weight: Tensor,
    size: int,
    wanted: tuple[bool, ...],
    *kept: Tensor,
) -> tuple[Tensor, ...]:
    grad, links, left, right, *kept = map(plain, (grad, links, left, right, *kept))  # type: ignore[assignment]
    layer, tables = _layer(links, left, right, weight, size)
    whole, near, sums = _cut(links, tables, *map(len, kept)), padded(tables.near + left.shape[-3]), padded(tables.sums)
    _memory, fields = scratch(whole, left, (_STACKED, near), (_STACKED, sums), (1, near), (1, sums))
    _more, trails = scratch(whole, links, trail_shape(layer.job.table))
    panels = _Panels._make((*fields[:-1], _stacks(*kept) if kept else fields[-1], *trails))
    shares = empty((whole.tasks, *dots_shape(tables.sums, tables.near), lane_count(REALS[left.dtype])), weight.dtype)
    of_weights, grad_left = PerTask(packed_field(shares.numpy()), shares[0].nbytes), empty(left.shape, left.dtype)
    weights = tables.blocks.of(weight, wanted[1] and not kept), tables.transposed.of(weight, wanted[0] or wanted[2])
    arguments = field_of(grad, len(weight)), layer, wanted, bool(kept), *map(as_weights, weights), panels, of_weights
    grad_links, grad_right = accumulate(
        _conv_backward, whole, [links, right], *arguments, field_of(grad_left, left.shape[-3]), is_local=size == 1
    )
    return grad_links, grad_left, grad_right, tables.dots.back(shares.numpy(), weight)
