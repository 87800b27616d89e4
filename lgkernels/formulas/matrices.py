"""Complex N×N matrices, by their entries."""

import math
from functools import reduce

from lgkernels.formulas.complexes import Complex
from lgkernels.formulas.reals import Real, real
from lgkernels.formulas.vectors import Vector
from lgkernels.groups import Group


class Matrix(Vector):
    """Row after row, as in a tensor."""

    @staticmethod
    def of(*entries: Complex) -> "Matrix":
        return Matrix(*(part for entry in entries for part in entry))

    @property
    def size(self) -> int:
        return math.isqrt(len(self) // 2)

    @property
    def entries(self) -> list[Complex]:
        return [Complex(*self.reals[k : k + 2]) for k in range(0, len(self), 2)]

    @property
    def rows(self) -> list[list[Complex]]:
        return [self.entries[i * self.size : (i + 1) * self.size] for i in range(self.size)]

    @property
    def columns(self) -> list[list[Complex]]:
        return [self.entries[j :: self.size] for j in range(self.size)]

    @property
    def unit(self) -> "Matrix":
        return Matrix.of(*(Complex(float(i == j)) for i in range(self.size) for j in range(self.size)))

    @property
    def dagger(self) -> "Matrix":
        return Matrix.of(*(entry.conjugate for column in self.columns for entry in column))

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return Matrix.of(*(_inner(row, column) for row in self.rows for column in other.columns))

    @property
    def mean_trace(self) -> Real:
        """Re Tr / N"""
        return 1 / self.size * sum((entry.re for entry in self.entries[:: self.size + 1]), real(0))

    @property
    def determinant(self) -> Complex:
        if self.size == 1:
            return self.entries[0]
        top, *lower = self.rows
        minors = [Matrix.of(*(z for row in lower for z in row[:j] + row[j + 1 :])) for j in range(self.size)]
        return _inner(top, [(-1) ** j * minor.determinant for j, minor in enumerate(minors)])

    def algebra_part(self, group: Group) -> Vector:
        """The coefficients of (M - M†)/2i, which are Im Tr(2 T M)."""
        rows = self.rows
        return Vector(
            *(
                _inner([Complex(2 * t.real, 2 * t.imag) for t in T.values()], [rows[j][i] for i, j in T]).im
                for T in group.generators
            )
        )


def _inner(left: list[Complex], right: list[Complex]) -> Complex:
    return reduce(lambda total, pair: total.plus_product(*pair), zip(left, right, strict=True), Complex(0))
