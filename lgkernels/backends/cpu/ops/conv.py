"""The bilinear convolution on ordinary tensors."""

from collections.abc import Callable
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import plain
from lgkernels.backends.cpu.ops.paths import add_to, new_trail, read_if, walk, walk_backward
from lgkernels.backends.cpu.ops.transport import Transport, add_gradients, transport_of
from lgkernels.backends.cpu.runtime.jit import inline, kernel, routine
from lgkernels.backends.cpu.runtime.launch import accumulate, empty, field_of, scratch, spread
from lgkernels.backends.cpu.score.layer import contract, output_channel, weight_field
from lgkernels.backends.cpu.simd.fields import Field, load, numbers, packed_field, store, width, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, fold_four
from lgkernels.backends.cpu.simd.rows import read, rows_from, write
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.backends.folding import fold, fold_backward
from lgkernels.formulas.bilinear import add_weighted
from lgkernels.formulas.forms import Parts
from lgkernels.formulas.vectors import Vector
from lgkernels.geometry.paths import stencil


@routine
def _collect(job: Transport, rows: Lanes, near: Field) -> None:
    """Fill `near` with the channels at every position, transported to `rows`."""
    periods, links, table, field = job
    for channel in range(field.channels):
        store(near, 0, channel, formulas.to_parts(read(field, rows, channel)))
    for position in range(1, len(table.path_starts) - 1):
        line, ends = walk(periods, links, rows, table, position)
        for channel in range(field.channels):
            moved = formulas.sandwich(line, read(field, ends, channel))
            store(near, 0, position * field.channels + channel, formulas.to_parts(moved))


@kernel
def _conv(start: int, stop: int, job: Transport, weights: Field, near: Field, out: Field) -> None:
    for first in range(start, stop, width(out)):
        rows = rows_from(first, stop, out)[0]
        _collect(job, rows, near)
        for output in range(out.channels):
            write(out, rows, output, formulas.from_parts(output_channel(weights, output, job.field.channels, near)))


@inline
def _products_backward(
    grad: Item, weights: Field, row: int, channels: int, near: Field, grad_near: Field, sums: Field
) -> None:
    """For one output: add to the local channels' gradient, and put those of X and Y in `sums`."""
    for m in range(channels):
        x, y = contract(weights, row + m, near)
        grad_local, grad_x, grad_y = formulas.layer_product_backward(grad, load(near, 0, m), x, y)
        store(grad_near, 0, m, formulas.add(load(grad_near, 0, m), grad_local))
        store(sums, row + m, 0, grad_x)
        store(sums, row + m, 1, grad_y)
    store(sums, row + channels, 0, grad)


def _contraction_backward(takes_a: bool, takes_b: bool) -> Callable[..., None]:
    """A pass over these parts of the channels."""

    @compiled
    def one_row(total: Parts, x: Parts, y: Parts, near: Parts, weights: Vector) -> tuple[Parts, Vector]:
        """From the gradients of X and Y, add to that of a near channel, and give those of its four weights."""
        x, y = (m.like(takes_a * m.a, takes_b * m.b) for m in (x, y))
        total = add_weighted(add_weighted(total, x, *weights.reals[:2]), y, *weights.reals[2:])
        return total, Vector(x.a.dot(near.a), x.b.dot(near.b), y.a.dot(near.a), y.b.dot(near.b))

    @inline
    def all_rows(sums: Field, transposed: Field, near: Field, grad_near: Field, grad_weights: Field) -> None:
        for n in range(near.channels):
            channel, total = load(near, 0, n), load(grad_near, 0, n)
            for row in range(transposed.channels):
                x, y = load(sums, row, 0), load(sums, row, 1)
                total, shares = one_row(total, x, y, channel, numbers(transposed, n, row))
                # Four gradients share a register, to keep their sums in the cache.
                store(grad_weights, n, row, formulas.add(load(grad_weights, n, row), fold_four(shares)))
            store(grad_near, 0, n, total)

    return all_rows


