"""Products of links along paths, and the action, force and flux of closed ones. All hold for any N."""

from lgkernels.formulas.elementary import atan2
from lgkernels.formulas.forms import Link, Parts
from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.reals import Real, real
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


def add_force(total: Vector, weight: Real, loop: Link | Parts) -> Vector:
    """-Dᵃ of weight · (1 - Re Tr L / N), for the link that the loop begins with."""
    group = BY_DIMENSION[len(total)]
    return total + weight * (-group.norm / group.size) * loop.algebra_part(group)


@formula
def add_loop_force(total: Vector, weight: Real, loop: Link) -> Vector:
    return add_force(total, weight, loop)


@formula
def force_of_loops(loops: Matrix, group: Group) -> Vector:
    return add_force(Vector(*[0] * group.dimension), real(1), loops)


@formula
def force_of_staples(staples: Matrix, link: Matrix, group: Group) -> Vector:
    return force_of_loops(link @ staples.dagger, group)


matmul_backward = derivative(matmul)
sandwich_backward = derivative(sandwich)
force_of_loops_backward = derivative(force_of_loops)
