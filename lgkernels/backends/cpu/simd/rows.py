"""Loads and stores of ordinary tensors. Each lane takes a row's item, and the items are transposed in registers.

Rows are held as float64, in which finding a neighbour on the torus takes a few instructions and no table.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from lgkernels.backends.cpu.simd.fields import Field, pointers, register_type
from lgkernels.backends.cpu.simd.lanes import (
    INDEX,
    REGISTER_BYTES,
    Item,
    Lanes,
    bit_width,
    each_lane,
    joined,
    pieces,
    shuffle,
)
from lgkernels.backends.cpu.simd.macros import INT, call_llvm, macro
from lgkernels.backends.cpu.simd.translation import write as write_formula
from lgkernels.formulas.elementary import minimum
from lgkernels.formulas.reals import Real, bits
from lgkernels.formulas.records import leaves

_CACHE_LINE = 64
_ROWS_AHEAD = 96
_BITS_OF_2_TO_52 = 0x4330000000000000


def _item_bytes(field: Field) -> int:
    return len(field.zero) * bit_width(field.zero[0].type) // 8


def _to_lanes(builder: Any, field: Field, flat: Any) -> list[Lanes]:
    length, lanes = len(field.zero), register_type(field).count
    if length.bit_count() > 1:
        return [shuffle(builder, flat, flat, range(k, length * lanes, length)) for k in range(length)]
    registers = pieces(builder, flat, lanes, length)
    for _ in range(length.bit_length() - 1):
        pairs = list(zip(registers[::2], registers[1::2], strict=True))
        registers = [shuffle(builder, a, b, range(odd, 2 * lanes, 2)) for odd in (0, 1) for a, b in pairs]
    return registers


def _from_lanes(builder: Any, registers: list[Lanes]) -> Any:
    length, lanes = len(registers), registers[0].type.count
    if length.bit_count() > 1:
        flat = joined(builder, registers)
        return shuffle(builder, flat, flat, [k * lanes + i for i in range(lanes) for k in range(length)])
    weave = [i + side for i in range(lanes) for side in (0, lanes)]
    for _ in range(length.bit_length() - 1):
        pairs = zip(registers[: length // 2], registers[length // 2 :], strict=True)
        registers = [shuffle(builder, a, b, half) for a, b in pairs for half in (weave[:lanes], weave[lanes:])]
    return joined(builder, registers)


def _as_floats(builder: Any, *integers: Any) -> list[Any]:
    return [builder.sitofp(each, ir.DoubleType()) for each in integers]


def _offsets(rows: Real, stride: Real) -> Real:
    # Adding 2⁵² leaves a whole number in the low bits.
    return bits(rows * stride + 2.0**52)


def _row_pointers(builder: Any, field: Field, rows: Lanes, channel: Any) -> list[Any]:
    size, kind = INT(_item_bytes(field)), ir.VectorType(field.zero[0].type, len(field.zero))
    offsets = write_formula(builder, _offsets, rows, *_as_floats(builder, builder.mul(field.channels, size)))
    origin = builder.add(builder.sub(field.address, INT(_BITS_OF_2_TO_52)), builder.mul(channel, size))
    return [builder.inttoptr(builder.add(origin, offset), kind.as_pointer()) for offset in each_lane(builder, offsets)]


def _rows(lanes: Real, first: Real, stop: Real) -> tuple[Real, Real]:
    return minimum(first + lanes, stop - 1), first + lanes < stop


@macro
def rows_from(builder: Any, first: Any, stop: Any, like: Field) -> tuple[Lanes, Lanes]:
    """A row for each lane, and which exist. The others repeat the last row, so no load or store needs a mask."""
    count = register_type(like).count
    lanes = ir.Constant(ir.VectorType(ir.DoubleType(), count), list(range(count)))
    return write_formula(builder, _rows, lanes, *_as_floats(builder, first, stop))


@macro
def read(builder: Any, field: Field, rows: Lanes, channel: Any) -> Item:
    items = [builder.load(pointer, align=4) for pointer in _row_pointers(builder, field, rows, channel)]
    return tuple(_to_lanes(builder, field, joined(builder, items)))


@macro
def read_each(builder: Any, fields: tuple[Field, ...], rows: Lanes, channel: Any) -> tuple[Item, ...]:
    return tuple(read.function(builder, field, rows, channel) for field in fields)


@macro
def write(builder: Any, field: Field, rows: Lanes, channel: Any, item: Item) -> None:
    """Of lanes that name the same row, the first one wins."""
    items = pieces(builder, _from_lanes(builder, list(leaves(item))), len(field.zero), rows.type.count)
    for piece, pointer in reversed(list(zip(items, _row_pointers(builder, field, rows, channel), strict=True))):
        builder.store(piece, pointer, align=4)


@macro
def prefetch(builder: Any, field: Field, row: Any, channel: Any) -> None:
    """Start to load an item for each lane, in the order of memory. They may lie past the end."""
    start = builder.bitcast(pointers(builder, field, row, channel, field.zero[0].type)[0], cgutils.voidptr_t)
    for offset in range(0, _item_bytes(field) * register_type(field).count, _CACHE_LINE):
        for_reading, nearest_cache, is_data = INDEX(0), INDEX(3), INDEX(1)
        arguments = [builder.gep(start, [INT(offset)]), for_reading, nearest_cache, is_data]
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)


@macro
def run_length(builder: Any, fields: tuple[Field, ...], runs: int) -> Any:
    """How many rows fill lanes of `runs` registers each. `runs` is `Static`."""
    return INT(runs * register_type(fields[0]).count)


class _Run:
    """Consecutive rows of a field with one channel. If some lie past `stop`, a buffer stands in for the field."""

    def __init__(self, builder: Any, field: Field, row: Any, stop: Any, runs: int) -> None:
        kind = ir.VectorType(field.zero[0].type, len(field.zero) * register_type(field).count)
        self.place, left = pointers(builder, field, row, INT(0), kind.element)[0], builder.sub(stop, row)
        with builder.goto_entry_block():
            self.buffer = builder.alloca(kind.element, runs * kind.count)
        self.is_short = builder.icmp_signed("<", left, run_length.function(builder, (field,), runs))
        self.bytes_left = builder.mul(left, INT(_item_bytes(field)))
        first = builder.select(self.is_short, self.buffer, self.place)
        self.pointers = [
            builder.bitcast(builder.gep(first, [INT(k * kind.count)]), kind.as_pointer()) for k in range(runs)
        ]


@macro
def read_runs(builder: Any, fields: tuple[Field, ...], row: Any, stop: Any, runs: int) -> tuple[Item, ...]:
    sources = [_Run(builder, field, row, stop, runs) for field in fields]
    with builder.if_then(sources[0].is_short, likely=False):
        for field, source in zip(fields, sources, strict=True):
            cgutils.memset(builder, source.buffer, INT(runs * len(field.zero) * REGISTER_BYTES), 0)
            cgutils.raw_memcpy(builder, source.buffer, source.place, source.bytes_left, 1)

    def item(field: Field, source: _Run) -> Item:
        for run in range(runs):
            # Behind a long formula, the processor would find the next rows too late.
            prefetch.function(builder, field, row, INT(_ROWS_AHEAD + run * register_type(field).count))
        parts = [_to_lanes(builder, field, builder.load(pointer, align=4)) for pointer in source.pointers]
        return tuple(joined(builder, list(each)) for each in zip(*parts, strict=True))

    return tuple(map(item, fields, sources))


@macro
def write_runs(builder: Any, fields: tuple[Field, ...], row: Any, stop: Any, runs: int, items: Any) -> None:
    registers, targets = leaves(items), [_Run(builder, field, row, stop, runs) for field in fields]
    for field, target in zip(fields, targets, strict=True):
        parts = [pieces(builder, next(registers), register_type(field).count, runs) for _ in field.zero]
        for pointer, *item in zip(target.pointers, *parts, strict=True):
            builder.store(_from_lanes(builder, item), pointer, align=4)
    with builder.if_then(targets[0].is_short, likely=False):
        for target in targets:
            cgutils.raw_memcpy(builder, target.place, target.buffer, target.bytes_left, 1)
