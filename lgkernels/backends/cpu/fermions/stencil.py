"""The general stencil Σ Γ · line · ψ on ordinary tensors, and its gradients by Γ and by the lines."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of
from lgkernels.backends.cpu.ops.places import Grid, grid_of, step
from lgkernels.backends.cpu.ops.transport import read_if
from lgkernels.backends.cpu.ops.walks import walk
from lgkernels.backends.cpu.runtime.jit import inline, kernel, routine
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.scratch import PerTask, own, scratch
from lgkernels.backends.cpu.runtime.tasks import Task, cut, fork, spread
from lgkernels.backends.cpu.simd.fields import (
    Field,
    at,
    load,
    moved_by,
    numbers,
    prefetch,
    row_bytes,
    store,
    width,
    zeros,
)
from lgkernels.backends.cpu.simd.lanes import Lanes, first_lane, lane_count
from lgkernels.backends.cpu.simd.macros import macro
from lgkernels.backends.cpu.simd.rows import prefetch_rows, read, rows_from, write
from lgkernels.backends.cpu.simd.translation import formulas
from lgkernels.geometry.paths import Sums, Table, table_of


class Stencil(NamedTuple):
    """A task's rows are blocks of one lattice's sites, which fill the lanes."""

    grid: Grid
    links: Field
    table: Table
    psi: Field
    paths: int
    volume: int
    blocks: int  # of a lattice
    sources: int  # of a configuration


def _stencil(links: Tensor, psi: Tensor, lines: Sums) -> Stencil:
    lattice, fields = extents_of(links.shape), (field_of(links, links.shape[-3]), field_of(psi, psi.shape[-3]))
    volume = math.prod(lattice)
    counts = len(lines), volume, -(-volume // lane_count(REALS[psi.dtype])), len(psi) // len(links)
    return Stencil(grid_of(lattice), fields[0], table_of(lines), fields[1], *counts)


def _cut(job: Stencil, lattices: int, products: int) -> Task:
    return cut(lattices * job.blocks, (len(job.table.hops) + 2 * job.paths * products) * job.volume // job.blocks)


@inline
def _of_lattice(job: Stencil, field: Field, lattice: int) -> Field:
    return moved_by(field, lattice * job.volume * row_bytes(field))


@macro
def _prefetch_next(builder: Any, links: Field, rows: Lanes, mu: Any) -> None:
    prefetch_rows(builder, links, rows, mu, width.function(builder, links))


@inline
def _look_ahead(job: Stencil, links: Field, rows: Lanes, path: int) -> None:
    """Start to load the first link of this path for the next block."""
    k = job.table.path_starts[path]
    if k < job.table.path_starts[path + 1]:
        hop = at(job.table.hops, k)
        _prefetch_next(links, rows if hop & 1 else step(job.grid, rows, hop), hop >> 1)


@routine
def _carry(job: Stencil, system: int, first: int, carried: Field) -> None:
    """Store line · ψ for each channel and path, at one block."""
    links, psi = _of_lattice(job, job.links, system // job.sources), _of_lattice(job, job.psi, system)
    rows = rows_from(first, job.volume, psi)[0]
    for path in range(job.paths):
        line, ends = walk(job.grid, links, rows, job.table, path)
        _look_ahead(job, links, rows, path)
        for i in range(psi.channels):
            prefetch(psi, int(first_lane(ends)) + width(psi), i * width(psi))
            store(carried, i, path, formulas.carried_spinor(line, read(psi, ends, i)))


@kernel
def _hop(task: Task, job: Stencil, gamma: Field, of_paths: PerTask, outputs: Field) -> None:
    start, stop = fork(task)
    carried, terms = own(of_paths, task), job.psi.channels * job.paths
    for block in range(start, stop):
        system, first = block // job.blocks, block % job.blocks * width(outputs)
        _carry(job, system, first, carried)
        out = _of_lattice(job, outputs, system)
        for o in range(out.channels):
            prefetch(out, first + width(out), o * width(out))
            total = zeros(out)
            for term in range(terms):
                total = formulas.plus_spin_product(total, numbers(gamma, 0, o * terms + term), load(carried, 0, term))
            write(out, rows_from(first, job.volume, out)[0], o, total)


@kernel
def _gamma_gradient(task: Task, grads: Field, job: Stencil, of_paths: PerTask, sums: PerTask) -> None:
    start, stop = fork(task)
    carried, totals, terms = own(of_paths, task), own(sums, task), job.psi.channels * job.paths
    for block in range(start, stop):
        system, first = block // job.blocks, block % job.blocks * width(grads)
        _carry(job, system, first, carried)
        (rows, exists), grad = rows_from(first, job.volume, grads), _of_lattice(job, grads, system)
        for o in range(grad.channels):
            prefetch(grad, first + width(grad), o * width(grad))
            g = read_if(exists, grad, rows, o)
            for term in range(terms):
                total = formulas.plus_spin_outer(load(totals, 0, o * terms + term), g, load(carried, 0, term))
                store(totals, 0, o * terms + term, total)


@kernel
def _line_gradient(task: Task, grads: Field, job: Stencil, gamma_dagger: Field, packed: PerTask, lines: Field) -> None:
    start, stop = fork(task)
    here = own(packed, task)
    for block in range(start, stop):
        configuration, first = block // job.blocks, block % job.blocks * width(grads)
        rows, out = rows_from(first, job.volume, grads)[0], _of_lattice(job, lines, configuration)
        for source in range(job.sources):
            for o in range(grads.channels):
                store(here, source, o, read(_of_lattice(job, grads, configuration * job.sources + source), rows, o))
        for path in range(job.paths):
            ends, total = walk(job.grid, job.links, rows, job.table, path)[1], zeros(out)
            for source in range(job.sources):
                psi = _of_lattice(job, job.psi, configuration * job.sources + source)
                for i in range(psi.channels):
                    mixed = zeros(psi)
                    for o in range(grads.channels):
                        matrix = numbers(gamma_dagger, i * grads.channels + o, path)
                        mixed = formulas.plus_spin_product(mixed, matrix, load(here, source, o))
                    total = formulas.plus_colour_outer(total, mixed, read(psi, ends, i))
            write(out, rows, path, total)


def hop(links: Tensor, psi: Tensor, gamma: Tensor, lines: Sums) -> Tensor:
    job, out = _stencil(links, psi, lines), empty((*psi.shape[:-3], len(gamma), *psi.shape[-2:]), psi.dtype)
    whole = _cut(job, len(psi), psi.shape[-3] * len(gamma))
    _memory, of_paths = scratch(whole, psi, (psi.shape[-3], job.paths))
    fields = field_of(gamma, job.paths), *of_paths, field_of(out, len(gamma))
    spread(_hop, whole, job, *fields, kind=(psi.dtype, psi.shape[-2:]))
    return out


def hop_gamma_gradient(grad: Tensor, links: Tensor, psi: Tensor, lines: Sums) -> Tensor:
    job, (outputs, spins), inputs = _stencil(links, psi, lines), grad.shape[-3:-1], psi.shape[-3]
    whole, lanes = _cut(job, len(psi), inputs * outputs), lane_count(REALS[psi.dtype])
    _memory, packed = scratch(whole, psi, (inputs, job.paths))
    sums = psi.new_zeros((whole.tasks, outputs, inputs, job.paths, spins, spins, 2, lanes), dtype=psi.dtype.to_real())
    of_task = PerTask(field_of(sums.flatten(-4, -2).mT, job.paths), sums[0].nbytes)
    spread(_gamma_gradient, whole, field_of(grad, outputs), job, *packed, of_task, kind=(psi.dtype, psi.shape[-2:]))
    return torch.view_as_complex(sums.sum((0, -1)))


def hop_line_gradient(grad: Tensor, links: Tensor, psi: Tensor, gamma_dagger: Tensor, lines: Sums) -> Tensor:
    job, out = _stencil(links, psi, lines), empty((*links.shape[:-3], len(lines), *links.shape[-2:]), links.dtype)
    whole = _cut(job, len(links), job.sources * psi.shape[-3] * grad.shape[-3])
    _memory, packed = scratch(whole, psi, (job.sources, grad.shape[-3]))
    fields = field_of(gamma_dagger, job.paths), *packed, field_of(out, job.paths)
    spread(_line_gradient, whole, field_of(grad, grad.shape[-3]), job, *fields, kind=(psi.dtype, psi.shape[-2:]))
    return out
