"""Sums of Wilson lines, and their gradients: the choice of a kernel, and its arguments."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import (
    Operand,
    Packed,
    batch_start,
    extents_of,
    like_of,
    plain,
    rows_per_output,
    site_count,
)
from lgkernels.backends.cpu.ops import sums as kernels
from lgkernels.backends.cpu.ops.packing import as_input, grid_for, operand_of, packed, unpacked
from lgkernels.backends.cpu.ops.selection import Selection, selection_of
from lgkernels.backends.cpu.ops.sums import Walks, Weights
from lgkernels.backends.cpu.ops.walks import trail_shape
from lgkernels.backends.cpu.runtime.launch import REALS, field_of, with_settings
from lgkernels.backends.cpu.runtime.scratch import accumulate, scratch, shares_of
from lgkernels.backends.cpu.runtime.tasks import Task, cut, cut_lattices, spread, tasks_for
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.geometry.paths import Sums, Table, are_plaquettes, are_staples, table_of
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.tracing.records import Formula

_ROWS_AHEAD = 256


class _Job(NamedTuple):
    table: Table
    shapes: tuple[bool | None, ...]  # whether it has plaquettes alone, or staples. Numba drops what None rules out.
    reads: float  # of each link, if the links may be packed
    hops: int  # from a site, on average
    ordinary: Selection
    packed: Selection


@lru_cache(maxsize=256)
def _job(sums: Sums, lattice: tuple[int, ...], dtype: torch.dtype, only: Checkerboard | None) -> _Job:
    table, shapes = table_of(sums), (are_plaquettes(sums) or None, are_staples(sums) or None)
    reads = len(table.hops) / len(lattice)
    # Walks first meet a link one step along the slowest axis, or at the far end of a small lattice.
    ahead = min(math.prod(lattice), math.prod(lattice[1:]) + _ROWS_AHEAD) if reads > 2 else 0
    chosen = selection_of(len(sums), only, 1, ahead), selection_of(len(sums), only, lane_count(REALS[dtype]), 0)
    return _Job(table, shapes, 0 if only else reads, len(table.hops) // (2 * len(sums) if only else 1), *chosen)


def _walks(sums: Sums, links: Operand, only: Checkerboard | None) -> tuple[Operand, Tensor, _Job, Walks]:
    """The links as the kernel walks them, a tensor of their shape, and all the tables."""
    like = like_of(links)
    job = _job(sums, extents_of(like.shape), like.dtype, only)
    like = like_of(links := packed(links, job.reads))
    chosen = job.packed if isinstance(links, Packed) else job.ordinary
    return links, like, job, Walks(grid_for(links), field_of(like, like.shape[-3]), job.table, chosen)


def _weights(weights: Tensor, links: Tensor, walks: Walks, sums: Operand) -> Weights:
    channels, paths = weights.shape[-3:-1]
    sites = extents_of(links.shape)
    per_site = weights.shape[-3 - len(sites) : -3].numel() / torch.Size(sites).numel()
    outputs = channels // (walks.chosen.stop - walks.chosen.first)
    return Weights(
        field_of(weights[..., None], channels * paths), per_site, outputs, paths, float(rows_per_output(sums, links))
    )


def along_paths(
    formula: Formula,
    sums: Sums,
    links: Operand,
    inputs: Sequence[Operand],
    outputs: Sequence[Operand],
    *settings: Any,
    only: Checkerboard | None = None,
    weights: Tensor | None = None,
) -> None:
    given, (links, like, job, walks) = links, _walks(sums, links, only)
    operands = [*(links if each is given else as_input(each) for each in inputs), *outputs]
    (named, numbers), fields = (
        with_settings(formula, settings),
        tuple([operand_of(each, len(sums)) for each in operands]),
    )
    kind = named, job.shapes, len(job.table.weights), *_kind_of(walks, like, fields)
    arguments = named, numbers, walks, *job.shapes, fields[: len(inputs)], fields[len(inputs) :]
    if weights is None:
        return spread(kernels.along_paths, cut(site_count(like), job.hops), *arguments, kind=kind)
    mixing = _weights(weights := plain(weights), like, walks, outputs[0])
    whole = cut(site_count(like), job.hops + mixing.field.channels // 4)
    _memory, lines = scratch(whole, like, (mixing.paths, 1))
    _more, held = scratch(whole, weights[..., None], (mixing.field.channels, 1))
    return spread(
        kernels.along_weighted_paths, whole, *arguments, *lines, *held, mixing, kind=(kind, weights.shape[-1])
    )


def paths_backward(grad: Operand, sums: Sums, links: Operand, only: Checkerboard | None = None) -> Tensor:
    grad, (links, like, job, walks) = as_input(grad), _walks(sums, links, only)
    whole, field = _cut_backwards(like, job.hops), operand_of(grad, len(sums))
    _memory, trails = scratch(whole, like, trail_shape(job.table))
    kind = len(job.table.weights), *_kind_of(walks, like, [field])
    return _ordinary(accumulate(kernels.paths_backward, whole, [like], field, walks, *trails, kind=kind)[0], links)


def weighted_paths_backward(
    grad: Operand,
    sums: Sums,
    links: Operand,
    weights: Tensor,
    only: Checkerboard | None = None,
    of_links: bool = True,
) -> tuple[Tensor, Tensor]:
    grad, weights, (links, like, job, walks) = as_input(grad), plain(weights), _walks(sums, links, only)
    mixing = _weights(weights, like, walks, grad)
    whole = _cut_backwards(like, job.hops + mixing.field.channels // 8)
    _memory, of_lines = scratch(whole, like, trail_shape(job.table), (mixing.outputs, 1))
    _more, of_weights = scratch(whole, weights[..., None], *[(mixing.field.channels, 1)] * 2)
    # Weights that a lattice's sites share get a gradient from every task that has some of those sites.
    copies, shares = shares_of(weights[..., None], mixing.field.channels, whole.tasks if mixing.per_site < 1 else 1)
    copies.zero_()
    fields = operand_of(grad, len(sums)), walks, mixing, of_links, *of_lines, *of_weights, shares
    kind = weights.shape[-1], *_kind_of(walks, like, fields[:1])
    (grad_links,) = accumulate(kernels.weighted_paths_backward, whole, [like], *fields, kind=kind)
    grad_weights = copies.sum(batch_start(weights)) if mixing.per_site < 1 else copies.squeeze(batch_start(weights))
    return _ordinary(grad_links, links) if of_links else grad_links, grad_weights[..., 0]


def _kind_of(walks: Walks, links: Tensor, fields: Sequence[Any]) -> tuple[Any, ...]:
    """What decides the types of a kernel's links and other fields."""
    items = [
        (type(each), type(field := getattr(each, "field", each)), len(field.zero)) for each in (walks.links, *fields)
    ]
    return links.dtype, walks.grid.domains is None, *items


def _cut_backwards(links: Tensor, hops: int) -> Task:
    rows = site_count(links)
    return cut_lattices(rows, extents_of(links.shape), tasks_for(rows, 4 * hops))


def _ordinary(grad: Tensor, links: Operand) -> Tensor:
    """A kernel adds up the gradient in the form of the links."""
    return unpacked(Packed(grad, grad)) if isinstance(links, Packed) else grad
