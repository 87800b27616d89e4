"""Fields in memory, and loads and stores of those that are packed into lanes. Nothing here checks bounds."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.simd.lanes import (
    INDEX,
    REGISTER_BYTES,
    Item,
    Lanes,
    bit_width,
    broadcast,
    each_lane,
    from_lanes,
)
from lgkernels.backends.cpu.simd.macros import INT, Array, call_llvm, macro
from lgkernels.tracing.records import leaves

_CACHE_LINE = 64


class Field(NamedTuple):
    """An ordinary tensor `[sites, channels, reals]`, or a packed one `[sites, channels, reals, lanes]`.

    It does not keep that memory alive.
    """

    address: Any
    channels: Any
    zero: Any  # an item of zeros, whose length and precision are part of the field's type


class DualField(NamedTuple):
    """A field and its change, whose items are dual. Loads, stores and formulas take it in place of a `Field`."""

    address: Any
    channels: Any
    zero: Any
    address_of_change: Any


def parts_of(field: Field | DualField) -> list[Field]:
    """The field itself, or its value and its change."""
    return [Field(address, field.channels, field.zero) for address in (field.address, *field[3:])]


def each_part(field: Field, function: Callable[[Field], Any]) -> Any:
    """The function's result, which for a dual field is a pair."""
    return tuple(map(function, parts_of(field))) if isinstance(field, DualField) else function(field)


def with_parts(field: Field, registers: Iterator[Lanes]) -> list[tuple[Field, Item]]:
    """Each part of the field, with an item of the next registers."""
    return [(part, tuple(islice(registers, len(field.zero)))) for part in parts_of(field)]


@macro
def moved_by(builder: Any, field: Field, size: Any) -> Field:
    """The field so many bytes on."""
    address, *of_change = (builder.add(part.address, size) for part in parts_of(field))
    return type(field)(address, field.channels, field.zero, *of_change)


@cache
def zero_item(dtype: Any, length: int) -> tuple[Any, ...]:
    return (np.dtype(dtype).type(0),) * length


def packed_field(array: np.ndarray) -> Field:
    return Field(array.ctypes.data, array.shape[-3], zero_item(array.dtype, array.shape[-2]))


def weight_field(weights: np.ndarray) -> Field:
    """A field of numbers that all lanes share, from `[*sites, channels, reals]`."""
    return Field(weights.ctypes.data, weights.shape[-2], zero_item(weights.dtype, weights.shape[-1]))


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line, so that no register straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


@macro
def from_site(builder: Any, packed: Field | None, site: Any) -> Field | None:
    """The field from this site on. An absent field stays absent."""
    if packed is None:
        return None
    size = builder.mul(packed.channels, INT(len(packed.zero) * REGISTER_BYTES))
    return packed._replace(address=builder.add(packed.address, builder.mul(site, size)))


def register_type(field: Field) -> Any:
    return ir.VectorType(element := field.zero[0].type, REGISTER_BYTES * 8 // bit_width(element))


def item_bytes(field: Field) -> int:
    return len(field.zero) * bit_width(field.zero[0].type) // 8


def pointers(builder: Any, field: Field, site: Any, channel: Any, kind: Any) -> list[Any]:
    """A pointer to each real of an item. `kind` is the LLVM type of one real."""
    first = builder.mul(builder.add(builder.mul(site, field.channels), channel), INT(len(field.zero)))
    item = builder.gep(builder.inttoptr(field.address, kind.as_pointer()), [first])
    return [builder.gep(item, [INT(k)]) for k in range(len(field.zero))]


@macro
def addresses_of(builder: Any, field: Field, site: Any, channel: Any) -> tuple[Any, ...]:
    """Where each part of a packed item begins."""
    firsts = (pointers(builder, part, site, channel, register_type(part))[0] for part in parts_of(field))
    return tuple(builder.ptrtoint(first, INT) for first in firsts)


@macro
def width(builder: Any, field: Field) -> Any:
    """The number of lanes, as a constant."""
    return INT(register_type(field).count)


@macro
def row_bytes(builder: Any, field: Field) -> Any:
    """The bytes of one site of an ordinary tensor."""
    return builder.mul(field.channels, INT(item_bytes(field)))


@macro
def fours_in(builder: Any, field: Field) -> Any:
    """How many groups of four reals an item has."""
    return INT(len(field.zero) // 4)


@inline
def in_fours(field: Field) -> Field:
    """The same memory, with each four reals of an item as a channel."""
    return Field(field.address, field.channels * fours_in(field), field.zero[:4])


@macro
def zeros(builder: Any, field: Field) -> Item:
    return each_part(field, lambda part: (ir.Constant(register_type(part), None),) * len(part.zero))


@macro
def in_every_lane(builder: Any, number: Any, like: Field) -> Lanes:
    return broadcast(builder, number, register_type(like).count)


@macro
def load(builder: Any, field: Field, site: Any, channel: Any) -> Item:
    def of_part(part: Field) -> Item:
        return tuple(builder.load(p, align=4) for p in pointers(builder, part, site, channel, register_type(part)))

    return each_part(field, of_part)


@macro
def store(builder: Any, field: Field, site: Any, channel: Any, item: Item) -> None:
    targets = (p for part in parts_of(field) for p in pointers(builder, part, site, channel, register_type(part)))
    for x, pointer in zip(leaves(item), targets, strict=True):
        builder.store(x, pointer, align=4)


@macro
def prefetch(builder: Any, field: Field, row: Any, channel: Any) -> None:
    """Start to load an item for each lane of an ordinary tensor, in memory's order. They may lie past the end."""
    start = pointers(builder, field, row, channel, field.zero[0].type)[0]
    prefetch_bytes(builder, start, len(field.zero) * REGISTER_BYTES)


def prefetch_bytes(builder: Any, start: Any, size: int, cache: int = 2) -> None:
    """More loads can be on their way to the second-level `cache` than to the first."""
    for offset in range(0, size, _CACHE_LINE):
        for_reading, locality, is_data = INDEX(0), INDEX(4 - cache), INDEX(1)
        line = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [INT(offset)])
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [line, for_reading, locality, is_data])


