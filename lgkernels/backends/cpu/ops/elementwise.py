"""A formula on every matrix or algebra element by itself."""

from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from lgkernels.backends.compiled.arguments import Strided, item_count, numbers_and_constants, plain
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.launch import field_of, static, with_settings
from lgkernels.backends.cpu.runtime.tasks import Task, cut, fork, spread
from lgkernels.backends.cpu.simd.fields import Field, at, width
from lgkernels.backends.cpu.simd.lanes import Item, Lanes
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import quotient, read, read_runs, rows_from, run_length, write, write_runs
from lgkernels.backends.cpu.simd.translation import apply, compiled
from lgkernels.tracing.reals import Real
from lgkernels.tracing.records import Formula, record

_STEPS_PER_PRODUCT = 56
# A formula longer than this mostly waits for its own results, so it runs on two registers' worth at once.
_PRODUCTS_FOR_ONE_RUN = 3
# Matrices with more reals than this have enough independent work without that.
_WIDEST_FOR_TWO_RUNS = 8


@kernel
def _elementwise(
    task: Task,
    formula: Static,
    settings: tuple[float, ...],
    runs: Static,
    inputs: tuple[Field, ...],
    outputs: tuple[Field, ...],
) -> None:
    start, stop = fork(task)
    for row in range(start, stop, run_length(inputs, runs)):
        write_runs(outputs, row, stop, runs, apply(formula, read_runs(inputs, row, stop, runs), settings))


@cache
def _cost_and_runs(
    formula: Formula, lengths: tuple[int, ...], inputs: int, numbers: int, *constants: str
) -> tuple[int, Static]:
    """The formula's cost in 2×2 products, and on how many registers' worth of rows it runs at once.

    `lengths` counts the reals of each input's item, and then of each output's.
    """
    pattern = *[(...,) * length for length in lengths[:inputs]], *[...] * numbers, *constants
    cost = max(1, len(record(formula, pattern, 32).steps) // _STEPS_PER_PRODUCT)
    return cost, static(1 + (cost > _PRODUCTS_FOR_ONE_RUN and max(lengths) <= _WIDEST_FOR_TWO_RUNS))


def elementwise(formula: Formula, inputs: list[Tensor], outputs: list[Tensor], *settings: Any) -> None:
    inputs, (named, numbers) = list(map(plain, inputs)), with_settings(formula, settings)
    read, written = tuple(map(field_of, inputs)), tuple(map(field_of, outputs))
    lengths = tuple([len(field.zero) for field in read + written])
    cost, runs = _cost_and_runs(formula, lengths, len(read), len(numbers), *numbers_and_constants(settings)[1])
    spread(
        _elementwise,
        cut(item_count(inputs[0]), cost),
        named,
        numbers,
        runs,
        read,
        written,
        kind=(named, inputs[0].dtype, lengths),
    )


@compiled
def _along_axis(rest: Real, offset: Real, extent: Real, per_extent: Real, stride: Real) -> tuple[Real, Real]:
    outer = quotient(rest, per_extent)
    return outer, offset + (rest - outer * extent) * stride


@compiled
def _times(rows: Real, factor: Real) -> Real:
    return rows * factor


@inline
def _read_strided(field: Field, axes: np.ndarray, rest: Lanes) -> Item:
    offset = _times(rest, 0.0)
    for k in range(len(axes)):
        rest, offset = _along_axis(rest, offset, at(axes, k, 0), 1 / at(axes, k, 0), at(axes, k, 1))
    return read(field, offset, 0)


@kernel
def _strided_pairs(
    task: Task, formula: Static, a: Field, a_axes: np.ndarray, b: Field, b_axes: np.ndarray, out: Field
) -> None:
    start, stop = fork(task)
    for first in range(start, stop, width(out)):
        rows = rows_from(first, stop, out)[0]
        write(out, rows, 0, apply(formula, (_read_strided(a, a_axes, rows), _read_strided(b, b_axes, rows))))


def strided_pairs(formula: Formula, first: Strided, second: Strided, out: Tensor, constant: str) -> None:
    inputs = [part for each in (first, second) for part in (field_of(each.memory), np.array(each.axes, np.float64))]
    spread(_strided_pairs, cut(item_count(out), 1), with_settings(formula, (constant,))[0], *inputs, field_of(out))
