"""Loads and stores. In a kernel, a matrix, a link or an algebra element is a tuple with a block for each real."""

import math
from functools import cache
from typing import NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import Dual, as_batch, item_count, item_length, plain
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.staging import load_staged, store_staged

Item: TypeAlias = tl.tuple

WARP = tl.constexpr(32)
# Repacking is itself a staged read and a write, so it cannot pay for a few reads.
_READS_TO_REPACK = 4


class Segment(NamedTuple):
    """Some of the reals of every item of a field, in one array."""

    data: tl.tensor  # [items, length]
    change: tl.tensor | tl.constexpr  # the same for a dual field's change. Triton 3.6 takes no None in a tuple.
    is_dual: tl.constexpr  # its items are then pairs of tuples
    length: tl.constexpr
    width: tl.constexpr  # the reals of the widest access that every item's alignment allows
    tile_height: tl.constexpr  # for staged accesses, or 0 if each thread makes its own
    is_sorted: tl.constexpr  # see `index_of`
    has_two_rows: tl.constexpr  # whether an SU(3) matrix is held without its third row


@cache
def constants(*values: int) -> tuple[tl.constexpr, ...]:
    """The same objects for every launch, since Triton compares any others in Python when it looks for its kernel."""
    return tuple(map(tl.constexpr, values))


def segment_of(
    data: Tensor, is_dual: bool, length: int, tile_height: int = 0, is_sorted: bool = False, has_two_rows: bool = False
) -> Segment:
    parts = (data[0], data[1]) if is_dual else (data, *constants(0))
    return Segment(*parts, *constants(is_dual, length, math.gcd(length, 4), tile_height, is_sorted, has_two_rows))


# A field is a tuple of segments. An ordinary tensor has one. A packed field has one for every four reals, so that a
# warp's access has no gaps.
Field: TypeAlias = tl.tuple


def field_of(tensor: Tensor) -> Field:
    """A tensor as a kernel's argument. It must be contiguous if the kernel writes it, and may else be any view."""
    numbers, length = plain(as_batch(tensor).detach()), item_length(tensor)
    tile_height = 0 if length in (1, 2, 4) else triton.next_power_of_2(length)
    reals = torch.view_as_real(numbers) if tensor.is_complex() else numbers
    return (segment_of(reals, isinstance(tensor, Dual), length, tile_height),)


def new_field(
    rows: int,
    length: int,
    like: Tensor,
    channels: int = 1,
    is_sorted: bool = False,
    has_two_rows: bool = False,
    is_dual: bool = False,
) -> Field:
    if is_sorted:
        rows += -rows % WARP.value
    lengths = [min(4, length - first) for first in range(0, 12 if has_two_rows else length, 4)]
    shape = (2, rows * channels) if is_dual else (rows * channels,)
    return tuple(
        segment_of(like.new_empty((*shape, each)), is_dual, each, 0, is_sorted, has_two_rows) for each in lengths
    )


def field_to_gather(tensor: Tensor, channels: int, reads: float) -> Field:
    """The tensor as a field, or a sorted copy of it if the kernel `reads` each item often enough to pay for that."""
    source = field_of(tensor)
    if reads < _READS_TO_REPACK or (channels == 1 and not source[0].tile_height.value):
        return source
    rows = item_count(tensor) // channels
    packed = new_field(
        rows, item_length(tensor), source[0].data, channels, is_sorted=True, is_dual=isinstance(tensor, Dual)
    )
    launch(_repack, rows, source, channels, packed)
    return packed


@triton.jit
def cast(value: tl.tensor, like: Field) -> tl.tensor:
    """One number, in the field's precision. A `tl.float64` argument keeps its digits."""
    return tl.full((), value, like[0].data.dtype.element_ty)


@triton.jit
def zero(like: Field, index: tl.tensor) -> tl.tensor:
    return tl.full(index.shape, 0.0, like[0].data.dtype.element_ty)


@triton.jit
def zeros(like: Field, index: tl.tensor) -> Item:
    item: Item = ()
    for segment in tl.static_range(len(like)):
        for _ in tl.static_range(like[segment].length):
            item += (zero(like, index),)
    item = item + item[:6] if like[0].has_two_rows else item
    return (item, item) if like[0].is_dual else item


@triton.jit
def index_of(field: Field, row: tl.tensor, channel: tl.tensor, channels: tl.tensor) -> tl.tensor:
    """Where a site's channel or direction lies.

    A warp has a site in each thread. So in a sorted field, each `WARP` sites have one channel after the other.
    """
    if field[0].is_sorted:
        return (row & -WARP) * channels + (row & (WARP - 1)) + channel * WARP
    else:
        return row * channels + channel


