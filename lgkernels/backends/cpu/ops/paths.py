"""Wilson lines along the paths of a table, and their gradients."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from lgkernels.backends.compiled import plain
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.launch import accumulate, field_of, scratch, spread, with_settings
from lgkernels.backends.cpu.simd.fields import Field, at, load, packed_field, store, width, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import read, read_each, rows_from, write
from lgkernels.backends.cpu.simd.translation import apply, compiled, formulas
from lgkernels.formulas.reals import Real, nearest_integer, where
from lgkernels.formulas.records import Formula
from lgkernels.geometry.paths import Sums, Table, table_of


def periods_of(links: Tensor) -> np.ndarray:
    """After how many rows each axis repeats, and a final 1. Entry μ + 1 is the stride of axis μ."""
    return _periods(links.shape[-3 - links.shape[-3] : -3])


@lru_cache(maxsize=32)
def _periods(lattice: tuple[int, ...]) -> np.ndarray:
    return np.array([math.prod(lattice[mu:]) for mu in range(len(lattice) + 1)], np.float64)


@inline
def _paths_in(table: Table, channel: int) -> range:
    return range(at(table.channel_starts, channel), at(table.channel_starts, channel + 1))


@compiled
def _jumped(rows: Real, jump: Real, period: Real, per_period: Real) -> Real:
    within = rows - period * nearest_integer((rows + 0.5) * per_period - 0.5)
    return rows + where(within < period - jump, jump, jump - period)


@inline
def _cross(periods: np.ndarray, links: Field, rows: Lanes, hop: int) -> tuple[Item, Lanes]:
    """The line of one hop, and its end."""
    period, stride = at(periods, hop >> 1), at(periods, (hop >> 1) + 1)
    ends = _jumped(rows, stride if hop & 1 else period - stride, period, 1 / period)
    link = read(links, rows if hop & 1 else ends, hop >> 1)
    return (link if hop & 1 else formulas.dagger(link)), ends


@inline
def walk(periods: np.ndarray, links: Field, rows: Lanes, table: Table, path: int) -> tuple[Item, Lanes]:
    """The Wilson line, and the rows where it ends."""
    line, start = formulas.unit(zeros(links)), at(table.path_starts, path)
    for k in range(start, at(table.path_starts, path + 1)):
        link, rows = _cross(periods, links, rows, at(table.hops, k))
        line = formulas.matmul(line, link) if k > start else link
    return line, rows


@inline
def read_if(exists: Lanes, field: Field, rows: Lanes, channel: int) -> Item:
    """With zero in the lanes past the end: for what is summed over rows."""
    return formulas.choose(exists, read(field, rows, channel), zeros(field))


@inline
def add_to(field: Field, rows: Lanes, channel: int, item: Item) -> None:
    write(field, rows, channel, formulas.add(read(field, rows, channel), item))


@inline
def walk_backward(
    grad: Item, periods: np.ndarray, links: Field, rows: Lanes, table: Table, path: int, trail: Field, out: Field
) -> None:
    """Add a line's gradient to `out`, that of the links. `trail` has room for a matrix per hop."""
    line, start, stop = formulas.unit(grad), at(table.path_starts, path), at(table.path_starts, path + 1)
    for k in range(start, stop):
        store(trail, 0, k - start, line)
        link, rows = _cross(periods, links, rows, at(table.hops, k))
        line = formulas.matmul(line, link)
    for k in range(stop - 1, start - 1, -1):
        hop = at(table.hops, k)
        reverse, before = _cross(periods, links, rows, hop ^ 1)
        grad, share = formulas.matmul_backward(grad, load(trail, 0, k - start), formulas.dagger(reverse))
        add_to(out, before if hop & 1 else rows, hop >> 1, share if hop & 1 else formulas.dagger(share))
        rows = before


@kernel
def _along_paths(
    start: int,
    stop: int,
    formula: Static,
    settings: tuple[float, ...],
    periods: np.ndarray,
    links: Field,
    table: Table,
    inputs: tuple[Field, ...],
    out: Field,
) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)[0]
        for channel in range(out.channels):
            total = zeros(links)
            for path in _paths_in(table, channel):
                total = formulas.add_scaled(total, at(table.weights, path), walk(periods, links, rows, table, path)[0])
            write(out, rows, channel, apply(formula, (total,), read_each(inputs, rows, channel), settings))


@kernel
def _paths_backward(
    start: int, stop: int, grad: Field, periods: np.ndarray, links: Field, table: Table, trail: Field, out: Field
) -> None:
    for first in range(start, stop, width(links)):
        rows, exists = rows_from(first, stop, links)
        for channel in range(grad.channels):
            g = read_if(exists, grad, rows, channel)
            for path in _paths_in(table, channel):
                walk_backward(formulas.scale(at(table.weights, path), g), periods, links, rows, table, path, trail, out)


def along_paths(formula: Formula, sums: Sums, links: Tensor, inputs: list[Tensor], out: Tensor, *settings: Any) -> None:
    links, inputs, table = plain(links), list(map(plain, inputs)), table_of(sums)
    fields = tuple(field_of(tensor, len(sums)) for tensor in inputs)
    arguments = periods_of(links), field_of(links, links.shape[-3]), table, fields, field_of(out, len(sums))
    spread(_along_paths, links.shape[:-3].numel(), len(table.hops), *with_settings(formula, settings), *arguments)


def paths_backward(grad: Tensor, sums: Sums, links: Tensor) -> Tensor:
    grad, links, table = plain(grad), plain(links), table_of(sums)
    arguments = field_of(grad, len(sums)), periods_of(links), field_of(links, links.shape[-3]), table

    def work(start: int, stop: int, out: Field) -> None:
        trail = scratch(links, len(table.hops))
        _paths_backward(start, stop, *arguments, packed_field(trail), out)

    return accumulate(work, 4 * len(table.hops), links)[0]
