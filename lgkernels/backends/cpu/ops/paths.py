"""Sums of Wilson lines, and their gradients: the choice of a kernel, and its arguments."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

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

_ROWS_AHEAD = 256


@lru_cache(maxsize=256)
def _tables(sums: Sums) -> tuple[Table, bool | None, bool | None]:
    """The table, and whether it has plaquettes or staples alone. Numba leaves out the branch that None rules out."""
    return table_of(sums), are_plaquettes(sums) or None, are_staples(sums) or None


def _walks(table: Table, links: Operand, only: Checkerboard | None) -> tuple[Operand, Tensor, Walks]:
    """The links as the kernel walks them, a tensor of their shape, and all the tables."""
    links = as_input(links) if only else packed(links, len(table.hops) / like_of(links).shape[-3])
    like = like_of(links)
    grain = lane_count(REALS[like.dtype]) if isinstance(links, Packed) else 1
    lattice = extents_of(like.shape)
    # Walks first meet a link one step along the slowest axis, or at the far end of a small lattice.
    ahead = min(math.prod(lattice), math.prod(lattice[1:]) + _ROWS_AHEAD)
    is_dense = len(table.hops) > 2 * len(lattice) and not isinstance(links, Packed)
    chosen = selection_of(len(table.channel_starts) - 1, only, grain, ahead * is_dense)
    return links, like, Walks(grid_for(links), links_field(links), table, chosen)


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
    (table, *shapes), given = _tables(sums), links
    links, like, walks = _walks(table, links, only)
    operands = [*(links if each is given else as_input(each) for each in inputs), *outputs]
    named, numbers = with_settings(formula, settings)
    kind = named, *shapes, len(table.weights), len(inputs), kind_of(links, *operands)
    rows, cost = site_count(like), len(table.hops) // (2 * len(sums) if only else 1)
    if weights is None:
        kernel, whole = kernels.along_paths, cut(rows, cost)
        _memory, rest = scratch(whole, like, STAPLE_SHAPE)
    else:
        mixing = _weights(weights := plain(weights), like, walks, outputs[0])
        kernel, whole = kernels.along_weighted_paths, cut(rows, cost + mixing.field.channels // 4)
        kind = *kind, weights.shape[-1]
        _memory, of_lines = scratch(whole, like, STAPLE_SHAPE, (mixing.paths, 1))
        _more, held = scratch(whole, weights[..., None], (mixing.field.channels, 1))
        rest = [*of_lines, *held, mixing]  # type: ignore[list-item]
    fields = tuple([operand_of(each, len(sums)) for each in operands])
    spread(
        kernel, whole, named, numbers, walks, *shapes, fields[: len(inputs)], fields[len(inputs) :], *rest, kind=kind
    )


def paths_backward(grad: Operand, sums: Sums, links: Operand, only: Checkerboard | None = None) -> Tensor:
    grad, table = as_input(grad), _tables(sums)[0]
    links, like, walks = _walks(table, links, only)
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
    links, like, walks = _walks(table, links, only)
    mixing = _weights(weights, like, walks, grad)
    whole = _cut_backwards(like, len(table.hops) // (2 * len(sums) if only else 1) + mixing.field.channels // 8)
    _memory, of_lines = scratch(whole, like, trail_shape(table), (mixing.outputs, 1))
    _more, of_weights = scratch(whole, weights[..., None], *[(mixing.field.channels, 1)] * 2)
    # Weights that a lattice's sites share get a gradient from every task that has some of those sites.
    copies, shares = shares_of(weights[..., None], mixing.field.channels, whole.tasks if mixing.per_site < 1 else 1)
    copies.zero_()
    fields = operand_of(grad, len(sums)), walks, mixing, of_links, *of_lines, *of_weights, shares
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
