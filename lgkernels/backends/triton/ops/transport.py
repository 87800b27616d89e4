"""Parallel transport of a field."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import item_count, site_count
from lgkernels.backends.triton.fields import Field, field_of, load, store, zeros
from lgkernels.backends.triton.lattice import (
    Lattice,
    hop_count,
    lattice_of,
    links_to_walk,
    row_of,
    site_at,
    table_on,
    walk,
)
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.ops.paths import paths_backward
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.geometry.paths import Path, Table, one_line_each


class Transport(NamedTuple):
    """A field, and the paths along which it is carried."""

    lattice: Lattice
    links: Field
    field: Field
    table: Table
    kind: tl.constexpr  # see `lines.transported`
    paths: tl.constexpr


def _transport_of(links: Tensor, field: Tensor, paths: list[Path], kind: str) -> Transport:
    table = table_on(one_line_each(paths), links.device)
    constants = tl.constexpr(kind), tl.constexpr(len(paths))
    gathered = links_to_walk(links, hop_count(table) * field.shape[-3])
    return Transport(lattice_of(links), gathered, field_of(field), table, *constants)


@kernel
def _transport(count: tl.int64, job: Transport, channels: tl.int64, out: Field) -> None:
    index, live = items(count)
    line, end = walk(job.lattice, job.links, site_at(job.lattice, index // channels), job.table, 0)
    item = load(job.field, row_of(end) * channels + index % channels)
    store(out, index, formulas.transported(line, item, job.kind), live)


@kernel
def _field_gradient(count: tl.int64, grad: Field, job: Transport, channels: tl.int64, out: Field) -> None:
    """Each site fetches from where the paths that end on it begin."""
    index, live = items(count)
    site, channel, total = site_at(job.lattice, index // channels), index % channels, zeros(out, index)
    for path in range(job.paths):
        line, source = walk(job.lattice, job.links, site, job.table, path, True)
        g = load(grad, (row_of(source) * job.paths + path) * channels + channel)
        total = formulas.add(total, formulas.transported(line, g, job.kind))
    store(out, index, total, live)


@kernel
def _line_gradient(count: tl.int64, grad: Field, job: Transport, channels: tl.int64, out: Field) -> None:
    row, live = items(count)
    site = site_at(job.lattice, row)
    for path in range(job.paths):
        line, end = walk(job.lattice, job.links, site, job.table, path)
        total = zeros(out, row)
        for channel in range(channels):
            g, m = (
                load(grad, (row * job.paths + path) * channels + channel),
                load(job.field, row_of(end) * channels + channel),
            )
            total = formulas.add(total, formulas.transported_backward(g, line, m, job.kind)[0])
        store(out, row * job.paths + path, total, live)


def transports_backward(
    grad: Tensor, links: Tensor, field: Tensor, paths: list[Path], kind: str = "matrix"
) -> tuple[Tensor, Tensor]:
    """From `grad`, with `paths · channels` channels, to the gradients of `links` and `field`."""
    arguments = field_of(grad), _transport_of(links, field, paths, kind), field.shape[-3]
    grad_field, grad_lines = (
        field.new_empty(field.shape),
        links.new_empty((*links.shape[:-3], len(paths), *links.shape[-2:])),
    )
    launch(_field_gradient, item_count(field), *arguments, field_of(grad_field))
    launch(_line_gradient, site_count(links), *arguments, field_of(grad_lines))
    return paths_backward(grad_lines, one_line_each(paths), links), grad_field


def transport(links: Tensor, field: Tensor, path: Path, kind: str) -> Tensor:
    out = field.new_empty(field.shape)
    launch(_transport, item_count(field), _transport_of(links, field, [path], kind), field.shape[-3], field_of(out))
    return out


def transport_backward(grad: Tensor, links: Tensor, field: Tensor, path: Path, kind: str) -> tuple[Tensor, Tensor]:
    return transports_backward(grad, links, field, [path], kind)
