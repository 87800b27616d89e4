"""A bilinear layer with folded weights (A, B, C, D): see `lgkernels.backends.folding`."""

from typing import Any

from lgkernels.formulas.forms import Link, Parts, parts_of
from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.reals import Real
from lgkernels.formulas.records import derivative, formula, value_and_gradient
from lgkernels.formulas.vectors import Vector
from lgkernels.groups import BY_DIMENSION


@formula
def to_parts(m: Link) -> Any:
    return parts_of(m)


@formula
def from_parts(m: Parts) -> Matrix:
    return m.matrix


@formula
def gradient_to_parts(grad: Matrix) -> Vector:
    """Parts are no orthonormal coordinates, so a gradient converts in its own way."""
    return value_and_gradient(from_parts, parts_of(grad), grad)[1]


@formula
def gradient_from_parts(grad: Parts) -> Vector:
    return value_and_gradient(parts_of, grad.matrix, grad)[1]


@formula
def hermitian_parts(m: Parts) -> tuple[Vector, Vector]:
    return m.a, m.b


@formula
def from_hermitian_parts(both: Parts) -> Parts:
    """`both` only has the length of parts: it holds the reals of a, and then those of b."""
    kind, half = type(both.a), len(both) // 2
    return both.like(kind(*both.reals[:half]), kind(*both.reals[half:]))


@formula
def carry(line: Link, m: Parts) -> Parts:
    """line · m · line†, for a line in the group."""
    return m.carried(line)  # type: ignore[arg-type]


@formula
def score_of(output: Parts, strength: Real, like: Vector) -> Vector:
    return strength * output.algebra_part(BY_DIMENSION[len(like)])


@formula
def modulated(m: Parts, modulation: Vector) -> Parts:
    """See `interface.Score`."""
    (gain, of_trace, shift), one = modulation, m.unit.a
    a, b = (of_trace / one.dot(one) * one.dot(part) for part in (m.a, m.b))
    return m.like(gain * m.a + (a + shift) * one, gain * m.b + b * one)


@formula
def unit_sums(like: Parts, weights: Vector) -> tuple[Parts, Parts]:
    """X and Y, with the unit matrix as their only term."""
    return weights.reals[0] * like.unit, weights.reals[2] * like.unit


@formula
def by_part(like: Parts, for_a: Real, for_b: Real) -> Parts:
    """The weight of each component of a matrix."""
    return like.like(*(type(like.a)(*[weight] * len(like.a)) for weight in (for_a, for_b)))


def add_weighted(total: Parts, m: Parts, for_a: Real, for_b: Real) -> Parts:
    return total.like(total.a + for_a * m.a, total.b + for_b * m.b)


@formula
def add_to_sums(x: Parts, y: Parts, near: Parts, weights: Vector) -> tuple[Parts, Parts]:
    """X gains A a′ + iB b′, and Y gains C a′ + iD b′."""
    return add_weighted(x, near, *weights.reals[:2]), add_weighted(y, near, *weights.reals[2:])


@formula
def add_layer_product(total: Parts, local: Parts, x: Parts, y: Parts) -> Parts:
    return total.plus_layer_product(local, x, y)


@formula
def layer_product(local: Parts, x: Parts, y: Parts) -> Parts:
    return add_layer_product(0 * local, local, x, y)


layer_product_backward = derivative(layer_product)
