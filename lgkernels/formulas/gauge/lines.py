"""Products of links along paths, and the action, force and flux of closed ones. All hold for any N."""

from functools import reduce
from typing import Any

from lgkernels.formulas.numbers.complexes import Complex
from lgkernels.formulas.numbers.elementary import atan2
from lgkernels.formulas.numbers.forms import Link
from lgkernels.formulas.numbers.hermitian import Hermitian
from lgkernels.formulas.numbers.matrices import Entries, Matrix, completed
from lgkernels.formulas.numbers.quaternions import Quaternion
from lgkernels.groups import BY_DIMENSION, Group
from lgkernels.tracing.reals import Real
from lgkernels.tracing.records import derivative, formula, value_and_gradient
from lgkernels.tracing.vectors import Vector, pick


@formula
def itself(x: Vector) -> Vector:
    return x


@formula
def choose(mask: Real, x: Vector, y: Vector) -> Vector:
    return pick(mask, x, y)


@formula
def add(x: Vector, y: Vector) -> Vector:
    return x + y


@formula
def add_scaled(total: Vector, factor: Real, x: Vector) -> Vector:
    return total + factor * x


@formula
def scaled(factor: Real, x: Vector) -> Vector:
    return factor * x


@formula
def unit(like: Link) -> Link:
    return like.unit


@formula
def dagger(u: Link) -> Link:
    return u.dagger


@formula
def with_last_row(rows: Entries) -> Matrix:
    """The element of SU(3) that begins with these two rows."""
    return completed([Entries(*rows.reals[:6]), Entries(*rows.reals[6:])])


@formula
def from_leading_rows(u: Link, group: Group) -> Link:
    """The same element. SU(3) takes its last row from the others, so that the products before need not compute it."""
    return completed(u.rows[:2]) if isinstance(u, Matrix) and group.name == "SU3" else u


@formula
def oriented(u: Link, forwards: Real) -> Link:
    return pick(forwards, u, u.dagger)


@formula
def matmul(a: Link, b: Link) -> Link:
    return a @ b


@formula
def add_staple_row(total: Matrix, a: Matrix, b: Matrix, c: Matrix, row: Any, is_forwards: Any) -> Matrix:
    """Add one row of the staple a b c†, or of a† b c."""
    a, c = (a, c.dagger) if is_forwards else (a.dagger, c)
    rows = total.rows
    of_a_b = (0 * rows[row]).plus_combination(a.rows[row], b.rows)
    rows[row] = rows[row].plus_combination(of_a_b, c.rows)
    return Matrix.from_rows(*rows)


def viewed(m: Matrix, letter: str) -> Matrix:
    """The matrix as it is (N), transposed (T), conjugated (C) or both (H)."""
    return {"N": m, "T": m.dagger.conjugate, "C": m.conjugate, "H": m.dagger}[letter]


@formula
def matmul_of_views(a: Matrix, b: Matrix, letters: Any) -> Matrix:
    return viewed(a, letters[0]) @ viewed(b, letters[1])


@formula
def sandwich(line: Matrix, m: Matrix) -> Matrix:
    return line @ m @ line.dagger


@formula
def transported(line: Matrix, item: Entries, kind: Any) -> Entries:
    """Carry a "matrix" or a "column" from the line's end to its start."""
    return sandwich(line, Matrix(*item)) if kind == "matrix" else line.applied_to(item)


@formula
def trace(m: Matrix) -> Complex:
    return sum(m.diagonal, Complex(0))


@formula
def mean_trace(loop: Link) -> Real:
    return loop.mean_trace


def _weight_for(line: Link, weight: Vector) -> Real:
    """The value of a `paths.Weight`."""
    deficit = 1 - line.mean_trace
    return reduce(lambda total, coefficient: total * deficit + coefficient, reversed(weight.reals))


@formula
def add_weighted(total: Link, weight: Vector, line: Link) -> Link:
    return total + _weight_for(line, weight) * line


@formula
def weighted_gradient(grad: Matrix, weight: Vector, line: Matrix) -> Matrix:
    """The gradient of `add_weighted` by the line. It reads the line only if the weight is more than a number."""
    return value_and_gradient(lambda m: _weight_for(m, weight) * m, line, grad)[1]


def _factor_for(line: Matrix, weight: Entries) -> Complex:
    """The value of a weight that comes from a field: a polynomial as in a table, with complex coefficients."""
    return Complex(*(_weight_for(line, Vector(*weight.reals[part::2])) for part in (0, 1)))


@formula
def multiple(weight: Entries, line: Matrix) -> Matrix:
    return line.times(_factor_for(line, weight))


@formula
def add_multiple(total: Matrix, weight: Entries, line: Matrix) -> Matrix:
    return total.plus_multiple(_factor_for(line, weight), line)


@formula
def add_density(total: Real, weight: Vector, loop: Link) -> Real:
    return total + _weight_for(loop, weight) * (1 - loop.mean_trace)


@formula
def flux(loop: Matrix) -> Real:
    det = loop.determinant
    return atan2(det.im, det.re)


def _force(loop: Link, group: Group) -> Vector:
    """-Dᵃ of 1 - Re Tr L / N, for the link that the loop begins with."""
    return -group.norm / group.size * loop.algebra_part(group)


@formula
def loop_force(slope: Vector, loop: Link, like: Vector) -> Vector:
    return _weight_for(loop, slope) * _force(loop, BY_DIMENSION[len(like)])


@formula
def add_loop_force(total: Vector, beta: Real, slope: Vector, loop: Link) -> Vector:
    return total + loop_force(beta * slope, loop, total)


@formula
def carry_algebra(line: Link, x: Vector) -> Vector:
    """line · x·T · line†, for a line in the group."""
    if isinstance(line, Quaternion):
        return Vector(*line.rotate(Vector(*x.reals[:3])), *x.reals[3:])
    return Hermitian.of(Matrix.from_algebra(x)).carried(line).coefficients(BY_DIMENSION[len(x)])


@formula
def force_of_loops(loops: Matrix, beta: Real, group: Group) -> Vector:
    return beta * _force(loops, group)


@formula
def force_of_staples(link: Matrix, staples: Matrix, beta: Real, group: Group) -> Vector:
    return force_of_loops(link @ staples.dagger, beta, group)


matmul_backward = derivative(matmul)
multiple_backward = derivative(multiple)
sandwich_backward = derivative(sandwich)
transported_backward = derivative(transported)
trace_backward = derivative(trace)
force_of_loops_backward = derivative(force_of_loops)
