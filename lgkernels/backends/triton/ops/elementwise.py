"""A formula on every matrix or algebra element by itself."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled import item_count
from lgkernels.backends.triton.fields import Field, cast, field_of, load_each, store
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.runtime.translation import apply
from lgkernels.formulas.records import Formula
from lgkernels.groups import Group


def with_settings(formula: Formula, settings: tuple[Any, ...]) -> tuple[Any, ...]:
    """A kernel's `formula, group, used, first, second`. Within a tuple, Triton would round numbers to float32."""
    if settings and isinstance(settings[0], Group):
        return formula.__name__, settings[0].name, 0, 0.0, 0.0
    first, second = (*settings, 0.0, 0.0)[:2]
    return formula.__name__, None, len(settings), first, second


@triton.jit
def numbers_in_use(used: tl.constexpr, first: tl.tensor, second: tl.tensor, like: Field) -> tl.tuple:
    return (cast(first, like), cast(second, like))[:used]


@kernel
def _elementwise(
    count: tl.int64,
    formula: tl.constexpr,
    group: tl.constexpr,
    used: tl.constexpr,
    first: tl.float64,
    second: tl.float64,
    inputs: tl.tuple,
    outputs: tl.tuple,
) -> None:
    index, live = items(count)
    results = apply(formula, *load_each(inputs, index), *numbers_in_use(used, first, second, inputs[0]), group)
    for k in tl.static_range(len(outputs)):
        store(outputs[k], index, results[k], live)


def elementwise(formula: Formula, inputs: list[Tensor], outputs: list[Tensor], *settings: Any) -> None:
    fields = tuple(map(field_of, inputs)), tuple(map(field_of, outputs))
    launch(_elementwise, item_count(inputs[0]), *with_settings(formula, settings), *fields)
