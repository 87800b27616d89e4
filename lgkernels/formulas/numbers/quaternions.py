"""The compact forms of 2×2 matrices. For SU(2) they leave out the part that is constant there."""

from functools import cached_property
from typing import Self

from lgkernels.formulas.numbers.complexes import Complex
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import Group
from lgkernels.tracing.reals import Number, Real, real
from lgkernels.tracing.vectors import Vector, add_cross, toward_unit_length


class Pauli(Vector):
    """The Hermitian matrix s + v·σ."""

    def __init__(self, s: Number, *v: Number) -> None:
        super().__init__(s, *v)
        self.s, self.v = real(s), Vector(*v)

    def plus_anticommutator(self, x: Self, y: Self) -> "Pauli":
        """Adds {x, y}/2."""
        return Pauli(x.dot(y, self.s), *(self.v + x.s * y.v + y.s * x.v))

    def plus_commutator(self, x: Self, y: Self) -> "Pauli":
        """Adds [x, y]/2i."""
        return Pauli(self.s, *add_cross(self.v, x.v, y.v))


class PauliParts(Vector):
    """Any matrix as a + ib with Hermitian a and b, stored as a₀ b₁ b₂ b₃ | b₀ a₁ a₂ a₃."""

    def __init__(self, *reals: Number) -> None:
        super().__init__(*reals)
        a0, b1, b2, b3, b0, a1, a2, a3 = (*reals, 0, 0, 0, 0)[:8]
        self.a, self.b = Pauli(a0, a1, a2, a3), Pauli(b0, b1, b2, b3)

    @staticmethod
    def fits(length: int) -> bool:
        return length in (4, 8)

    @staticmethod
    def of(a: Pauli, b: Pauli, length: int = 8) -> "PauliParts":
        return PauliParts(*(a.s, *b.v, b.s, *a.v)[:length])

    @staticmethod
    def from_matrix(m: Matrix) -> "PauliParts":
        a, b, c, d = (0.5 * m).entries
        s, x, y, z = a + d, b + c, b - c, a - d
        return PauliParts.of(Pauli(s.re, x.re, -y.im, z.re), Pauli(s.im, x.im, y.re, z.im))

    def like(self, a: Pauli, b: Pauli) -> "PauliParts":
        return PauliParts.of(a, b, len(self))

    @property
    def unit(self) -> "PauliParts":
        return PauliParts(1, *[0] * (len(self) - 1))

    @property
    def matrix(self) -> Matrix:
        (a0, a1, a2, a3), (b0, b1, b2, b3) = self.a, self.b
        return Matrix(a0 + a3, b0 + b3, a1 + b2, b1 - a2, a1 - b2, b1 + a2, a0 - a3, b0 - b3)

    def algebra_part(self, group: Group) -> Vector:
        return 2 * Vector(*(*self.b.v, self.b.s)[: group.dimension])

    def carried(self, line: "Quaternion") -> "PauliParts":
        """line · self · line†"""
        return self.like(*(Pauli(h.s, *line.rotate(h.v)) for h in (self.a, self.b)))

    def plus_layer_product(self, local: Self, x: Self, y: Self) -> "PauliParts":
        """Adds a·X + ib·Y, for the `local` a + ib."""
        a, b = local.a, local.b
        re = self.a.plus_anticommutator(a, x.a).plus_anticommutator(-b, y.b)
        im = self.b.plus_anticommutator(a, x.b).plus_anticommutator(b, y.a)
        re, im = re.plus_commutator(x.b, a).plus_commutator(y.a, b), im.plus_commutator(a, x.a).plus_commutator(y.b, b)
        return self.like(re, im)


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
    def of(q: Vector, phase: Complex, group: Group) -> "Quaternion":
        return Quaternion(*(*q, *phase)[: 4 if group.is_special else 6])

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
    def parts(self) -> PauliParts:
        (cos, sin), length = self.phase, 4 if len(self) == 4 else 8
        return PauliParts.of(Pauli(cos * self.s, *(-sin * self.v)), Pauli(sin * self.s, *(cos * self.v)), length)

    def algebra_part(self, group: Group) -> Vector:
        return self.parts.algebra_part(group)

    def renormalized(self, is_special: bool) -> "Quaternion":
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
