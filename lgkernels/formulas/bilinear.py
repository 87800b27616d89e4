"""A bilinear layer with folded weights (A, B, C, D): see `lgkernels.backends.folding`."""

from lgkernels.formulas.lines import add_force
from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.quaternions import Hermitian, Parts, Quaternion
from lgkernels.formulas.reals import Real
from lgkernels.formulas.records import derivative, formula
from lgkernels.formulas.vectors import Vector
from lgkernels.groups import BY_DIMENSION


@formula
def to_parts(m: Matrix) -> Parts:
    return Parts.from_matrix(m)


@formula
def from_parts(m: Parts) -> Matrix:
    return m.matrix


@formula
def hermitian_parts(m: Parts) -> tuple[Hermitian, Hermitian]:
    return m.a, m.b


@formula
def parts_of_loop(loop: Quaternion) -> Parts:
    return loop.parts


@formula
def carry(line: Quaternion, m: Parts) -> Parts:
    """line · m · line†"""
    a, b = (Hermitian(h.s, *line.rotate(h.v)) for h in (m.a, m.b))
    return Parts.of(a, b, len(m))


@formula
def add_parts_force(total: Vector, weight: Real, loop: Parts) -> Vector:
    return add_force(total, weight, loop)


@formula
def score_of(output: Parts, strength: Real, like: Vector) -> Vector:
    return strength * output.algebra_part(BY_DIMENSION[len(like)])


@formula
def shifted(m: Parts, shift: Real) -> Parts:
    """m + shift·1"""
    return Parts(m.a.s + shift, *m.reals[1:])


@formula
def unit_sums(like: Parts, weights: Vector) -> tuple[Parts, Parts]:
    """X and Y, with the unit matrix as their only term."""
    return shifted(0 * like, weights.reals[0]), shifted(0 * like, weights.reals[2])


@formula
def by_part(for_a: Real, for_b: Real) -> Parts:
    """The weight of each component of a matrix."""
    return Parts.of(Hermitian(*[for_a] * 4), Hermitian(*[for_b] * 4))


def add_weighted(total: Parts, m: Parts, for_a: Real, for_b: Real) -> Parts:
    return Parts.of(total.a + for_a * m.a, total.b + for_b * m.b, len(total))


@formula
def add_to_sums(x: Parts, y: Parts, near: Parts, weights: Vector) -> tuple[Parts, Parts]:
    """X gains A a′ + iB b′, and Y gains C a′ + iD b′."""
    return add_weighted(x, near, *weights.reals[:2]), add_weighted(y, near, *weights.reals[2:])


@formula
def add_layer_product(total: Parts, local: Parts, x: Parts, y: Parts) -> Parts:
    """Adds a·X + ib·Y, for the local channel a + ib."""
    a, b = local.a, local.b
    re = total.a.plus_anticommutator(a, x.a).plus_anticommutator(-b, y.b)
    im = total.b.plus_anticommutator(a, x.b).plus_anticommutator(b, y.a)
    re, im = re.plus_commutator(x.b, a).plus_commutator(y.a, b), im.plus_commutator(a, x.a).plus_commutator(y.b, b)
    return Parts.of(re, im, len(total))


@formula
def layer_product(local: Parts, x: Parts, y: Parts) -> Parts:
    return add_layer_product(0 * local, local, x, y)


layer_product_backward = derivative(layer_product)
