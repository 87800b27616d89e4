"""The maps of 1×1 matrices."""

from lgkernels.formulas.numbers.complexes import IMAGINARY_UNIT, Complex, exp, log, phase_of, reciprocal
from lgkernels.formulas.numbers.elementary import atan2, cos_sin_of_moderate
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import Group
from lgkernels.tracing.records import with_gradient
from lgkernels.tracing.vectors import Vector


def expm(m: Matrix) -> Matrix:
    value = exp(m[0, 0])
    return with_gradient(Matrix.of(value), m, lambda grad: grad.times(value.conjugate))


def logm(m: Matrix) -> Matrix:
    return with_gradient(Matrix.of(log(m[0, 0])), m, lambda grad: grad.times(reciprocal(m[0, 0]).conjugate))


def _with_angle(phase: Complex, angle: Vector) -> Matrix:
    return with_gradient(Matrix.of(phase), angle, lambda grad: Vector(grad[0, 0].dot(IMAGINARY_UNIT * phase)))


def exponential(x: Vector) -> Matrix:
    return _with_angle(Complex(*cos_sin_of_moderate(*x)), x)


def logarithm(m: Matrix, group: Group) -> Vector:
    z = m[0, 0]
    return with_gradient(Vector(atan2(z.im, z.re)), m, lambda grad: Complex(0, *grad) * reciprocal(z).conjugate)


def nearest(m: Matrix, group: Group) -> Matrix:
    return _with_angle(phase_of(m[0, 0]), logarithm(m, group))


def haar(normals: Vector, phase: Complex, group: Group) -> Matrix:
    return Matrix.of(phase)