_both_parts, _part_a, _part_b = starmap(_contraction_backward, [(True, True), (True, False), (False, True)])


@kernel
def _conv_backward(
    start: int, stop: int, grad: Field, job: Transport, fields: tuple[Field, ...], grad_links: Field, grad_field: Field
) -> None:
    periods, links, table, field = job
    weights, transposed, near, grad_near, sums, trail, grad_weights = fields
    channels = field.channels
    store(near, 0, near.channels - 1, formulas.to_parts(formulas.unit(zeros(links))))
    for first in range(start, stop, width(links)):
        rows, exists = rows_from(first, stop, links)
        _collect(job, rows, near)
        for n in range(near.channels):
            store(grad_near, 0, n, zeros(near))
        for output in range(grad.channels):
            g = formulas.gradient_to_parts(read_if(exists, grad, rows, output))
            _products_backward(g, weights, output * (channels + 1), channels, near, grad_near, sums)
        # Of a 3×3 matrix, one part alone fills the registers and the first-level cache.
        if len(near.zero) > 8:
            _part_a(sums, transposed, near, grad_near, grad_weights)
            _part_b(sums, transposed, near, grad_near, grad_weights)
        else:
            _both_parts(sums, transposed, near, grad_near, grad_weights)

        for channel in range(channels):
            add_to(grad_field, rows, channel, formulas.gradient_from_parts(load(grad_near, 0, channel)))
        for position in range(1, len(table.path_starts) - 1):
            (line, ends), grad_line = walk(periods, links, rows, table, position), zeros(links)
            for channel in range(channels):
                g = formulas.gradient_from_parts(load(grad_near, 0, position * channels + channel))
                grads = formulas.sandwich_backward(g, line, read(field, ends, channel))
                grad_line = add_gradients(grad_line, grads, ends, channel, grad_field)
            walk_backward(grad_line, periods, links, rows, table, position, trail, grad_links)


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    links, field, weights = plain(links), plain(field), fold(weight).numpy()
    job = transport_of(links, field, stencil(links.shape[-3], kernel_size))
    out = empty((*field.shape[:-3], len(weight), *field.shape[-2:]), field.dtype)

    def work(start: int, stop: int) -> None:
        near = scratch(field, weights.shape[2])
        _conv(start, stop, job, weight_field(weights), packed_field(near), field_of(out, len(weight)))

    spread(work, links.shape[:-3].numel(), weights.size // 16 + 2 * weights.shape[2])
    return out


def bilinear_conv_backward(
    grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, kernel_size: int
) -> tuple[Tensor, ...]:
    grad, links, field, weights = plain(grad), plain(links), plain(field), fold(weight).numpy()
    job, (outputs, left, right, _) = transport_of(links, field, stencil(links.shape[-3], kernel_size)), weights.shape
    transposed = np.ascontiguousarray(weights.reshape(outputs * left, right, 4).swapaxes(0, 1))
    partial: dict[int, np.ndarray] = {}

    def work(start: int, stop: int, *grads: Field) -> None:
        grad_weights = scratch(field, right, outputs * left, length=1)
        room = [scratch(field, *shape) for shape in ((right,), (right,), (outputs * left, 2))]
        room.append(new_trail(links, job.table))
        fields = *map(weight_field, (weights, transposed)), *map(packed_field, (*room, grad_weights))
        _conv_backward(start, stop, field_of(grad, outputs), job, fields, *grads)
        partial[start] = grad_weights.reshape(right, outputs, left, grad_weights.shape[-1] // 4, 4)

    grads = accumulate(work, weights.size // 5 + 8 * right, links, field)
    folded = np.einsum("nlmik->lmnk", np.sum([partial[start] for start in sorted(partial)], 0))
    return *grads, fold_backward(torch.from_numpy(folded))
