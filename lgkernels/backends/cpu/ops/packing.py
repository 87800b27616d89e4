"""Links in the form in which kernels walk them, and other fields in that same form."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import Dual, Operand, Packed, extents_of, item_length, plain, site_count
from lgkernels.backends.cpu.ops.places import Grid, PackedField, grid_of, placed, put_each, take
from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of
from lgkernels.backends.cpu.runtime.tasks import Task, cut, fork, spread
from lgkernels.backends.cpu.simd.fields import Field, width
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.backends.cpu.simd.rows import rows_from

# Packing reads each link once and writes it once, so it cannot pay for a few reads.
_READS_TO_PACK = 5


@kernel
def _copy(task: Task, grid: Grid, like: Field, source: Field | PackedField, out: Field | PackedField) -> None:
    start, stop = fork(task)
    for first in range(start & -width(like), stop & -width(like), width(like)):
        sites = placed(grid, rows_from(first, stop, like)[0], first, 1, like)
        for mu in range(like.channels):
            put_each(grid, (out,), sites, mu, take(grid, source, sites, mu))


def _convert(source: Operand, out: Operand, links: Packed) -> None:
    like, dims = links.like, links.like.shape[-3]
    fields = field_of(like, dims), operand_of(source, dims), operand_of(out, dims)
    kind = source is links, isinstance(like, Dual), like.dtype, like.shape[-1]
    spread(_copy, cut(site_count(like), dims), grid_for(links), *fields, kind=kind)


def packed(links: Operand, reads: float) -> Operand:
    """The links for kernels that read each of them so many times. They stay ordinary if they cannot fill the lanes."""
    if isinstance(links, Packed):
        return links
    links = plain(links)
    if reads < _READS_TO_PACK or math.prod(extents_of(links.shape)) % lane_count(REALS[links.dtype]):
        return links
    _convert(links, result := _new_packed(links.shape, links.dtype, links), result)
    return result


def unpacked(links: Packed) -> Tensor:
    _convert(links, out := empty(links.like.shape, links.like.dtype, links.like), links)
    return out


def empty_as(links: Operand, shape: Sequence[int], dtype: torch.dtype) -> Operand:
    return _new_packed(shape, dtype, links.like) if isinstance(links, Packed) else empty(shape, dtype, links)


def _new_packed(shape: Sequence[int], dtype: torch.dtype, like: Tensor) -> Packed:
    """It has the size of an ordinary tensor, with the numbers in another order."""
    return Packed(memory := empty(shape, dtype, like), memory)


def grid_for(links: Operand) -> Grid:
    if isinstance(links, Packed):
        return grid_of(extents_of(links.like.shape), REALS[links.like.dtype], item_length(links.like))
    return grid_of(extents_of(links.shape))


def as_input(operand: Operand) -> Operand:
    """The operand as a kernel reads it. Numbers that all sites share, such as a constant ρ, keep a single row."""
    if isinstance(operand, Packed):
        return operand
    if _has_equal_rows(operand):
        return plain(operand[(slice(1),) * (operand.ndim - 2)]).expand(operand.shape)
    return plain(operand)


def _has_equal_rows(tensor: Tensor) -> bool:
    if tensor.is_complex() or tensor.is_contiguous():
        return False
    return all(extent == 1 or not stride for extent, stride in zip(tensor.shape[:-2], tensor.stride(), strict=False))


def operand_of(operand: Operand, channels: int) -> Field | PackedField:
    if isinstance(operand, Packed):
        return PackedField(field_of(operand.data, channels))
    # With no channels in a row, every site finds the first row.
    return field_of(operand, 0 if _has_equal_rows(operand) else channels)
