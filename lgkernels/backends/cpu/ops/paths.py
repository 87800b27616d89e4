"""Wilson lines along the paths of a table, and their gradients."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of, plain
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.launch import field_of, with_settings
from lgkernels.backends.cpu.runtime.scratch import PerTask, accumulate, cleared, own, scratch
from lgkernels.backends.cpu.runtime.tasks import Task, cut, cut_lattices, fork, spread, tasks_for
from lgkernels.backends.cpu.simd.fields import Field, at, each_at, load, store, width, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import quotient, read, read_each, rows_from, write, write_each
from lgkernels.backends.cpu.simd.translation import apply, compiled, formulas
from lgkernels.geometry.paths import Sums, Table, are_plaquettes, table_of
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.tracing.reals import Real, real, where
from lgkernels.tracing.records import Formula


@lru_cache(maxsize=32)
def periods_of(lattice: tuple[int, ...], layers: int = 1) -> np.ndarray:
    """For each hop: how many rows it jumps forwards, the period of its axis in rows, and that period's inverse."""
    axes = [(math.prod(lattice[mu + 1 :]), math.prod(lattice[mu:])) for mu in range(len(lattice))] * layers
    return np.array([(jump, period, 1 / period) for stride, period in axes for jump in (period - stride, stride)])


@inline
def _paths_in(table: Table, channel: int) -> range:
    return range(at(table.channel_starts, channel), at(table.channel_starts, channel + 1))


@compiled
def _jumped(rows: Real, jump: Real, period: Real, per_period: Real) -> Real:
    within = rows - period * quotient(rows, per_period)
    return rows + where(within < period - jump, jump, jump - period)


@inline
def _after_hop(periods: np.ndarray, rows: Lanes, hop: int) -> Lanes:
    return _jumped(rows, at(periods, hop, 0), at(periods, hop, 1), at(periods, hop, 2))


@inline
def _cross(periods: np.ndarray, links: Field, rows: Lanes, hop: int) -> tuple[Item, Lanes]:
    """The line of one hop, and its end."""
    ends = _after_hop(periods, rows, hop)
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
def _square(periods: np.ndarray, links: Field, rows: Lanes, table: Table, path: int) -> Item:
    """A faster `walk` for a plaquette or an empty path: its loads are independent, and a trace skips most products."""
    start = at(table.path_starts, path)
    if start == at(table.path_starts, path + 1):
        return formulas.unit(zeros(links))
    mu, nu = at(table.hops, start), at(table.hops, start + 1)
    after_mu, after_nu = _after_hop(periods, rows, mu), _after_hop(periods, rows, nu)
    there = formulas.matmul(read(links, rows, mu >> 1), read(links, after_mu, nu >> 1))
    back = formulas.matmul(read(links, rows, nu >> 1), read(links, after_nu, mu >> 1))
    return formulas.matmul(there, formulas.dagger(back))


@inline
def read_if(exists: Lanes, field: Field, rows: Lanes, channel: int) -> Item:
    """Read an item, with zero in the lanes past the last row, so that a sum over rows is right."""
    return formulas.choose(exists, read(field, rows, channel), zeros(field))


@inline
def add_to(field: Field, rows: Lanes, channel: int, item: Item) -> None:
    write(field, rows, channel, formulas.add(read(field, rows, channel), item))


@inline
def walk_backward(
    grad: Item, periods: np.ndarray, links: Field, rows: Lanes, table: Table, path: int, trail: Field, out: Field
) -> None:
    """Add the gradient by a line to `out`, the gradient by the links. `trail` is scratch memory."""
    line, start, stop = grad, at(table.path_starts, path), at(table.path_starts, path + 1)
    for k in range(start, stop):
        link, rows = _cross(periods, links, rows, at(table.hops, k))
        store(trail, k - start, 0, link)
        if k < stop - 1:
            line = formulas.matmul(line, link) if k > start else link
            store(trail, k - start, 1, line)
    for k in range(stop - 1, start - 1, -1):
        hop, share = at(table.hops, k), grad
        before = _after_hop(periods, rows, hop ^ 1)
        if k > start:
            grad, share = formulas.matmul_backward(grad, load(trail, k - start - 1, 1), load(trail, k - start, 0))
        add_to(out, before if hop & 1 else rows, hop >> 1, share if hop & 1 else formulas.dagger(share))
        rows = before


def trail_shape(table: Table) -> tuple[int, int]:
    """The scratch memory of `walk_backward`: for each hop of a path, its link and the line so far."""
    return max((stop - start for start, stop in pairwise(table.path_starts.tolist())), default=0), 2


class _Selection(NamedTuple):
    """Some channels, at all rows or at those of one parity. Kernels count only the rows that it takes."""

    first: int
    stop: int
    spacing: int  # 2 for one parity
    parity: int


class _Walks(NamedTuple):
    periods: np.ndarray
    table: Table
    chosen: _Selection
    rows: int
    only_squares: bool | None  # Numba leaves out the branch that None rules out


