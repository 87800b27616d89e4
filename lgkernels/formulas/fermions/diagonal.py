"""The part A = 1/2κ - (c_sw/2) Σ γ_μ γ_ν F_μν of the Dirac operator, which stays on its site."""

import math
from typing import Self

from lgkernels.formulas.fermions.spinors import Spinor
from lgkernels.formulas.numbers.complexes import Complex, inner
from lgkernels.formulas.numbers.elementary import log
from lgkernels.formulas.numbers.hermitian import Hermitian
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.geometry.paths import planes
from lgkernels.spin import clover_spin, spins_in
from lgkernels.tracing.reals import Real, real
from lgkernels.tracing.records import formula
from lgkernels.tracing.vectors import Vector


def block_count(dims: int) -> int:
    """In even dimensions, A does not mix the two chiralities."""
    return 1 if dims % 2 else 2


def clover_length(dims: int, size: int) -> int:
    """How many reals A has with the clover term, for N×N links."""
    return (spins_in(dims) * size) ** 2 // block_count(dims)


class Diagonal(Vector):
    """A, or its inverse: one number without the clover term, and else the reals of its Hermitian blocks."""

    @classmethod
    def from_blocks(cls, blocks: list[Matrix]) -> Self:
        return cls(*(x for block in blocks for x in Hermitian.of(block)))

    def blocks(self, count: int) -> list[Matrix]:
        length = len(self) // count
        return [Hermitian(*self.reals[k : k + length]).matrix for k in range(0, len(self), length)]

    def __call__(self, psi: Spinor) -> Spinor:
        if len(self) == 1:
            return self.reals[0] * psi
        count = len(psi.entries) ** 2 // len(self)
        return Spinor.from_spins(map(Matrix.applied_to, self.blocks(count), psi.spins(count)))


@formula
def with_clover(strengths: Vector, diagonal: Real, csw: Real, dims: int) -> tuple[Diagonal]:
    """A, from 1/2κ and each plane's F."""
    length = len(strengths) // len(planes(dims))
    fields = [Matrix(*strengths.reals[k : k + length]) for k in range(0, len(strengths), length)]
    spins, colours = [clover_spin(dims, mu, nu).tolist() for mu, nu in planes(dims)], fields[0].size
    size = math.isqrt(clover_length(dims, colours) // block_count(dims))

    def entry(row: int, column: int) -> Complex:
        (s, a), (t, b) = divmod(row, colours), divmod(column, colours)
        return csw * inner((Complex.of(each[s][t]) for each in spins), (f[a, b] for f in fields))

    def block(first: int) -> Matrix:
        return Matrix.by_entry(size, lambda i, j: entry(first + i, first + j)).shifted(Complex(diagonal))

    return (Diagonal.from_blocks([block(k * size) for k in range(block_count(dims))]),)


def _swept(m: Matrix, k: int) -> Matrix:
    """A step of Gauss and Jordan's method that keeps the matrix Hermitian. All steps give minus its inverse."""
    per_pivot = 1 / m[k, k].re
    column = [per_pivot * m[i, k] for i in range(m.size)]

    def entry(i: int, j: int) -> Complex:
        if k in (i, j):
            return Complex(-per_pivot) if i == j else column[i] if j == k else column[j].conjugate
        return m[i, j].plus_product(-column[i], m[k, j])

    return Hermitian.of(Matrix.by_entry(m.size, entry)).matrix


def _all_swept(a: Diagonal, dims: int) -> tuple[list[Matrix], list[Real]]:
    """Minus the inverse of each block, and the pivots on the way."""
    blocks, pivots = a.blocks(block_count(dims)), []
    for k in range(blocks[0].size):
        pivots += [block[k, k].re for block in blocks]
        blocks = [_swept(block, k) for block in blocks]
    return blocks, pivots


@formula
def inverted(a: Diagonal, dims: int) -> tuple[Diagonal]:
    """A⁻¹, without pivoting. A solver that this misleads goes on without it."""
    return (-Diagonal.from_blocks(_all_swept(a, dims)[0]),)


@formula
def log_determinant(a: Diagonal, dims: int) -> tuple[Vector]:
    """log |det A|²"""
    determinant = math.prod(_all_swept(a, dims)[1], start=real(1))
    return (Vector(log(determinant * determinant)),)


@formula
def shifted_diagonal(a: Diagonal, shift: Real, dims: int) -> tuple[Diagonal]:
    if len(a) == 1:
        return (Diagonal(a.reals[0] + shift),)
    return (Diagonal.from_blocks([block.shifted(Complex(shift)) for block in a.blocks(block_count(dims))]),)
