"""A formula on every matrix or algebra element by itself."""

from functools import cache
from typing import Any

from torch import Tensor

from lgkernels.backends.compiled import item_count, item_length, plain
from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.launch import field_of, spread, static, with_settings
from lgkernels.backends.cpu.simd.fields import Field
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import read_runs, run_length, write_runs
from lgkernels.backends.cpu.simd.translation import apply
from lgkernels.formulas.records import Formula, record
from lgkernels.groups import Group

_STEPS_PER_PRODUCT = 56
# A longer formula is mostly one chain of dependent instructions, whose gaps a second register's worth can fill.
_PRODUCTS_FOR_ONE_RUN = 3


@kernel
def _elementwise(
    start: int,
    stop: int,
    formula: Static,
    settings: tuple[float, ...],
    runs: Static,
    inputs: tuple[Field, ...],
    outputs: tuple[Field, ...],
) -> None:
    for row in range(start, stop, run_length(inputs, runs)):
        write_runs(outputs, row, stop, runs, apply(formula, read_runs(inputs, row, stop, runs), settings))


@cache
def _cost(formula: Formula, lengths: tuple[int, ...], settings: tuple[Any, ...]) -> int:
    """In 2×2 products, and at least one."""
    pattern = *((...,) * length for length in lengths), *settings
    return max(1, len(record(formula, pattern, 32).steps) // _STEPS_PER_PRODUCT)


def elementwise(formula: Formula, inputs: list[Tensor], outputs: list[Tensor], *settings: Any) -> None:
    inputs = list(map(plain, inputs))
    kinds = tuple(each.name if isinstance(each, Group) else ... for each in settings)
    cost = _cost(formula, tuple(map(item_length, inputs)), kinds)
    runs, fields = (
        static(1 + (cost > _PRODUCTS_FOR_ONE_RUN)),
        (tuple(map(field_of, each)) for each in (inputs, outputs)),
    )
    spread(_elementwise, item_count(inputs[0]), cost, *with_settings(formula, settings), runs, *fields)
