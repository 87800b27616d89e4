"""The processor's registers, and moving numbers between their lanes."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir

from lgkernels.backends.cpu.runtime.jit import FEATURES
from lgkernels.backends.cpu.simd.macros import call_llvm, macro

Lanes: TypeAlias = Any
# A matrix, a link or an algebra element in each lane: a tuple with a register for each of its reals.
Item: TypeAlias = Any

# Narrower processors take two registers for each: some kernels need four lanes of float64.
REGISTER_BYTES = 64 if "+avx512f" in FEATURES else 32
REGISTERS = 32 if "+avx512f" in FEATURES else 16
# How far one instruction can move the numbers of two registers.
SHUFFLE_BYTES = 64 if "+avx512f" in FEATURES else 16
# Left to find this instruction by itself, LLVM moves each number through the stack.
_PERMUTES = {"+avx512f": "llvm.x86.avx512.permvar.sf.512", "+avx2": "llvm.x86.avx2.permps"}
_PERMUTE_WORDS = next((name for feature, name in _PERMUTES.items() if feature in FEATURES), None)

INDEX = ir.IntType(32)


def lane_count(dtype: Any) -> int:
    return REGISTER_BYTES // np.dtype(dtype).itemsize


def bit_width(element: Any) -> int:
    return 32 if isinstance(element, ir.FloatType) else 64


def shuffle(builder: Any, a: Any, b: Any, order: Iterable[int]) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INDEX, len(order)), order))


def broadcast(builder: Any, number: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, count), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, number, INDEX(0)), empty, [0] * count)


def each_lane(builder: Any, x: Lanes) -> list[Any]:
    return [builder.extract_element(x, INDEX(i)) for i in range(x.type.count)]


def from_lanes(builder: Any, numbers: list[Any]) -> Lanes:
    result = ir.Constant(ir.VectorType(numbers[0].type, len(numbers)), ir.Undefined)
    for i, number in enumerate(numbers):
        result = builder.insert_element(result, number, INDEX(i))
    return result


def joined(builder: Any, vectors: list[Lanes]) -> Lanes:
    """One long vector, padded to a power of two of the pieces."""
    while len(vectors) > 1:
        vectors = vectors + vectors[-1:] * (len(vectors) % 2)
        order = range(2 * vectors[0].type.count)
        vectors = [shuffle(builder, a, b, order) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def pieces(builder: Any, vector: Lanes, length: int, count: int) -> list[Lanes]:
    return [shuffle(builder, vector, vector, range(i * length, (i + 1) * length)) for i in range(count)]


def lane_sum(builder: Any, x: Lanes) -> Any:
    while x.type.count > 1:
        x = builder.fadd(*pieces(builder, x, x.type.count // 2, 2))
    return builder.extract_element(x, INDEX(0))


def holds_anywhere(builder: Any, mask: Lanes) -> Any:
    bits = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


any_lane = macro(holds_anywhere)


@macro
def first_lane(builder: Any, x: Lanes) -> Any:
    return builder.extract_element(x, INDEX(0))


@macro
def permute(builder: Any, item: Item, order: Lanes) -> Item:
    """Lane i takes lane `order[i]`."""
    if _PERMUTE_WORDS is None or item[0].type.count * bit_width(item[0].type.element) != 8 * REGISTER_BYTES:
        sources = each_lane(builder, order)
        return tuple(from_lanes(builder, [builder.extract_element(x, source) for source in sources]) for x in item)
    words, kind = REGISTER_BYTES // 4, order.type
    if kind.count < words:
        # Lane k of float64 is the words 2k and 2k + 1.
        order = builder.add(builder.mul(order, kind([2 + (2 << 32)] * kind.count)), kind([1 << 32] * kind.count))
    order, floats = builder.bitcast(order, ir.VectorType(INDEX, words)), ir.VectorType(ir.FloatType(), words)
    moved = (call_llvm(builder, _PERMUTE_WORDS, floats, [builder.bitcast(x, floats), order]) for x in item)
    return tuple(builder.bitcast(x, item[0].type) for x in moved)


@macro
def join(builder: Any, a: Item, b: Item) -> Item:
    """Join two items into one of twice the width. The two halves' instructions are independent, so they overlap."""
    return tuple(joined(builder, [x, y]) for x, y in zip(a, b, strict=True))


@macro
def halves(builder: Any, item: Item) -> tuple[Item, ...]:
    """The reverse of `join`."""
    return tuple(zip(*(pieces(builder, x, x.type.count // 2, 2) for x in item), strict=True))


@macro
def fold_fours(builder: Any, item: Item) -> Item:
    """Sum each four registers into one, whose lane i has a partial sum of register i mod 4."""

    def fold(a: Lanes, b: Lanes) -> Lanes:
        woven = [four + i + side for four in range(0, a.type.count, 4) for i in (0, 1) for side in (0, a.type.count)]
        return builder.fadd(*(shuffle(builder, a, b, [i + upper for i in woven]) for upper in (0, 2)))

    return tuple(fold(fold(*item[k : k + 4 : 2]), fold(*item[k + 1 : k + 4 : 2])) for k in range(0, len(item), 4))
