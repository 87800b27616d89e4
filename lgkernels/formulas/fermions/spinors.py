"""Spinors, the hops of the Dirac operator, and the general stencil."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from lgkernels.formulas.fermions.links import link_from
from lgkernels.formulas.numbers.complexes import Complex, inner
from lgkernels.formulas.numbers.matrices import Entries, Matrix
from lgkernels.spin import projector, spins_in
from lgkernels.tracing.records import formula


class Spinor(Entries):
    """A colour vector for each spin, one after the other."""

    @classmethod
    def from_spins(cls, vectors: Iterable[Entries]) -> Self:
        return cls(*(x for vector in vectors for x in vector))

    def spins(self, count: int) -> list[Entries]:
        length = len(self) // count
        return [Entries(*self.reals[k : k + length]) for k in range(0, len(self), length)]

    def carried(self, line: Matrix) -> Self:
        return self.from_spins(map(line.applied_to, self.spins(len(self.entries) // line.size)))

    def plus_mixed(self, rows: list[Entries], other: "Spinor") -> Self:
        """self + Γ · other, for the rows of a matrix Γ on the spins."""
        totals = self.spins(len(rows))
        for j, vector in enumerate(other.spins(len(rows[0].entries))):
            totals = [total.plus_multiple(row.entries[j], vector) for total, row in zip(totals, rows, strict=True)]
        return self.from_spins(totals)


def _constant(rows: np.ndarray) -> list[Entries]:
    return [Entries.of(*map(Complex.of, row)) for row in rows.tolist()]


def _factors(dims: int, hop: int, is_adjoint: bool) -> tuple[list[Entries], list[Entries]]:
    """The projector 1 ∓ γ as a product of two matrices. It has half the rank, so only half the spins pass a link."""
    whole = projector(dims, hop, is_adjoint)
    kept = np.flatnonzero(whole.diagonal())[: spins_in(dims) // 2]
    return _constant(whole[:, kept] / whole.diagonal()[kept]), _constant(whole[kept])


@formula
def projected(psi: Spinor, dims: int, hop: int, is_adjoint: bool) -> Spinor:
    """The half spinor that determines (1 ∓ γ)ψ."""
    return Spinor(*[0] * (len(psi) // 2)).plus_mixed(_factors(dims, hop, is_adjoint)[1], psi)


@formula
def across_link(half: Spinor, packed: Entries, hop: int) -> Spinor:
    link = link_from(packed)
    return half.carried(link if hop & 1 else link.dagger)


@formula
def plus_reconstructed(total: Spinor, half: Spinor, dims: int, hop: int, is_adjoint: bool) -> Spinor:
    return total.plus_mixed(_factors(dims, hop, is_adjoint)[0], half)


@formula
def carried_spinor(line: Matrix, psi: Spinor) -> Spinor:
    return psi.carried(line)


@formula
def plus_spin_product(total: Spinor, gamma: Matrix, psi: Spinor) -> Spinor:
    return total.plus_mixed(gamma.rows, psi)


@formula
def plus_spin_outer(total: Matrix, left: Spinor, right: Spinor) -> Matrix:
    """total + left · right†, summed over the colours."""
    lefts, rights = left.spins(total.size), right.spins(total.size)
    columns = [Entries.of(*colour).conjugate for colour in zip(*(each.entries for each in rights), strict=True)]
    return Matrix.from_rows(*(row.plus_combination(each, columns) for row, each in zip(total.rows, lefts, strict=True)))


@formula
def plus_colour_outer(total: Matrix, left: Spinor, right: Spinor) -> Matrix:
    """total + left · right†, summed over the spins."""
    size = total.size
    return total + Matrix.by_entry(size, lambda i, j: inner(left.entries[i::size], right.conjugate.entries[j::size]))
