"""Products of packed items with real matrices, blocked so that their sums fill the registers.

A panel is a field `[reals, rows, lanes]`, and a row of it is an item. Each real has its own stretch of memory, so a
product keeps only those few in the first-level cache that it works on.
"""

from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.runtime.jit import inline, routine
from lgkernels.backends.cpu.simd.fields import Field, at, load, numbers, register_type, store, weight_field, zeros
from lgkernels.backends.cpu.simd.lanes import REGISTER_BYTES, REGISTERS, Item, fold_fours
from lgkernels.backends.cpu.simd.macros import INT, macro
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.tracing.records import leaves
from lgkernels.tracing.vectors import Vector

_SUMS = REGISTERS * 3 // 4
# By the reals of an item: how many of them a product takes at once.
_STRIPS = {2: 1, 8: REGISTERS // 8, 18: 3}
# The rows of two panels that meet at once.
_LEFT_ROWS, _RIGHT_ROWS = 4, _SUMS // 4
# Every block of rows is whole in a panel with a multiple of so many.
_ROWS = 24


class Weights(NamedTuple):
    """The weights that `mix` takes, in the order of `in_blocks`."""

    numbers: Field
    blocks: int


def padded(rows: int) -> int:
    """The rows to allocate: whole blocks, and one more so that the reals do not fall into the same cache sets."""
    return -(-rows // _ROWS) * _ROWS + 1


def in_blocks(weights: np.ndarray, length: int) -> np.ndarray:
    """From `[..., 2, rows, columns]`, for the two halves of items of this length, to the order that `mix` takes."""
    rows = min(8, _SUMS // _STRIPS[length])
    weights = np.pad(weights, [*[(0, 0)] * (weights.ndim - 2), (0, -weights.shape[-2] % rows), (0, 0)])
    return weights.reshape(*weights.shape[:-2], -1, rows, weights.shape[-1]).swapaxes(-1, -2)


def as_weights(blocks: np.ndarray) -> Weights:
    return Weights(weight_field(blocks), blocks.shape[1])


def dots_shape(rows: int, columns: int) -> tuple[int, ...]:
    """The shape of the result of `add_dots`."""
    return 2 * -(-rows // _LEFT_ROWS), -(-columns // _RIGHT_ROWS), _RIGHT_ROWS


@inline
def dot_from(shares: np.ndarray, k: int) -> float:
    """Sum the shares `[results of add_dots, registers, lanes]` of number `k`, in the order of `as_dots`."""
    total = 0.0
    for result in range(len(shares)):
        for lane in range(0, shares.shape[2], _LEFT_ROWS):
            total += at(shares, result, k // _LEFT_ROWS, lane + k % _LEFT_ROWS)
    return total


def as_dots(weights: np.ndarray) -> np.ndarray:
    """Reorder `[..., rows, columns]` as `add_dots` orders its result."""
    *outer, rows, columns = weights.shape
    weights = np.pad(weights, [*[(0, 0)] * len(outer), (0, -rows % _LEFT_ROWS), (0, -columns % _RIGHT_ROWS)])
    return weights.reshape(*outer, -1, _LEFT_ROWS, weights.shape[-1]).swapaxes(-1, -2)


def _pointer(builder: Any, panel: Field, real: int, row: Any) -> Any:
    place = builder.add(builder.mul(panel.channels, INT(real)), row)
    return builder.gep(builder.inttoptr(panel.address, register_type(panel).as_pointer()), [place])


@macro
def load_row(builder: Any, panel: Field, row: Any) -> Item:
    return tuple(builder.load(_pointer(builder, panel, k, row), align=4) for k in range(len(panel.zero)))


@macro
def store_rows(builder: Any, panel: Field, row: Any, items: Any) -> None:
    """Store one item, or several in successive rows."""
    for k, x in enumerate(leaves(items)):
        more, real = divmod(k, len(panel.zero))
        builder.store(x, builder.gep(_pointer(builder, panel, real, row), [INT(more)]), align=4)


@inline
def from_real(panel: Field, real: int) -> Field:
    """The panel from this real on. Past its last real, the next panel of a stack begins."""
    return Field(panel.address + real * panel.channels * REGISTER_BYTES, panel.channels, panel.zero)


@macro
def _strip_of(builder: Any, panel: Field) -> tuple[Any, ...]:
    return panel.zero[: _STRIPS[len(panel.zero)]]


@inline
def _strip(panel: Field, real: int) -> Field:
    return Field(from_real(panel, real).address, panel.channels, _strip_of(panel))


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
    def run(builder: Any, panel: Field, row: Any) -> Item:
        first = _pointer(builder, panel, 0, row)
        return tuple(builder.load(builder.gep(first, [INT(k)]), align=4) for k in range(count))

    return run


@macro
def _no_sums(builder: Any, like: Field) -> Item:
    return zeros.function(builder, like)[:1] * _SUMS


_left_run, _right_run = _run_of(_LEFT_ROWS), _run_of(_RIGHT_ROWS)


@routine
def add_dots(left: Field, right: Field, rows: int, stacked: int, out: Field) -> None:
    """Add the gradient by the weights of `mix` to `out`, from stacks of panels. `left` is the gradient by its result.

    In `out`, a register has a row of `right` and four of the `rows` of `left`: lane i has a share of row i mod 4.
    """
    half, blocks = len(left.zero) // 2, -(-rows // _LEFT_ROWS)
    for part in range(2):
        for block in range(blocks):
            for other in range(out.channels):
                sums = _no_sums(out)
                for panel in range(stacked):
                    for real in range((2 * panel + part) * half, (2 * panel + part + 1) * half):
                        ours = _left_run(from_real(left, real), block * _LEFT_ROWS)
                        sums = _add_outer(sums, ours, _right_run(from_real(right, real), other * _RIGHT_ROWS))
                place = part * blocks + block
                store(out, place, other, formulas.add(load(out, place, other), fold_fours(sums)))
