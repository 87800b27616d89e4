"""One site of a bilinear layer. `near` holds its own channels and then the transported ones, as `HermitianParts`."""

from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.simd.fields import Field, load, numbers, zeros
from lgkernels.backends.cpu.simd.lanes import REGISTERS, Item
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.formulas.numbers.forms import HermitianParts
from lgkernels.tracing.vectors import Vector


@compiled
def _a_of_first(first: HermitianParts, second: HermitianParts) -> HermitianParts:
    return first.like(first.a, second.b)


@compiled
def _a_third_of_each(first: Vector, second: Vector, third: Vector) -> Vector:
    return Vector(*((first, second, third)[3 * k // len(first)].reals[k] for k in range(len(first))))


@inline
def _sums(weights: Field, row: int, near: Field) -> tuple[Item, Item]:
    x, y = formulas.unit_sums(zeros(near), numbers(weights, row, weights.channels - 1))
    for n in range(weights.channels - 1):
        x, y = formulas.add_to_sums(x, y, load(near, 0, n), numbers(weights, row, n))
    return x, y


@inline
def contract(weights: Field, row: int, near: Field) -> tuple[Item, Item]:
    """The weighted sums X and Y of the near channels. Their reals, 16 for U(2) and 36 at N = 3, stay in registers."""
    x, y = _sums(weights, row, near)
    if 2 * len(near.zero) < REGISTERS:
        return x, y
    # Each pass keeps a half or a third of the sums, and the compiler drops the others.
    second_x, second_y = _sums(weights, row, near)
    if len(near.zero) < REGISTERS:
        return _a_of_first(x, second_x), _a_of_first(y, second_y)
    third_x, third_y = _sums(weights, row, near)
    return _a_third_of_each(x, second_x, third_x), _a_third_of_each(y, second_y, third_y)


@inline
def output_channel(weights: Field, output: int, channels: int, near: Field) -> Item:
    row = output * (channels + 1)
    total = contract(weights, row + channels, near)[0]
    for m in range(channels):
        x, y = contract(weights, row + m, near)
        total = formulas.add_layer_product(total, load(near, 0, m), x, y)
    return total
