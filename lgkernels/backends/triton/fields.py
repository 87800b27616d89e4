"""Loads and stores. In a kernel, a matrix, a link or an algebra element is a tuple with a block for each real."""

import math
from typing import NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import item_length, plain
from lgkernels.backends.triton.runtime.translation import formulas

Item: TypeAlias = tl.tuple

_WARP = tl.constexpr(32)


class Part(NamedTuple):
    data: tl.tensor  # [items, length]
    length: tl.constexpr
    width: tl.constexpr  # of the widest access that every item's alignment allows
    directions: tl.constexpr  # above 1, each `_WARP` sites have their items sorted by direction
    has_two_rows: tl.constexpr  # of an SU(3) matrix, from which the third follows


def _part(data: Tensor, length: int, directions: int = 1, has_two_rows: bool = False) -> Part:
    return Part(data, *map(tl.constexpr, (length, math.gcd(length, 4), directions, has_two_rows)))


# Of parts. An ordinary tensor has one. Ours have one for every four reals, so that a warp's access has no gaps.
Field: TypeAlias = tl.tuple


def field_of(tensor: Tensor) -> Field:
    """A tensor that the kernel writes must be contiguous. All others may be any view."""
    numbers = plain(tensor.detach())
    return (_part(torch.view_as_real(numbers) if tensor.is_complex() else numbers, item_length(tensor)),)


def new_field(items: int, length: int, like: Tensor, directions: int = 1, has_two_rows: bool = False) -> Field:
    items += -items % (directions * _WARP.value) * (directions > 1)
    lengths = [min(4, length - first) for first in range(0, 12 if has_two_rows else length, 4)]
    return tuple(_part(like.new_empty((items, each)), each, directions, has_two_rows) for each in lengths)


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
    for part in tl.static_range(len(like)):
        for _ in tl.static_range(like[part].length):
            item += (zero(like, index),)
    return item + item[:6] if like[0].has_two_rows else item


@triton.jit
def _place(field: Field, index: tl.tensor) -> tl.tensor:
    """A warp has a site in each thread, and so reads the items of one direction without gaps."""
    directions: tl.constexpr = field[0].directions
    if directions > 1:
        within = (index & (directions * _WARP - 1)).to(tl.uint32)
        index = (index & -(directions * _WARP)) + (within % directions * _WARP + within // directions)
    return index


@triton.jit
def _addresses(part: Part, index: tl.tensor, first: tl.constexpr) -> tl.tensor:
    # As a last axis, the numbers make one wide access.
    return part.data + (tl.expand_dims(index * part.length + first, -1) + tl.arange(0, part.width))


@triton.jit
def _load_part(part: Part, index: tl.tensor) -> Item:
    item: Item = ()
    for first in tl.static_range(0, part.length, part.width):
        if part.width == 4:
            pairs = tl.reshape(tl.load(_addresses(part, index, first)), index.shape + (2, 2))  # noqa: RUF005
            even, odd = tl.split(pairs)
            a, c = tl.split(even)
            b, d = tl.split(odd)
            item += (a, b, c, d)
        elif part.width == 2:
            a, b = tl.split(tl.load(_addresses(part, index, first)))
            item += (a, b)
        else:
            item += (tl.load(part.data + (index * part.length + first)),)
    return item


@triton.jit
def load(field: Field, index: tl.tensor) -> Item:
    item: Item = ()
    for part in tl.static_range(len(field)):
        item += _load_part(field[part], _place(field, index))
    return formulas.with_last_row(item) if field[0].has_two_rows else item


@triton.jit
def load_each(fields: tl.tuple, index: tl.tensor) -> tl.tuple:
    items: tl.tuple = ()
    for k in tl.static_range(len(fields)):
        items += (load(fields[k], index),)
    return items


@triton.jit
def _store_part(part: Part, index: tl.tensor, item: Item, start: tl.constexpr, mask: tl.tensor) -> None:
    for k in tl.static_range(start, start + part.length, part.width):
        if part.width == 4:
            pairs = tl.join(tl.join(item[k], item[k + 2]), tl.join(item[k + 1], item[k + 3]))
            four = tl.reshape(pairs, index.shape + (4,))  # noqa: RUF005
            tl.store(_addresses(part, index, k - start), four, tl.expand_dims(mask, -1))
        elif part.width == 2:
            tl.store(_addresses(part, index, k - start), tl.join(item[k], item[k + 1]), tl.expand_dims(mask, -1))
        else:
            tl.store(part.data + (index * part.length + (k - start)), item[k], mask)


@triton.jit
def store(field: Field, index: tl.tensor, item: Item, mask: tl.tensor) -> None:
    for part in tl.static_range(len(field)):
        _store_part(field[part], _place(field, index), item, 4 * part, mask)


@triton.jit
def store_each(fields: tl.tuple, index: tl.tensor, items: tl.tuple, mask: tl.tensor) -> None:
    for k in tl.static_range(len(fields)):
        store(fields[k], index, items[k], mask)
