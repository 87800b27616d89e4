"""The short forms that N = 2 offers beside `Matrix`. Both drop their last part for SU(2), where it is constant."""

from functools import cached_property
from typing import Self, TypeVar

from lgkernels.formulas.complexes import Complex
from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.reals import Number, Real, real
from lgkernels.formulas.vectors import V, Vector, add_cross
from lgkernels.groups import Group


class Hermitian(Vector):
    """s + v·σ"""

    def __init__(self, s: Number, *v: Number) -> None:
        super().__init__(s, *v)
        self.s, self.v = real(s), Vector(*v)

    def plus_anticommutator(self, x: Self, y: Self) -> "Hermitian":
        """Adds {x, y}/2."""
        return Hermitian(x.dot(y, self.s), *(self.v + x.s * y.v + y.s * x.v))

    def plus_commutator(self, x: Self, y: Self) -> "Hermitian":
        """Adds [x, y]/2i."""
        return Hermitian(self.s, *add_cross(self.v, x.v, y.v))


class Parts(Vector):
    """Any matrix as a + ib with Hermitian a and b, stored as a₀ b₁ b₂ b₃ | b₀ a₁ a₂ a₃."""

    def __init__(self, *reals: Number) -> None:
        super().__init__(*reals)
        a0, b1, b2, b3, b0, a1, a2, a3 = (*reals, 0, 0, 0, 0)[:8]
        self.a, self.b = Hermitian(a0, a1, a2, a3), Hermitian(b0, b1, b2, b3)

    @staticmethod
    def length(group: Group) -> int:
        """That of a sum of products of the group's elements, with real weights."""
        return 4 if group.is_special else 8

    @staticmethod
    def of(a: Hermitian, b: Hermitian, length: int = 8) -> "Parts":
        return Parts(*(a.s, *b.v, b.s, *a.v)[:length])

    @staticmethod
    def from_matrix(m: Matrix) -> "Parts":
        a, b, c, d = (0.5 * m).entries
        s, x, y, z = a + d, b + c, b - c, a - d
        return Parts.of(Hermitian(s.re, x.re, -y.im, z.re), Hermitian(s.im, x.im, y.re, z.im))

    @property
    def matrix(self) -> Matrix:
        (a0, a1, a2, a3), (b0, b1, b2, b3) = self.a, self.b
        return Matrix(a0 + a3, b0 + b3, a1 + b2, b1 - a2, a1 - b2, b1 + a2, a0 - a3, b0 - b3)

    def algebra_part(self, group: Group) -> Vector:
        return 2 * Vector(*(*self.b.v, self.b.s)[: group.dimension])


class Quaternion(Vector):
    """e^(iφ)·(s + i v·σ), stored as s v₁ v₂ v₃ | cos φ  sin φ. Of unit length, it is a packed link."""

    def __init__(self, *reals: Number) -> None:
        super().__init__(*reals)
        self.q, self.s, self.v = Vector(*reals[:4]), real(reals[0]), Vector(*reals[1:4])
        self.phase = Complex(*(reals[4:] or (1,)))

    @staticmethod
    def fits(length: int) -> bool:
        return length in (4, 6)

    @staticmethod
    def length(group: Group) -> int:
        assert group.size == 2
        return 4 if group.is_special else 6

    @staticmethod
    def of(q: Vector, phase: Complex, group: Group) -> "Quaternion":
        return Quaternion(*(*q, *phase)[: Quaternion.length(group)])

    def _like(self, q: Vector, phase: Complex) -> "Quaternion":
        return Quaternion(*(*q, *phase)[: len(self)])

    @property
    def unit(self) -> "Quaternion":
        return self._like(Vector(1, 0, 0, 0), Complex(1))

    @property
    def dagger(self) -> "Quaternion":
        return self._like(Vector(self.s, *-self.v), self.phase.conjugate)

    def __matmul__(self, other: Self) -> "Quaternion":
        v = add_cross(self.s * other.v + other.s * self.v, other.v, self.v)
        return self._like(Vector(self.v.dot(-other.v, self.s * other.s), *v), self.phase * other.phase)

    @property
    def mean_trace(self) -> Real:
        return self.phase.re * self.s

    @property
    def parts(self) -> Parts:
        (cos, sin), length = self.phase, 4 if len(self) == 4 else 8
        return Parts.of(Hermitian(cos * self.s, *(-sin * self.v)), Hermitian(sin * self.s, *(cos * self.v)), length)

    def algebra_part(self, group: Group) -> Vector:
        return self.parts.algebra_part(group)

    @property
    def renormalized(self) -> "Quaternion":
        return self._like(toward_unit_length(self.q), toward_unit_length(self.phase))

    def rotate(self, v: Vector) -> Vector:
        """What U (v·σ) U† does to v."""
        return Vector(*(row.dot(v) for row in self._rotation))

    @cached_property
    def _rotation(self) -> list[Vector]:
        (s, x, y, z), (twice_x, twice_y, twice_z) = self.q, self.v + self.v
        diagonal, xy, yz, zx = (s + s) * s - 1, twice_x * y, twice_y * z, twice_z * x
        return [
            Vector(diagonal + twice_x * x, xy + twice_z * s, zx - twice_y * s),
            Vector(xy - twice_z * s, diagonal + twice_y * y, yz + twice_x * s),
            Vector(zx + twice_y * s, yz - twice_x * s, diagonal + twice_z * z),
        ]


# A formula for links takes either form. No length fits both.
Link = TypeVar("Link", Quaternion, Matrix)


def toward_unit_length(v: V) -> V:
    """One Newton step, which removes the rounding of an update."""
    return (1.5 - 0.5 * v.dot(v)) * v
