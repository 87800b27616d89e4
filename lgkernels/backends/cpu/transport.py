"""Wilson lines and parallel transport."""

import numpy as np
from torch import Tensor

from lgkernels._paths import Path
from lgkernels.backends.cpu.entries import Entries, adjoint, diagonal, plus, product, sandwich
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, lane, width
from lgkernels.backends.cpu.launch import accumulate, empty, like, reals, spread
from lgkernels.backends.cpu.tensors import add_to, prefetch_run, read, read_once, rows_from, write
from lgkernels.backends.cpu.walks import (
    hop_table,
    hops_of,
    matrix_scratch,
    periods_of,
    sum_of_lines,
    walk,
    walk_backward,
)

Array = np.ndarray


@kernel
def _lines(start: int, stop: int, periods: Array, links: Array, table: Array, out: Array) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        for channel in range(len(table)):
            write(out, rows, channel, sum_of_lines(periods, links, rows, table[channel]))


@kernel
def _lines_backward(
    start: int, stop: int, grad: Array, periods: Array, links: Array, table: Array, trail: Array, grad_links: Array
) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        for channel in range(len(table)):
            g = read_once(grad, first, stop, channel)
            for path in range(table.shape[1]):
                walk_backward(g, periods, links, rows, table[channel, path], trail, grad_links)


@kernel
def _transport(start: int, stop: int, periods: Array, links: Array, field: Array, hops: Array, out: Array) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        line, ends = walk(periods, links, rows, hops)
        upcoming = (lane(ends, 0) + width(links)) * field.shape[1]
        for channel in range(field.shape[1]):
            prefetch_run(field, upcoming + channel * width(links))
            prefetch_run(out, (first + width(links)) * field.shape[1] + channel * width(links))
            write(out, rows, channel, sandwich(line, read(field, ends, channel)))


@inline
def sandwich_backward(
    grad: Entries, line: Entries, field: Array, ends: Lanes, channel: int, grad_field: Array
) -> Entries:
    """For line · field · line†, add to the field's gradient and return the line's."""
    m, grad_line = read(field, ends, channel), product(grad, line)
    add_to(grad_field, ends, channel, product(adjoint(line), grad_line))
    return plus(product(grad_line, adjoint(m)), product(product(adjoint(grad), line), m))


@kernel
def _transport_backward(
    start: int,
    stop: int,
    grad: Array,
    periods: Array,
    links: Array,
    field: Array,
    hops: Array,
    trail: Array,
    grad_links: Array,
    grad_field: Array,
) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        line, ends = walk(periods, links, rows, hops)
        grad_line = diagonal(links, 0.0)
        for channel in range(field.shape[1]):
            g = read_once(grad, first, stop, channel)
            grad_line = plus(grad_line, sandwich_backward(g, line, field, ends, channel, grad_field))
        walk_backward(grad_line, periods, links, rows, hops, trail, grad_links)


def lines(links: Tensor, table: Array, out: Tensor) -> Tensor:
    """Fill `out` with one channel for each sum of lines in a `hop_table`."""
    array = reals(links, channels=True)
    result = reals(out).reshape(len(array), len(table), 8)
    spread(_lines, len(array), table.size, periods_of(links), array, table, result)
    return out


def lines_backward(grad: Tensor, links: Tensor, table: Array) -> tuple[Tensor, ...]:
    array = reals(links, channels=True)
    arguments = reals(grad).reshape(len(array), len(table), 8), periods_of(links), array, table

    def work(start: int, stop: int, grad_links: Array) -> None:
        _lines_backward(start, stop, *arguments, matrix_scratch(table.shape[2], array), grad_links)

    return accumulate(work, 4 * table.size, links)


def wilson_line(links: Tensor, path: Path) -> Tensor:
    return lines(links, hop_table([[path]]), empty((*links.shape[:-3], 2, 2), links.dtype))


def wilson_line_backward(grad: Tensor, links: Tensor, path: Path) -> tuple[Tensor, ...]:
    return lines_backward(grad, links, hop_table([[path]]))


def transport(links: Tensor, field: Tensor, path: Path) -> Tensor:
    hops, out = hops_of(path), like(field)
    u, w, result = (reals(tensor, channels=True) for tensor in (links, field, out))
    spread(_transport, len(u), len(hops) + 2 * w.shape[1], periods_of(links), u, w, hops, result)
    return out


def transport_backward(grad: Tensor, links: Tensor, field: Tensor, path: Path) -> tuple[Tensor, ...]:
    hops = hops_of(path)
    g, u, w = (reals(tensor, channels=True) for tensor in (grad, links, field))

    def work(start: int, stop: int, *grads: Array) -> None:
        _transport_backward(start, stop, g, periods_of(links), u, w, hops, matrix_scratch(len(hops), u), *grads)

    return accumulate(work, 5 * (len(hops) + w.shape[1]), links, field)
