"""A formula on every matrix or algebra element by itself."""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import Strided, item_count, numbers_and_constants
from lgkernels.backends.triton.fields import Field, Item, cast, field_of, load, load_each, store, store_each
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.runtime.tables import kept, on_device
from lgkernels.backends.triton.runtime.translation import apply
from lgkernels.tracing.records import Formula


def with_settings(formula: Formula, settings: tuple[Any, ...]) -> tuple[Any, ...]:
    """A kernel's `formula, constant, used, first, second`. Within a tuple, Triton would round numbers to float32."""
    numbers, constants = numbers_and_constants(settings)
    return formula.__name__, (*constants, None)[0], len(numbers), *map(float, (*numbers, 0, 0)[:2])


@triton.jit
def numbers_in_use(used: tl.constexpr, first: tl.tensor, second: tl.tensor, like: Field) -> tl.tuple:
    return (cast(first, like), cast(second, like))[:used]


@kernel
def _elementwise(
    count: tl.int64,
    formula: tl.constexpr,
    constant: tl.constexpr,
    used: tl.constexpr,
    first: tl.float64,
    second: tl.float64,
    inputs: tl.tuple,
    outputs: tl.tuple,
) -> None:
    index, live = items(count)
    numbers = numbers_in_use(used, first, second, inputs[0])
    store_each(outputs, index, 0, 1, apply(formula, *load_each(inputs, index, 0, 1), *numbers, constant), live)


def elementwise(formula: Formula, inputs: list[Tensor], outputs: list[Tensor], *settings: Any) -> None:
    fields = tuple(map(field_of, inputs)), tuple(map(field_of, outputs))
    launch(_elementwise, item_count(inputs[0]), *with_settings(formula, settings), *fields)


@triton.jit
def _load_strided(field: Field, axes: tl.tensor, count: tl.tensor, rest: tl.tensor) -> Item:
    offset = 0 * rest
    for k in range(count):
        extent = tl.load(axes + 2 * k)
        offset += rest % extent * tl.load(axes + 2 * k + 1)
        rest //= extent
    return load(field, offset)


@kernel
def _strided_pairs(
    count: tl.int64,
    formula: tl.constexpr,
    constant: tl.constexpr,
    a: Field,
    a_axes: tl.tensor,
    a_count: tl.int64,
    b: Field,
    b_axes: tl.tensor,
    b_count: tl.int64,
    out: Field,
) -> None:
    index, live = items(count)
    first, second = _load_strided(a, a_axes, a_count, index), _load_strided(b, b_axes, b_count, index)
    store(out, index, apply(formula, first, second, constant)[0], live)


@kept(most=1024)
def _axes_on(axes: tuple[tuple[int, int], ...], device: torch.device) -> Tensor:
    return on_device(np.array(axes), device)


def strided_pairs(formula: Formula, first: Strided, second: Strided, out: Tensor, constant: str) -> None:
    a, b = ((field_of(memory), _axes_on(axes, out.device), len(axes)) for memory, axes in (first, second))
    launch(_strided_pairs, item_count(out), formula.__name__, constant, *a, *b, field_of(out))
