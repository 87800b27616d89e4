"""Loads and stores of ordinary tensors. Each lane takes a row's item, and the items are transposed in registers.

Rows are held as float64, in which finding a neighbour on the torus takes a few instructions and no table.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from lgkernels.backends.cpu.simd.fields import (
    Field,
    each_part,
    item_bytes,
    parts_of,
    pointers,
    prefetch,
    prefetch_bytes,
    register_type,
    row_bytes,
    with_parts,
)
from lgkernels.backends.cpu.simd.lanes import (
    REGISTER_BYTES,
    SHUFFLE_BYTES,
    Item,
    Lanes,
    bit_width,
    broadcast,
    each_lane,
    holds_anywhere,
    joined,
    lane_sum,
    pieces,
    shuffle,
)
from lgkernels.backends.cpu.simd.macros import INT, macro, opaque
from lgkernels.backends.cpu.simd.translation import write as write_formula
from lgkernels.formulas.numbers.elementary import minimum
from lgkernels.tracing.reals import Real, bits, from_bits, nearest_integer
from lgkernels.tracing.records import leaves

_ROWS_AHEAD = 96
_LONG_ITEM_BYTES = 64
_BITS_OF_2_TO_52 = 0x4330000000000000


def _squares(field: Field) -> tuple[int, list[int]]:
    """The size and the starts of the square blocks in which items are transposed. Shuffles are cheap within one."""
    length = len(field.zero)
    size = min(1 << length.bit_length() - 1, SHUFFLE_BYTES * 8 // bit_width(field.zero[0].type))
    # The last one may overlap the one before.
    return size, [min(first, length - size) for first in range(0, length, size)]


def _chunk(builder: Any, item: Any, first: int, size: int) -> Any:
    return builder.bitcast(builder.gep(item, [INT(first)]), ir.VectorType(item.type.pointee, size).as_pointer())


def _load_items(builder: Any, field: Field, items: list[Any]) -> Item:
    """Load an item into each lane, given a pointer for each."""
    (size, starts), lanes = _squares(field), len(items)
    result: list[Lanes] = []
    unweave = [start + side + i for start in range(0, lanes, size) for side in (0, lanes) for i in range(0, size, 2)]
    for first in starts:
        chunks = [builder.load(_chunk(builder, item, first, size), align=4) for item in items]
        registers = [joined(builder, chunks[k::size]) for k in range(size)]
        for _ in range(size.bit_length() - 1):
            pairs = list(zip(registers[::2], registers[1::2], strict=True))
            registers = [shuffle(builder, a, b, [i + odd for i in unweave]) for odd in (0, 1) for a, b in pairs]
        result[first:] = registers
    return tuple(result)


def _store_items(builder: Any, field: Field, items: list[Any], reals: list[Lanes], order: int = 1) -> None:
    """Store each lane's item, from the first lane to the last, or with `order` -1 the other way."""
    (size, starts), lanes = _squares(field), len(items)
    half = size // 2
    weave = [start + i + side for start in range(0, lanes, size) for i in range(half) for side in (0, lanes)]
    squares = []
    for first in starts:
        registers = reals[first : first + size]
        for _ in range(size.bit_length() - 1):
            pairs = zip(registers[:half], registers[half:], strict=True)
            registers = [shuffle(builder, a, b, [i + upper for i in weave]) for a, b in pairs for upper in (0, half)]
        squares.append([pieces(builder, register, size, lanes // size) for register in registers])
    for lane in range(lanes)[::order]:
        for first, square in zip(starts, squares, strict=True):
            builder.store(square[lane % size][lane // size], _chunk(builder, items[lane], first, size), align=4)


def as_floats(builder: Any, *integers: Any) -> list[Any]:
    return [builder.sitofp(each, ir.DoubleType()) for each in integers]


def in_low_bits(whole: Real) -> Real:
    """Turn a whole float64 below 2⁵² into an integer whose low bits are that number."""
    return bits(whole + 2.0**52)


def as_rows(integers: Real) -> Real:
    return from_bits(integers | _BITS_OF_2_TO_52) - 2.0**52


def quotient(rows: Real, per_divisor: Real) -> Real:
    """`rows` times the reciprocal of a divisor, rounded down."""
    return nearest_integer((rows + 0.5) * per_divisor - 0.5)


def _offsets(rows: Real, stride: Real) -> Real:
    return in_low_bits(rows * stride)


def _row_pointers(builder: Any, field: Field, rows: Lanes, channel: Any) -> list[Any]:
    size, kind = INT(item_bytes(field)), field.zero[0].type
    offsets = write_formula(builder, _offsets, rows, *as_floats(builder, builder.mul(field.channels, size)))
    origin = builder.add(builder.sub(field.address, INT(_BITS_OF_2_TO_52)), builder.mul(channel, size))
    origin = builder.inttoptr(opaque(builder, origin), cgutils.voidptr_t)
    return [builder.bitcast(builder.gep(origin, [offset]), kind.as_pointer()) for offset in each_lane(builder, offsets)]


def _rows(lanes: Real, first: Real, stop: Real) -> tuple[Real, Real]:
    return minimum(first + lanes, stop - 1), first + lanes < stop


@macro
def rows_from(builder: Any, first: Any, stop: Any, like: Field) -> tuple[Lanes, Lanes]:
    """A row for each lane, and which exist. The others repeat the last row, so no load or store needs a mask."""
    count = register_type(like).count
    lanes = ir.Constant(ir.VectorType(ir.DoubleType(), count), list(range(count)))
    return write_formula(builder, _rows, lanes, *as_floats(builder, first, stop))


@macro
def read(builder: Any, field: Field, rows: Lanes, channel: Any) -> Item:
    return each_part(field, lambda part: _load_items(builder, part, _row_pointers(builder, part, rows, channel)))


def prefetch_rows(builder: Any, field: Field, rows: Lanes, channel: Any, ahead: Any) -> None:
    """Start to load the items so many rows `ahead` of these. The processor finds short items in time by itself."""
    if item_bytes(field) >= _LONG_ITEM_BYTES:
        for part in parts_of(field):
            size = builder.mul(ahead, row_bytes.function(builder, part))
            for pointer in _row_pointers(builder, part, rows, channel):
                later = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [size])
                prefetch_bytes(builder, later, item_bytes(field))


@macro
def read_each(builder: Any, fields: tuple[Field, ...], rows: Lanes, channel: Any) -> tuple[Item, ...]:
    return tuple(read.function(builder, field, rows, channel) for field in fields)


@macro
def write(builder: Any, field: Field, rows: Lanes, channel: Any, item: Item) -> None:
    """Store each lane's item at its row. If several lanes name one row, the first wins."""
    for part, reals in with_parts(field, leaves(item)):
        _store_items(builder, part, _row_pointers(builder, part, rows, channel), list(reals), order=-1)


@macro
def add_each_lane(builder: Any, field: Field, rows: Lanes, channel: Any, item: Item) -> None:
    """Add each lane's item to its row. Several lanes may name one row."""
    first_row = broadcast(builder, builder.extract_element(rows, INT(0)), rows.type.count)

    def add(lanes_of: Callable[[Lanes], list[Any]]) -> None:
        for part, reals in with_parts(field, leaves(item)):
            for first, *numbers in zip(
                _row_pointers(builder, part, rows, channel), *map(lanes_of, reals), strict=False
            ):
                for k, x in enumerate(numbers):
                    builder.store(builder.fadd(builder.load(pointer := builder.gep(first, [INT(k)])), x), pointer)

    with builder.if_else(holds_anywhere(builder, builder.fcmp_ordered("!=", rows, first_row))) as (differ, are_equal):
        with differ:
            add(lambda x: each_lane(builder, x))
        with are_equal:
            add(lambda x: [lane_sum(builder, x)])


@macro
def run_length(builder: Any, fields: tuple[Field, ...], runs: int) -> Any:
    """How many rows fill lanes of `runs` registers each. `runs` is `Static`."""
    return INT(runs * register_type(fields[0]).count)


class _Run:
    """Consecutive rows of a field with one channel. If some lie past `stop`, a buffer stands in for the field."""

    def __init__(self, builder: Any, field: Field, row: Any, stop: Any, runs: int) -> None:
        kind, rows = field.zero[0].type, runs * register_type(field).count
        self.place, left = pointers(builder, field, row, INT(0), kind)[0], builder.sub(stop, row)
        with builder.goto_entry_block():
            self.buffer = builder.alloca(kind, rows * len(field.zero))
        self.is_short = builder.icmp_signed("<", left, INT(rows))
        self.bytes_left = builder.mul(left, INT(item_bytes(field)))
        first = builder.select(self.is_short, self.buffer, self.place)
        items = [builder.gep(first, [INT(k * len(field.zero))]) for k in range(rows)]
        self.runs = [items[k : k + rows // runs] for k in range(0, rows, rows // runs)]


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
        parts = [_load_items(builder, field, items) for items in source.runs]
        return tuple(joined(builder, list(each)) for each in zip(*parts, strict=True))

    return tuple(map(item, fields, sources))


@macro
def write_runs(builder: Any, fields: tuple[Field, ...], row: Any, stop: Any, runs: int, items: Any) -> None:
    registers, targets = leaves(items), [_Run(builder, field, row, stop, runs) for field in fields]
    for field, target in zip(fields, targets, strict=True):
        parts = [pieces(builder, next(registers), register_type(field).count, runs) for _ in field.zero]
        for places, *reals in zip(target.runs, *parts, strict=True):
            _store_items(builder, field, places, reals)
    with builder.if_then(targets[0].is_short, likely=False):
        for target in targets:
            cgutils.raw_memcpy(builder, target.place, target.buffer, target.bytes_left, 1)