@triton.jit
def _addresses(data: tl.tensor, segment: Segment, index: tl.tensor, first: tl.constexpr) -> tl.tensor:
    # As a last axis, the numbers make one wide access.
    return data + (tl.expand_dims(index * segment.length + first, -1) + tl.arange(0, segment.width))


@triton.jit
def _load_segment(data: tl.tensor, segment: Segment, index: tl.tensor) -> Item:
    item: Item = ()
    for first in tl.static_range(0, segment.length, segment.width):
        if segment.width == 4:
            pairs = tl.reshape(tl.load(_addresses(data, segment, index, first)), index.shape + (2, 2))  # noqa: RUF005
            even, odd = tl.split(pairs)
            a, c = tl.split(even)
            b, d = tl.split(odd)
            item += (a, b, c, d)
        elif segment.width == 2:
            a, b = tl.split(tl.load(_addresses(data, segment, index, first)))
            item += (a, b)
        else:
            item += (tl.load(data + (index * segment.length + first)),)
    return item


@triton.jit
def _load_part(field: Field, part: tl.constexpr, index: tl.tensor) -> Item:
    if field[0].tile_height > 0 and len(index.shape) == 1:
        return load_staged(field[0][part], index, field[0].length, field[0].tile_height)
    else:
        item: Item = ()
        for segment in tl.static_range(len(field)):
            item += _load_segment(field[segment][part], field[segment], index)
        return formulas.with_last_row(item) if field[0].has_two_rows else item


@triton.jit
def load(field: Field, index: tl.tensor) -> Item:
    """Load an item for each index. A 2D `index` is never staged: it repeats its items, or feeds a `tl.dot`."""
    if field[0].is_dual:
        return _load_part(field, 0, index), _load_part(field, 1, index)
    else:
        return _load_part(field, 0, index)


@triton.jit
def load_each(fields: tl.tuple, row: tl.tensor, channel: tl.tensor, channels: tl.tensor) -> tl.tuple:
    loaded: tl.tuple = ()
    for k in tl.static_range(len(fields)):
        loaded += (load(fields[k], index_of(fields[k], row, channel, channels)),)
    return loaded


@triton.jit
def _store_segment(
    data: tl.tensor, segment: Segment, index: tl.tensor, item: Item, start: tl.constexpr, mask: tl.tensor
) -> None:
    for k in tl.static_range(start, start + segment.length, segment.width):
        if segment.width == 4:
            pairs = tl.join(tl.join(item[k], item[k + 2]), tl.join(item[k + 1], item[k + 3]))
            four = tl.reshape(pairs, index.shape + (4,))  # noqa: RUF005
            tl.store(_addresses(data, segment, index, k - start), four, tl.expand_dims(mask, -1))
        elif segment.width == 2:
            tl.store(
                _addresses(data, segment, index, k - start), tl.join(item[k], item[k + 1]), tl.expand_dims(mask, -1)
            )
        else:
            tl.store(data + (index * segment.length + (k - start)), item[k], mask)


@triton.jit
def _store_part(field: Field, part: tl.constexpr, index: tl.tensor, item: Item, mask: tl.tensor) -> None:
    if field[0].tile_height > 0:
        store_staged(field[0][part], index, item, field[0].tile_height, mask)
    else:
        for segment in tl.static_range(len(field)):
            _store_segment(field[segment][part], field[segment], index, item, 4 * segment, mask)


@triton.jit
def store(field: Field, index: tl.tensor, item: Item, mask: tl.tensor) -> None:
    if field[0].is_dual:
        _store_part(field, 0, index, item[0], mask)
        _store_part(field, 1, index, item[1], mask)
    else:
        _store_part(field, 0, index, item, mask)


@triton.jit
def store_each(
    fields: tl.tuple, row: tl.tensor, channel: tl.tensor, channels: tl.tensor, results: tl.tuple, mask: tl.tensor
) -> None:
    for k in tl.static_range(len(fields)):
        store(fields[k], index_of(fields[k], row, channel, channels), results[k], mask)


@kernel
def _repack(count: tl.int64, source: Field, channels: tl.int64, out: Field) -> None:
    row, live = items(count)
    for channel in range(channels):
        store(out, index_of(out, row, channel, channels), load(source, row * channels + channel), live)
