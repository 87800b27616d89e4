"""A matrix as a + ib with Hermitian a and b, on which the network's folded weights act."""

import math
from typing import Self

from lgkernels.formulas.numbers.complexes import IMAGINARY_UNIT, Complex
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import Group
from lgkernels.tracing.reals import Number
from lgkernels.tracing.vectors import Vector


class Hermitian(Vector):
    """N×N reals: the real parts of the entries on and above the diagonal, and the imaginary parts of those below."""

    @staticmethod
    def of(m: Matrix) -> "Hermitian":
        """The Hermitian matrix that has the upper triangle of `m`."""
        return Hermitian(*(m[i, j].re if i <= j else -m[j, i].im for i in range(m.size) for j in range(m.size)))

    @property
    def matrix(self) -> Matrix:
        size = math.isqrt(len(self))

        def entry(i: int, j: int) -> Complex:
            low, high = sorted((i, j))
            return Complex(self.reals[low * size + high], ((i > j) - (i < j)) * self.reals[high * size + low])

        return Matrix.by_entry(size, entry)

    def coefficients(self, group: Group) -> Vector:
        """The coefficients of the generators. An entry above the diagonal stands for its mirror image too."""
        h = self.matrix
        upper = Matrix.by_entry(h.size, lambda i, j: (1 if i == j else 2 * (i < j)) * h[i, j])
        return upper.times(IMAGINARY_UNIT).algebra_part(group)

    def carried(self, line: Matrix) -> "Hermitian":
        """line · self · line†, for a unitary line."""
        # As corner·1 + L + L†, with a triangular L whose last column vanishes, it takes a quarter fewer products.
        h, last = self.matrix, line.size - 1
        corner = h[last, last]
        lower = Matrix.by_entry(
            h.size, lambda i, j: h[i, j] if i > j else 0.5 * (h[i, i] - corner) if i == j < last else Complex(0)
        )
        half = line @ lower @ line.dagger
        return Hermitian.of((half + half.dagger).shifted(corner))


class EntryParts(Vector):
    """A matrix a + ib, as the reals of the Hermitian a and then those of b."""

    def __init__(self, *reals: Number) -> None:
        super().__init__(*reals)
        self.a, self.b = Hermitian(*reals[: len(reals) // 2]), Hermitian(*reals[len(reals) // 2 :])

    @staticmethod
    def from_matrix(m: Matrix) -> "EntryParts":
        def hermitian_part(m: Matrix) -> Hermitian:
            return Hermitian.of(
                Matrix.by_entry(m.size, lambda i, j: m[i, i] if i == j else 0.5 * (m[i, j] + m[j, i].conjugate))
            )

        return EntryParts(*hermitian_part(m), *hermitian_part(m.times(-IMAGINARY_UNIT)))

    def like(self, a: Hermitian, b: Hermitian) -> "EntryParts":
        return EntryParts(*a, *b)

    @property
    def unit(self) -> "EntryParts":
        return EntryParts.from_matrix(self.matrix.unit)

    @property
    def matrix(self) -> Matrix:
        return self.a.matrix.plus_multiple(IMAGINARY_UNIT, self.b.matrix)

    def algebra_part(self, group: Group) -> Vector:
        return self.b.coefficients(group)

    def carried(self, line: Matrix) -> "EntryParts":
        return self.like(self.a.carried(line), self.b.carried(line))

    def plus_layer_product(self, local: Self, x: Self, y: Self) -> "EntryParts":
        """Adds a·X + ib·Y, for the `local` a + ib."""
        product = (local.a.matrix @ x.matrix).plus_multiple(IMAGINARY_UNIT, local.b.matrix @ y.matrix)
        return self + type(self)(*EntryParts.from_matrix(product))
