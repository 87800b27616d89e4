"""Products of packed items with real matrices, blocked so that their sums fill the registers.

A sheet is a field `[reals, rows, lanes]`, and a row of it is an item. Each real has its own stretch of memory, so a
product keeps only those few in the first-level cache that it works on.
"""

from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.runtime.jit import inline, routine
from lgkernels.backends.cpu.simd.fields import Field, at, load, numbers, register_type, store, weight_field, zeros
from lgkernels.backends.cpu.simd.lanes import REGISTER_BYTES, REGISTERS, Item, fold_fours
from lgkernels.backends.cpu.simd.macros import INT, macro
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.formulas.records import leaves
from lgkernels.formulas.vectors import Vector

_SUMS = REGISTERS * 3 // 4
# By the reals of an item: how many of them a product takes at once.
_STRIPS = {2: 1, 8: REGISTERS // 8, 18: 3}
# The rows of two sheets that meet at once.
_LEFT_ROWS, _RIGHT_ROWS = 4, _SUMS // 4
# Every block of rows is whole in a sheet with a multiple of so many.
_ROWS = 24


class Weights(NamedTuple):
    """For `mix`, in the order of `in_blocks`."""

    numbers: Field
    blocks: int


def padded(rows: int) -> int:
    """The number is odd, lest the stretches meet in the same sets of the cache."""
    return -(-rows // _ROWS) * _ROWS + 1


def in_blocks(weights: np.ndarray, length: int) -> np.ndarray:
    """From `[..., 2, rows, columns]`, for the two halves of items of this length, to the order that `mix` takes."""
    rows = min(8, _SUMS // _STRIPS[length])
    weights = np.pad(weights, [*[(0, 0)] * (weights.ndim - 2), (0, -weights.shape[-2] % rows), (0, 0)])
    return weights.reshape(*weights.shape[:-2], -1, rows, weights.shape[-1]).swapaxes(-1, -2)


def as_weights(blocks: np.ndarray) -> Weights:
    return Weights(weight_field(blocks), blocks.shape[1])


def dots_shape(rows: int, columns: int) -> tuple[int, ...]:
    """Of the result of `add_dots`."""
    return 2 * -(-rows // _LEFT_ROWS), -(-columns // _RIGHT_ROWS), _RIGHT_ROWS


@inline
def dot_from(shares: np.ndarray, k: int) -> float:
    """From `[results of add_dots, registers, lanes]`, in the order of `as_dots`."""
    total = 0.0
    for result in range(len(shares)):
        for lane in range(0, shares.shape[2], _LEFT_ROWS):
            total += at(shares, result, k // _LEFT_ROWS, lane + k % _LEFT_ROWS)
    return total


def as_dots(weights: np.ndarray) -> np.ndarray:
    """From `[..., rows, columns]`."""
    *outer, rows, columns = weights.shape
    weights = np.pad(weights, [*[(0, 0)] * len(outer), (0, -rows % _LEFT_ROWS), (0, -columns % _RIGHT_ROWS)])
    return weights.reshape(*outer, -1, _LEFT_ROWS, weights.shape[-1]).swapaxes(-1, -2)


def _pointer(builder: Any, sheet: Field, real: int, row: Any) -> Any:
    place = builder.add(builder.mul(sheet.channels, INT(real)), row)
    return builder.gep(builder.inttoptr(sheet.address, register_type(sheet).as_pointer()), [place])


@macro
def load_row(builder: Any, sheet: Field, row: Any) -> Item:
    return tuple(builder.load(_pointer(builder, sheet, k, row), align=4) for k in range(len(sheet.zero)))


@macro
def store_rows(builder: Any, sheet: Field, row: Any, items: Any) -> None:
    """One item, or several in a row."""
    for k, x in enumerate(leaves(items)):
        more, real = divmod(k, len(sheet.zero))
        builder.store(x, builder.gep(_pointer(builder, sheet, real, row), [INT(more)]), align=4)


@inline
def from_real(sheet: Field, real: int) -> Field:
    """Past its last real, the next sheet of a stack begins."""
    return Field(sheet.address + real * sheet.channels * REGISTER_BYTES, sheet.channels, sheet.zero)


@macro
def _strip_of(builder: Any, sheet: Field) -> tuple[Any, ...]:
    return sheet.zero[: _STRIPS[len(sheet.zero)]]


@inline
def _strip(sheet: Field, real: int) -> Field:
    return Field(from_real(sheet, real).address, sheet.channels, _strip_of(sheet))


def _outer_product(left: Vector, right: Vector) -> Vector:
    return Vector(*(x * y for y in right for x in left))


_outer = compiled(_outer_product)


@compiled
def _add_outer(sums: Vector, left: Vector, right: Vector) -> Vector:
    return sums + _outer_product(left, right)


@routine
def mix(in_order: Weights, source: Field, out: Field) -> None:
    """Each row of `out` becomes a weighted sum of those of `source`."""
    weights, blocks = in_order
    for real in range(0, len(source.zero), len(_strip_of(source))):
        rows, sums_of, first = _strip(source, real), _strip(out, real), 2 * real // len(source.zero) * blocks
        for block in range(blocks):
            sums = _outer(load_row(rows, 0), numbers(weights, first + block, 0))
            for n in range(1, weights.channels):
                sums = _add_outer(sums, load_row(rows, n), numbers(weights, first + block, n))
            store_rows(sums_of, block * len(weights.zero), sums)


def _run_of(count: int) -> Any:
    @macro
    def run(builder: Any, sheet: Field, row: Any) -> Item:
        first = _pointer(builder, sheet, 0, row)
        return tuple(builder.load(builder.gep(first, [INT(k)]), align=4) for k in range(count))

    return run


@macro
def _no_sums(builder: Any, like: Field) -> Item:
    return zeros.function(builder, like)[:1] * _SUMS


_left_run, _right_run = _run_of(_LEFT_ROWS), _run_of(_RIGHT_ROWS)


@routine
def add_dots(left: Field, right: Field, rows: int, stacked: int, out: Field) -> None:
    """Add the gradient of the weights of `mix`, from stacks of so many sheets. `left` is that of its result.

    In `out`, a register has a row of `right` and four of the `rows` of `left`: lane i has a share of row i mod 4.
    """
    half, blocks = len(left.zero) // 2, -(-rows // _LEFT_ROWS)
    for part in range(2):
        for block in range(blocks):
            for other in range(out.channels):
                sums = _no_sums(out)
                for sheet in range(stacked):
                    for real in range((2 * sheet + part) * half, (2 * sheet + part + 1) * half):
                        ours = _left_run(from_real(left, real), block * _LEFT_ROWS)
                        sums = _add_outer(sums, ours, _right_run(from_real(right, real), other * _RIGHT_ROWS))
                place = part * blocks + block
                store(out, place, other, formulas.add(load(out, place, other), fold_fours(sums)))
