"""Functions of one matrix, and the maps between the algebra, the group and general matrices. Each N has its own."""

from typing import Any

from lgkernels.formulas.group import size1, size2, size3
from lgkernels.formulas.numbers.complexes import Complex
from lgkernels.formulas.numbers.elementary import cos_sin_of_turns
from lgkernels.formulas.numbers.forms import Link
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import BY_DIMENSION, Group
from lgkernels.tracing.reals import Real
from lgkernels.tracing.records import derivative, formula
from lgkernels.tracing.second import second_derivative
from lgkernels.tracing.vectors import Vector

_BY_SIZE = {1: size1, 2: size2, 3: size3}


def exponential(x: Vector) -> Any:
    """exp(i x·T), as a packed link."""
    return _BY_SIZE[BY_DIMENSION[len(x)].size].exponential(x)


@formula
def expm(m: Matrix) -> Matrix:
    return _BY_SIZE[m.size].expm(m)


@formula
def logm(m: Matrix) -> Matrix:
    return _BY_SIZE[m.size].logm(m)


@formula
def group_exp(x: Vector) -> Matrix:
    return unpack(exponential(x))


@formula
def group_log(m: Matrix, group: Group) -> Vector:
    """The logarithm of the nearest group element."""
    return _BY_SIZE[m.size].logarithm(m, group)


@formula
def algebra_matrix(x: Vector, is_hermitian: Real) -> Matrix:
    """x·T, or i x·T. The flag is 1 or 0."""
    return Matrix.from_algebra(x).times(Complex(is_hermitian, 1 - is_hermitian))


@formula
def algebra_part(m: Matrix, is_hermitian: Real, group: Group) -> Vector:
    """The coefficients of the Hermitian or the anti-Hermitian part."""
    return m.times(Complex(1 - is_hermitian, is_hermitian)).algebra_part(group)


@formula
def pack(m: Matrix, group: Group) -> Any:
    """The nearest group element, as a packed link."""
    return _BY_SIZE[m.size].nearest(m, group)


@formula
def unpack(u: Link) -> Matrix:
    return u if isinstance(u, Matrix) else u.parts.matrix


@formula
def project(m: Matrix, group: Group) -> Matrix:
    return unpack(pack(m, group))


@formula
def haar(normals: Vector, uniforms: Vector, group: Group) -> Any:
    """A Haar-random link, from `philox.start_normals` normal numbers and a uniform one for the phase."""
    return _BY_SIZE[group.size].haar(normals, Complex(*cos_sin_of_turns(uniforms.reals[0])), group)


expm_backward = derivative(expm)
logm_backward = derivative(logm)
group_exp_backward = derivative(group_exp)
group_log_backward = derivative(group_log)
algebra_matrix_backward = derivative(algebra_matrix)
algebra_part_backward = derivative(algebra_part)
project_backward = derivative(project)

expm_second = second_derivative(expm_backward)
logm_second = second_derivative(logm_backward)
group_exp_second = second_derivative(group_exp_backward)
group_log_second = second_derivative(group_log_backward)
project_second = second_derivative(project_backward)