@lru_cache(maxsize=256)
def _walks(sums: Sums, shape: torch.Size, only: Checkerboard | None, layers: int) -> _Walks:
    """The tables for walking the `sums` on links of this shape."""
    chosen = _Selection(only.direction, only.direction + 1, 2, only.parity) if only else _Selection(0, len(sums), 1, 0)
    periods = periods_of(extents_of(shape, layers), layers)
    return _Walks(periods, table_of(sums), chosen, shape[:-3].numel(), are_plaquettes(sums) or None)


@compiled
def _with_coordinate(total: Real, pairs: Real, per_stride: Real) -> Real:
    return total + quotient(2 * pairs, per_stride)


@compiled
def _within_pair(pairs: Real, total: Real, parity: Real) -> Real:
    return 2 * pairs + (total + parity) - 2 * quotient(total + parity, real(0.5))


@inline
def _selected(periods: np.ndarray, chosen: _Selection, first: int, stop: int, like: Field) -> tuple[Lanes, Lanes]:
    rows, exists = rows_from(first, stop, like)
    if chosen.spacing == 2:
        # All extents are even, so only the parity of each coordinate is left in the sum.
        total = _with_coordinate(0.0, rows, at(periods, 2, 2))
        for hop in range(4, len(periods), 2):
            total = _with_coordinate(total, rows, at(periods, hop, 2))
        rows = _within_pair(rows, total, float(chosen.parity))
    return rows, exists


@kernel
def _along_paths(
    task: Task,
    formula: Static,
    settings: tuple[float, ...],
    periods: np.ndarray,
    links: Field,
    table: Table,
    only_squares: bool | None,
    chosen: _Selection,
    inputs: tuple[Field, ...],
    outputs: tuple[Field, ...],
) -> None:
    start, stop = fork(task)
    for first in range(start, stop, width(links)):
        rows = _selected(periods, chosen, first, stop, links)[0]
        for channel in range(chosen.first, chosen.stop):
            total = zeros(links)
            for path in _paths_in(table, channel):
                if only_squares is None:
                    line = walk(periods, links, rows, table, path)[0]
                else:
                    line = _square(periods, links, rows, table, path)
                total = formulas.add_weighted(total, each_at(table.weights, path), line)
            write_each(outputs, rows, channel, apply(formula, read_each(inputs, rows, channel), (total,), settings))


@kernel
def _paths_backward(
    task: Task,
    grad: Field,
    periods: np.ndarray,
    links: Field,
    table: Table,
    chosen: _Selection,
    trails: PerTask,
    grad_links: PerTask,
) -> None:
    start, stop = fork(task)
    trail, out = own(trails, task), cleared(grad_links, task)
    start, stop = start // chosen.spacing, stop // chosen.spacing
    for first in range(start, stop, width(links)):
        rows, exists = _selected(periods, chosen, first, stop, links)
        for channel in range(chosen.first, chosen.stop):
            g = read_if(exists, grad, rows, channel)
            for path in _paths_in(table, channel):
                line = walk(periods, links, rows, table, path)[0] if len(table.weights) > 1 else g
                grad_line = formulas.weighted_gradient(g, each_at(table.weights, path), line)
                walk_backward(grad_line, periods, links, rows, table, path, trail, out)


def along_paths(
    formula: Formula,
    sums: Sums,
    links: Tensor,
    inputs: Sequence[Tensor],
    outputs: list[Tensor],
    *settings: Any,
    only: Checkerboard | None = None,
    layers: int = 1,
) -> None:
    links, inputs, shape, channels = plain(links), list(map(plain, inputs)), links.shape, len(sums)
    periods, table, chosen, rows, only_squares = _walks(sums, shape, only, layers)
    named, numbers = with_settings(formula, settings)
    fields = tuple([field_of(tensor, channels) for tensor in (*inputs, *outputs)])
    kind = named, only_squares, links.dtype, shape[-1], len(table.weights), *[len(field.zero) for field in fields]
    walks = periods, field_of(links, shape[-3]), table, only_squares, chosen
    whole = cut(rows // chosen.spacing, len(table.hops))
    spread(_along_paths, whole, named, numbers, *walks, fields[: len(inputs)], fields[len(inputs) :], kind=kind)


def paths_backward(
    grad: Tensor, sums: Sums, links: Tensor, only: Checkerboard | None = None, layers: int = 1
) -> Tensor:
    grad, links, (periods, table, chosen, rows, _) = plain(grad), plain(links), _walks(sums, links.shape, only, layers)
    walks = periods, field_of(links, links.shape[-3]), table, chosen
    whole = cut_lattices(rows, extents_of(links.shape, layers), tasks_for(rows, 4 * len(table.hops)))
    _memory, trails = scratch(whole, links, trail_shape(table))
    return accumulate(_paths_backward, whole, [links], field_of(grad, len(sums)), *walks, *trails)[0]
