"""Sums of Wilson lines, and their gradients: the choice of a kernel, and its arguments."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import Operand, Packed, batch_start, extents_of, like_of, plain, site_count
from lgkernels.backends.cpu.ops import sums as kernels
from lgkernels.backends.cpu.ops.packing import as_input, grid_for, kind_of, links_field, operand_of, packed, unpacked
from lgkernels.backends.cpu.ops.selection import selection_of
from lgkernels.backends.cpu.ops.sums import Walks, Weights
from lgkernels.backends.cpu.ops.walks import STAPLE_SHAPE, trail_shape
from lgkernels.backends.cpu.runtime.launch import REALS, field_of, with_settings
from lgkernels.backends.cpu.runtime.scratch import accumulate, scratch, shares_of
from lgkernels.backends.cpu.runtime.tasks import Task, cut, cut_lattices, spread, tasks_for
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.geometry.paths import Sums, Table, are_plaquettes, are_staples, table_of
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.tracing.records import Formula

# A gradient reads each link, and reads and writes the gradient by it.
_ACCESSES_BACKWARDS = 3


@lru_cache(maxsize=256)
def _tables(sums: Sums) -> tuple[Table, bool | None, bool | None]:
    """The table, and whether it has plaquettes or staples alone. Numba leaves out the branch that None rules out."""
    return table_of(sums), are_plaquettes(sums) or None, are_staples(sums) or None


def _walks(table: Table, links: Operand, only: Checkerboard | None, accesses: int = 1) -> tuple[Operand, Tensor, Walks]:
    """The links as the kernel walks them, a tensor of their shape, and all the tables."""
    links = as_input(links) if only else packed(links, accesses * len(table.hops) / like_of(links).shape[-3])
    like = like_of(links)
    grain = lane_count(REALS[like.dtype]) if isinstance(links, Packed) else 1
    chosen = selection_of(len(table.channel_starts) - 1, only, grain)
    return links, like, Walks(grid_for(links), links_field(links), table, chosen)


def _weights(weights: Tensor, links: Tensor, walks: Walks) -> Weights:
    channels, paths = weights.shape[-3:-1]
    sites = extents_of(links.shape)
    per_site = weights.shape[-3 - len(sites) : -3].numel() / torch.Size(sites).numel()
    outputs = channels // (walks.chosen.stop - walks.chosen.first)
    return Weights(field_of(weights[..., None], channels * paths), per_site, outputs, paths)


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
    (table, *shapes), given = _tables(sums), links
    links, like, walks = _walks(table, links, only)
    operands = [*(links if each is given else as_input(each) for each in inputs), *outputs]
    named, numbers = with_settings(formula, settings)
    kind = named, *shapes, len(table.weights), len(inputs), kind_of(links, *operands)
    rows, cost = site_count(like), len(table.hops) // (2 * len(sums) if only else 1)
    if weights is None:
        kernel, whole, channels = kernels.along_paths, cut(rows, cost), len(sums)
        _memory, rest = scratch(whole, like, STAPLE_SHAPE)
    else:
        mixing = _weights(weights := plain(weights), like, walks)
        kernel, whole = kernels.along_weighted_paths, cut(rows, cost + mixing.field.channels // 4)
        channels, kind = len(sums) * mixing.outputs, (kind, weights.shape[-1])
        _memory, of_lines = scratch(whole, like, STAPLE_SHAPE, (mixing.paths, 1))
        _more, held = scratch(whole, weights[..., None], (mixing.field.channels, 1))
        rest = [*of_lines, *held, mixing]  # type: ignore[list-item]
    fields = tuple([operand_of(each, channels) for each in operands])
    spread(
        kernel, whole, named, numbers, walks, *shapes, fields[: len(inputs)], fields[len(inputs) :], *rest, kind=kind
    )


def paths_backward(grad: Operand, sums: Sums, links: Operand, only: Checkerboard | None = None) -> Tensor:
    grad, table = as_input(grad), _tables(sums)[0]
    links, like, walks = _walks(table, links, only, _ACCESSES_BACKWARDS)
    whole = _cut_backwards(like, len(table.hops) // (2 * len(sums) if only else 1))
    _memory, trails = scratch(whole, like, trail_shape(table))
    arguments, kind = (operand_of(grad, len(sums)), walks, *trails), (len(table.weights), kind_of(links, grad))
    return _ordinary(*accumulate(kernels.paths_backward, whole, [like], *arguments, kind=kind), links)


def weighted_paths_backward(
    grad: Operand,
    sums: Sums,
    links: Operand,
    weights: Tensor,
    only: Checkerboard | None = None,
    of_links: bool = True,
) -> tuple[Tensor, Tensor]:
    grad, weights, table = as_input(grad), plain(weights), _tables(sums)[0]
    links, like, walks = _walks(table, links, only, _ACCESSES_BACKWARDS)
    mixing = _weights(weights, like, walks)
    whole = _cut_backwards(like, len(table.hops) // (2 * len(sums) if only else 1) + mixing.field.channels // 8)
    _memory, of_lines = scratch(whole, like, trail_shape(table), (mixing.outputs, 1))
    _more, of_weights = scratch(whole, weights[..., None], *[(mixing.field.channels, 1)] * 2)
    # Weights that a lattice's sites share get a gradient from every task that has some of those sites.
    copies, shares = shares_of(weights[..., None], mixing.field.channels, whole.tasks if mixing.per_site < 1 else 1)
    copies.zero_()
    fields = operand_of(grad, len(sums) * mixing.outputs), walks, mixing, of_links, *of_lines, *of_weights, shares
    kind = kind_of(links, grad), weights.shape[-1]
    (grad_links,) = accumulate(kernels.weighted_paths_backward, whole, [like], *fields, kind=kind)
    grad_weights = copies.sum(batch_start(weights)) if mixing.per_site < 1 else copies.squeeze(batch_start(weights))
    return _ordinary(grad_links, links) if of_links else grad_links, grad_weights[..., 0]


def _cut_backwards(links: Tensor, hops: int) -> Task:
    rows = site_count(links)
    return cut_lattices(rows, extents_of(links.shape), tasks_for(rows, 4 * hops))


def _ordinary(grad: Tensor, links: Operand) -> Tensor:
    """A kernel adds up the gradient in the form of the links."""
    return unpacked(Packed(grad, grad)) if isinstance(links, Packed) else grad