@macro
def numbers(builder: Any, field: Field, site: Any, channel: Any) -> tuple[Any, ...]:
    """One item of an ordinary tensor, which all lanes share."""
    return tuple(map(builder.load, pointers(builder, field, site, channel, field.zero[0].type)))


@macro
def store_number(builder: Any, field: Field, site: Any, number: Any) -> None:
    """Store a float64 in the field's precision."""
    kind = field.zero[0].type
    builder.store(builder.fptrunc(number, kind), pointers(builder, field, site, INT(0), kind)[0])


def entry_of(builder: Any, table: Array, indices: tuple[Any, ...]) -> Any:
    """A pointer to `table[indices]`."""
    offset = indices[0]
    for extent, index in zip(table.shape[1:], indices[1:], strict=True):
        offset = builder.add(builder.mul(offset, extent), index)
    return builder.gep(table.data, [offset])


@macro
def at(builder: Any, table: Array, *indices: Any) -> Any:
    """`table[indices]`, without Numba's test of each index for wrapping round."""
    value = builder.load(entry_of(builder, table, indices))
    return builder.sext(value, INT) if isinstance(value.type, ir.IntType) else value


@macro
def each_at(builder: Any, tables: tuple[Array, ...], index: Any) -> tuple[Any, ...]:
    return tuple(at.function(builder, table, index) for table in tables)


@macro
def lanes_at(builder: Any, table: Array, row: Any, like: Field) -> Lanes:
    """A row of a table `[rows, lanes]`."""
    pointer = entry_of(builder, table, (row, INT(0)))
    kind = ir.VectorType(pointer.type.pointee, register_type(like).count)
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4)


@macro
def look_up(builder: Any, table: Array, indices: Lanes) -> Lanes:
    return from_lanes(builder, [builder.load(builder.gep(table.data, [i])) for i in each_lane(builder, indices)])


def _lane_pointers(builder: Any, field: Field, places: Lanes, channel: Any) -> list[list[Any]]:
    """Pointers `[lanes, reals]` to the items at `places`, each of which is site · lanes + lane."""
    kind, found = register_type(field), []
    for place in each_lane(builder, places):
        site, lane = builder.udiv(place, INT(kind.count)), builder.urem(place, INT(kind.count))
        first = builder.bitcast(pointers(builder, field, site, channel, kind)[0], kind.element.as_pointer())
        first = builder.gep(first, [lane])
        found.append([builder.gep(first, [INT(k * kind.count)]) for k in range(len(field.zero))])
    return found


@macro
def gather(builder: Any, field: Field, places: Lanes, channel: Any) -> Item:
    """Each lane takes any lane of any site."""
    by_real = zip(*_lane_pointers(builder, field, places, channel), strict=True)
    return tuple(from_lanes(builder, list(map(builder.load, each))) for each in by_real)


@macro
def scatter(builder: Any, field: Field, places: Lanes, channel: Any, item: Item, mask: Lanes) -> None:
    """The reverse of `gather`, for the lanes in `mask`."""
    for i, targets in enumerate(_lane_pointers(builder, field, places, channel)):
        with builder.if_then(builder.extract_element(mask, INT(i))):
            for x, pointer in zip(item, targets, strict=True):
                builder.store(builder.extract_element(x, INT(i)), pointer)
