"""Products of links along paths, and the action, force and flux of closed ones. All hold for any N."""

from lgkernels.formulas.elementary import atan2
from lgkernels.formulas.forms import Link
from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.parts import Hermitian
from lgkernels.formulas.quaternions import Quaternion
from lgkernels.formulas.reals import Real
from lgkernels.formulas.records import derivative, formula
from lgkernels.formulas.vectors import Vector, pick
from lgkernels.groups import BY_DIMENSION, Group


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
def scale(factor: Real, x: Vector) -> Vector:
    return factor * x


@formula
def add_scaled(total: Vector, factor: Real, x: Vector) -> Vector:
    return total + factor * x


@formula
def unit(like: Link) -> Link:
    return like.unit


@formula
def dagger(u: Link) -> Link:
    return u.dagger


@formula
def oriented(u: Link, forwards: Real) -> Link:
    return pick(forwards, u, u.dagger)


@formula
def matmul(a: Link, b: Link) -> Link:
    return a @ b


@formula
def sandwich(line: Matrix, m: Matrix) -> Matrix:
    return line @ m @ line.dagger


@formula
def mean_trace(loop: Link) -> Real:
    return loop.mean_trace


@formula
def add_density(total: Real, weight: Real, loop: Link) -> Real:
    return total + weight * (1 - loop.mean_trace)


@formula
def flux(loop: Matrix) -> Real:
    det = loop.determinant
    return atan2(det.im, det.re)


def _force(loop: Link, group: Group) -> Vector:
    """-Dᵃ of 1 - Re Tr L / N, for the link that the loop begins with."""
    return -group.norm / group.size * loop.algebra_part(group)


@formula
def loop_force(loop: Link, like: Vector) -> Vector:
    return _force(loop, BY_DIMENSION[len(like)])


@formula
def add_loop_force(total: Vector, weight: Real, loop: Link) -> Vector:
    return total + weight * loop_force(loop, total)


@formula
def carry_algebra(line: Link, x: Vector) -> Vector:
    """line · x·T · line†, for a line in the group."""
    if isinstance(line, Quaternion):
        return Vector(*line.rotate(Vector(*x.reals[:3])), *x.reals[3:])
    return Hermitian.of(Matrix.from_algebra(x)).carried(line).coefficients(BY_DIMENSION[len(x)])


@formula
def force_of_loops(loops: Matrix, group: Group) -> Vector:
    return _force(loops, group)


@formula
def force_of_staples(staples: Matrix, link: Matrix, group: Group) -> Vector:
    return force_of_loops(link @ staples.dagger, group)


matmul_backward = derivative(matmul)
sandwich_backward = derivative(sandwich)
force_of_loops_backward = derivative(force_of_loops)
