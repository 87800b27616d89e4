"""Ordinary tensors in lanes. A record is a matrix or an algebra element: a few consecutive reals.

Loading takes one record per lane and transposes them in registers. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lgkernels.backends.cpu.lanes import LanesType, lanes_of, shuffle
from lgkernels.backends.cpu.memory import data_pointer


def _join(builder: Any, vectors: list[Any]) -> Any:
    """One long vector, padded to a power of two of the pieces."""
    while len(vectors) > 1:
        vectors = vectors + vectors[-1:] * (len(vectors) % 2)
        order = range(2 * vectors[0].type.count)
        vectors = [shuffle(builder, a, b, order) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def _slices(builder: Any, vector: Any, length: int, count: int) -> list[Any]:
    return [shuffle(builder, vector, vector, range(i * length, (i + 1) * length)) for i in range(count)]


def _to_lanes(builder: Any, flat: Any, length: int, lanes: int) -> list[Any]:
    if length == 3:
        return [shuffle(builder, flat, flat, range(k, 3 * lanes, 3)) for k in range(3)]
    registers = _slices(builder, flat, lanes, length)
    for _ in range(length.bit_length() - 1):
        pairs = list(zip(registers[::2], registers[1::2], strict=True))
        registers = [shuffle(builder, a, b, range(odd, 2 * lanes, 2)) for odd in (0, 1) for a, b in pairs]
    return registers


def _from_lanes(builder: Any, registers: list[Any], lanes: int) -> Any:
    length = len(registers)
    if length == 3:
        flat = _join(builder, registers)
        return shuffle(builder, flat, flat, [k * lanes + i for i in range(lanes) for k in range(3)])
    weave = [i + side for i in range(lanes) for side in (0, lanes)]
    for _ in range(length.bit_length() - 1):
        pairs = zip(registers[: length // 2], registers[length // 2 :], strict=True)
        registers = [shuffle(builder, a, b, half) for a, b in pairs for half in (weave[:lanes], weave[lanes:])]
    return _join(builder, registers)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, length: int) -> list[Any]:
    """For a single start, one pointer to a run of records. For lanes of starts, one to each record."""
    array_type, rows_type = signature.args[:2]
    element, lanes = context.get_value_type(array_type.dtype), lanes_of(array_type).count
    if isinstance(rows_type, LanesType):
        rows, span = [builder.extract_element(values[1], ir.IntType(32)(i)) for i in range(lanes)], length
    else:
        rows, span = [values[1]], length * lanes
    data = builder.gep(data_pointer(context, builder, array_type, values[0]), [values[2]])
    pointer_type = ir.VectorType(element, span).as_pointer()
    return [builder.bitcast(builder.gep(data, [row]), pointer_type) for row in rows]


@intrinsic(prefer_literal=True)
def load_records(typing: Any, array: Any, starts: Any, offset: Any, length: Any) -> Any:
    """A tuple of `length` lanes, from the records that begin at `starts + offset` in the flattened array."""
    lanes = lanes_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = length.literal_value
        flat = _join(builder, [builder.load(p, align=4) for p in _pointers(context, builder, signature, values, count)])
        return context.make_tuple(builder, signature.return_type, _to_lanes(builder, flat, count, lanes.count))

    if isinstance(length, types.IntegerLiteral):
        return types.UniTuple(lanes, length.literal_value)(array, starts, types.intp, length), emit


@intrinsic
def store_records(typing: Any, array: Any, starts: Any, offset: Any, components: Any) -> Any:
    """The reverse of `load_records`. Of lanes that name the same record, the first one wins."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        registers = [builder.extract_value(values[3], k) for k in range(len(components))]
        flat = _from_lanes(builder, registers, lanes_of(array).count)
        pointers = _pointers(context, builder, signature, values, len(components))
        pieces = _slices(builder, flat, len(components) * lanes_of(array).count // len(pointers), len(pointers))
        for piece, pointer in reversed(list(zip(pieces, pointers, strict=True))):
            builder.store(piece, pointer, align=4)

    return types.void(array, starts, types.intp, components), emit
