"""A bilinear layer with folded weights (A, B, C, D): see `lgkernels.backends.folding`."""

from typing import Any

from lgkernels.formulas.numbers.forms import HermitianParts, Link, parts_of
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import BY_DIMENSION
from lgkernels.tracing.reals import Real
from lgkernels.tracing.records import derivative, formula, value_and_gradient
from lgkernels.tracing.vectors import Vector


@formula
def to_parts(m: Link) -> Any:
    return parts_of(m)


@formula
def from_parts(m: HermitianParts) -> Matrix:
    return m.matrix


@formula
def gradient_to_parts(grad: Matrix) -> Vector:
    """Convert a gradient by a matrix to one by its Hermitian parts, which are no orthonormal coordinates."""
    return value_and_gradient(from_parts, parts_of(grad), grad)[1]


@formula
def gradient_from_parts(grad: HermitianParts) -> Vector:
    return value_and_gradient(parts_of, grad.matrix, grad)[1]


@formula
def hermitian_parts(m: HermitianParts) -> tuple[Vector, Vector]:
    return m.a, m.b


@formula
def from_hermitian_parts(both: HermitianParts) -> HermitianParts:
    """Assemble a + ib from a tuple that holds the reals of a and then those of b."""
    kind, half = type(both.a), len(both) // 2
    return both.like(kind(*both.reals[:half]), kind(*both.reals[half:]))


@formula
def times_i(m: HermitianParts) -> HermitianParts:
    return m.like(-m.b, m.a)


@formula
def over_i(m: HermitianParts) -> HermitianParts:
    return -times_i(m)


@formula
def carry(line: Link, m: HermitianParts) -> HermitianParts:
    """line · m · line†, for a line in the group."""
    return m.carried(line)  # type: ignore[arg-type]


@formula
def score_of(output: HermitianParts, strength: Real, like: Vector) -> Vector:
    return strength * output.algebra_part(BY_DIMENSION[len(like)])


@formula
def modulated(m: HermitianParts, modulation: Vector) -> HermitianParts:
    """a·m + b·Tr m / N + c, for the `modulation` (a, b, c)."""
    (gain, of_trace, shift), one = modulation, m.unit.a
    a, b = (of_trace / one.dot(one) * one.dot(part) for part in (m.a, m.b))
    return m.like(gain * m.a + (a + shift) * one, gain * m.b + b * one)


@formula
def unit_sums(like: HermitianParts, weights: Vector) -> tuple[HermitianParts, HermitianParts]:
    """X and Y, with the unit matrix as their only term."""
    return weights.reals[0] * like.unit, weights.reals[2] * like.unit


@formula
def by_part(like: HermitianParts, for_a: Real, for_b: Real) -> HermitianParts:
    """The weight of each component of a matrix."""
    return like.like(*(type(like.a)(*[weight] * len(like.a)) for weight in (for_a, for_b)))


def add_weighted(total: HermitianParts, m: HermitianParts, for_a: Real, for_b: Real) -> HermitianParts:
    return total.like(total.a + for_a * m.a, total.b + for_b * m.b)


@formula
def add_to_sums(
    x: HermitianParts, y: HermitianParts, near: HermitianParts, weights: Vector
) -> tuple[HermitianParts, HermitianParts]:
    """X gains A a′ + iB b′, and Y gains C a′ + iD b′."""
    return add_weighted(x, near, *weights.reals[:2]), add_weighted(y, near, *weights.reals[2:])


@formula
def add_layer_product(
    total: HermitianParts, local: HermitianParts, x: HermitianParts, y: HermitianParts
) -> HermitianParts:
    return total.plus_layer_product(local, x, y)


@formula
def layer_product(local: HermitianParts, x: HermitianParts, y: HermitianParts) -> HermitianParts:
    return add_layer_product(0 * local, local, x, y)


layer_product_backward = derivative(layer_product)
