"""Parallel transport of a field."""

from typing import NamedTuple

from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of, plain, site_count
from lgkernels.backends.cpu.ops.places import Grid, add_at, grid_of
from lgkernels.backends.cpu.ops.walks import lay_trail, retrace, trail_shape, walk
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.launch import empty, field_of, static
from lgkernels.backends.cpu.runtime.scratch import PerTask, accumulate, cleared, own, scratch
from lgkernels.backends.cpu.runtime.tasks import Task, cut, cut_lattices, fork, spread, tasks_for
from lgkernels.backends.cpu.simd.fields import Field, prefetch, width, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, first_lane
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import read, rows_from, write
from lgkernels.backends.cpu.simd.translation import formulas
from lgkernels.geometry.paths import Path, Table, one_line_each, table_of


class Transport(NamedTuple):
    """A field, and the paths along which it is carried."""

    grid: Grid
    links: Field
    table: Table
    field: Field


def transport_of(links: Tensor, field: Tensor, table: Table) -> Transport:
    return Transport(
        grid_of(extents_of(links.shape)), field_of(links, links.shape[-3]), table, field_of(field, field.shape[-3])
    )


@inline
def read_if(exists: Lanes, field: Field, rows: Lanes, channel: int) -> Item:
    """Read an item, with zero in the lanes past the last row, so that a sum over rows is right."""
    return formulas.choose(exists, read(field, rows, channel), zeros(field))


@kernel
def _transport(task: Task, job: Transport, kind: Static, out: Field) -> None:
    start, stop = fork(task)
    grid, links, table, field = job
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)[0]
        line, ends = walk(grid, links, rows, table, 0)
        for channel in range(field.channels):
            prefetch(field, int(first_lane(ends)) + width(links), channel * width(links))
            prefetch(out, first + width(links), channel * width(links))
            write(out, rows, channel, formulas.transported(line, read(field, ends, channel), kind))


@kernel
def _transport_backward(
    task: Task, grad: Field, job: Transport, kind: Static, trails: PerTask, of_links: PerTask, of_field: PerTask
) -> None:
    start, stop = fork(task)
    (grid, links, table, field), trail = job, own(trails, task)
    grad_links, grad_field = cleared(of_links, task), cleared(of_field, task)
    for first in range(start, stop, width(links)):
        rows, exists = rows_from(first, stop, links)
        (line, ends), grad_line = lay_trail(grid, links, rows, table, 0, trail, True), zeros(links)
        for channel in range(field.channels):
            g, item = read_if(exists, grad, rows, channel), read(field, ends, channel)
            of_line, of_item = formulas.transported_backward(g, line, item, kind)
            add_at(grid, grad_field, ends, channel, of_item)
            grad_line = formulas.add(grad_line, of_line)
        retrace(grad_line, grid, ends, table, 0, trail, grad_links)


def transport(links: Tensor, field: Tensor, path: Path, kind: str) -> Tensor:
    links, field, out = plain(links), plain(field), empty(field.shape, field.dtype, field)
    job, channels = transport_of(links, field, table_of(one_line_each([path]))), field.shape[-3]
    cost = len(job.table.hops) + 2 * channels
    spread(_transport, cut(site_count(links), cost), job, static(kind), field_of(out, channels))
    return out


def transport_backward(grad: Tensor, links: Tensor, field: Tensor, path: Path, kind: str) -> tuple[Tensor, ...]:
    grad, links, field = map(plain, (grad, links, field))
    job, channels = transport_of(links, field, table_of(one_line_each([path]))), field.shape[-3]
    rows = site_count(links)
    whole = cut_lattices(rows, extents_of(links.shape), tasks_for(rows, 5 * (len(job.table.hops) + channels)))
    _memory, trails = scratch(whole, links, trail_shape(job.table))
    arguments = field_of(grad, channels), job, static(kind), *trails
    return tuple(accumulate(_transport_backward, whole, [links, field], *arguments))
