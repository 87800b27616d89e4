"""A formula on every matrix or algebra element by itself."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from lgkernels.backends.compiled import item_count, plain
from lgkernels.backends.cpu.runtime.jit import kernel, variant_for
from lgkernels.backends.cpu.runtime.launch import field_of, spread, static, with_settings
from lgkernels.backends.cpu.simd.fields import Field
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import read_runs, run_length, write_runs
from lgkernels.backends.cpu.simd.translation import apply
from lgkernels.formulas.records import Formula, record

_STEPS_PER_PRODUCT = 56
# A longer formula is mostly one chain of dependent instructions, whose gaps a second register's worth can fill.
_PRODUCTS_FOR_ONE_RUN = 3
# The entries of a larger matrix fill them already.
_WIDEST_FOR_TWO_RUNS = 8

# By formula, precision and the lengths of the items: the compiled kernel, its cost in 2×2 products, and its runs.
_VARIANTS: dict[tuple[Any, ...], tuple[Callable[..., None], int, Static]] = {}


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


def elementwise(formula: Formula, inputs: list[Tensor], outputs: list[Tensor], *settings: Any) -> None:
    inputs, (named, numbers) = list(map(plain, inputs)), with_settings(formula, settings)
    fields = tuple(map(field_of, inputs)), tuple(map(field_of, outputs))
    key = named, inputs[0].dtype, *[len(field.zero) for field in fields[0]]
    if key not in _VARIANTS:
        pattern = [(...,) * len(field.zero) for field in fields[0]] + [getattr(each, "name", ...) for each in settings]
        cost = max(1, len(record(formula, tuple(pattern), 32).steps) // _STEPS_PER_PRODUCT)
        is_narrow = all(len(field.zero) <= _WIDEST_FOR_TWO_RUNS for side in fields for field in side)
        runs = static(1 + (cost > _PRODUCTS_FOR_ONE_RUN and is_narrow))
        _VARIANTS[key] = variant_for(_elementwise, 0, 0, named, numbers, runs, *fields), cost, runs
    variant, cost, runs = _VARIANTS[key]
    spread(variant, item_count(inputs[0]), cost, named, numbers, runs, *fields)
