"""Complex N×N matrices, by their entries, and the vectors that they act on."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import Self

from lgkernels.formulas.numbers.complexes import Complex, inner
from lgkernels.formulas.numbers.elementary import maximum
from lgkernels.groups import BY_DIMENSION, Group
from lgkernels.tracing.reals import Real
from lgkernels.tracing.vectors import Vector, toward_unit_length


class Entries(Vector):
    """A tuple of complex numbers. As plain `Entries`, it is a row or a column."""

    @classmethod
    def of(cls, *entries: Complex) -> Self:
        return cls(*(part for entry in entries for part in entry))

    @cached_property
    def entries(self) -> list[Complex]:
        return [Complex(*self.reals[k : k + 2]) for k in range(0, len(self), 2)]

    @property
    def conjugate(self) -> Self:
        return self.of(*(entry.conjugate for entry in self.entries))

    @property
    def largest(self) -> Real:
        """The largest entry's size, within √2 of its modulus."""
        return reduce(maximum, (entry.size for entry in self.entries))

    def times(self, factor: Complex) -> Self:
        return self.of(*(factor * entry for entry in self.entries))

    def plus_multiple(self, factor: Complex, other: Self) -> Self:
        return self.of(*(z.plus_product(factor, w) for z, w in zip(self.entries, other.entries, strict=True)))

    def plus_combination(self, factors: "Entries", vectors: Iterable[Self]) -> Self:
        """self + Σ factor · vector"""
        total = self
        for factor, vector in zip(factors.entries, vectors, strict=True):
            total = total.plus_multiple(factor, vector)
        return total

    def overlap(self, other: Self) -> Complex:
        """self† · other"""
        return inner(self.conjugate.entries, other.entries)


class Matrix(Entries):
    """A square matrix, with its entries row after row as in a tensor."""

    @staticmethod
    def by_entry(size: int, entry: Callable[[int, int], Complex]) -> "Matrix":
        return Matrix.of(*(entry(i, j) for i in range(size) for j in range(size)))

    @staticmethod
    def from_rows(*rows: Entries) -> "Matrix":
        return Matrix(*(x for row in rows for x in row))

    @staticmethod
    def from_diagonal(entries: Iterable[Complex]) -> "Matrix":
        diagonal = list(entries)
        return Matrix.by_entry(len(diagonal), lambda i, j: diagonal[i] if i == j else Complex(0))

    @staticmethod
    def from_algebra(x: Vector) -> "Matrix":
        """x·T"""
        group = BY_DIMENSION[len(x)]
        return Matrix.by_entry(
            group.size, lambda i, j: inner((Complex.of(T.get((i, j), 0)) for T in group.generators), map(Complex, x))
        )

    def __getitem__(self, place: tuple[int, int]) -> Complex:
        return self.entries[place[0] * self.size + place[1]]

    @property
    def size(self) -> int:
        return math.isqrt(len(self) // 2)

    @property
    def rows(self) -> list[Entries]:
        return [Entries.of(*self.entries[i * self.size : (i + 1) * self.size]) for i in range(self.size)]

    @property
    def columns(self) -> list[Entries]:
        return [Entries.of(*self.entries[j :: self.size]) for j in range(self.size)]

    @property
    def diagonal(self) -> list[Complex]:
        return self.entries[:: self.size + 1]

    @property
    def unit(self) -> "Matrix":
        return Matrix.from_diagonal([Complex(1)] * self.size)

    @property
    def dagger(self) -> "Matrix":
        return Matrix.from_rows(*self.columns).conjugate

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return Matrix.of(*(inner(row.entries, column.entries) for row in self.rows for column in other.columns))

    def applied_to(self, column: Entries) -> Entries:
        return Entries.of(*(inner(row.entries, column.entries) for row in self.rows))

    def shifted(self, by: Complex) -> "Matrix":
        return self.plus_multiple(by, self.unit)

    @property
    def mean_eigenvalue(self) -> Complex:
        """Tr / N"""
        return 1 / self.size * sum(self.diagonal, Complex(0))

    @property
    def mean_trace(self) -> Real:
        """Re Tr / N"""
        return self.mean_eigenvalue.re

    @property
    def determinant(self) -> Complex:
        top, *lower = self.rows
        return inner(top.entries, _cofactors(lower).entries)

    def algebra_part(self, group: Group) -> Vector:
        """The coefficients of (M - M†)/2i, which are Im Tr(T M) / Tr T²."""
        return Vector(
            *(
                inner((Complex.of(t / group.norm) for t in T.values()), (self[j, i] for i, j in T)).im
                for T in group.generators
            )
        )

    def renormalized(self, is_special: bool) -> "Matrix":
        """The matrix back in its group, from which the rounding of an update has moved it."""
        rows = orthonormal(self.rows[: self.size - is_special], toward_unit_length)
        return completed(rows) if is_special else Matrix.from_rows(*rows)


def orthonormal(rows: list[Entries], normalized: Callable[[Entries], Entries]) -> list[Entries]:
    """Make the rows orthonormal, by the method of Gram and Schmidt."""
    done: list[Entries] = []
    for row in rows:
        done.append(normalized(reduce(lambda rest, each: rest.plus_multiple(-each.overlap(rest), each), done, row)))
    return done


def completed(rows: list[Entries]) -> Matrix:
    """The element of SU(N) that begins with these N - 1 orthonormal rows."""
    return Matrix.from_rows(*rows, (-1) ** len(rows) * _cofactors(rows).conjugate)


def _cofactors(rows: list[Entries]) -> Entries:
    """The cofactors of a first row that would stand above these N - 1."""
    if not rows:
        return Entries(1, 0)
    minors = [[z for row in rows for k, z in enumerate(row.entries) if k != j] for j in range(len(rows) + 1)]
    return Entries.of(*((-1) ** j * Matrix.of(*minor).determinant for j, minor in enumerate(minors)))
