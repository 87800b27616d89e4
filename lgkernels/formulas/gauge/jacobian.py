"""The Jacobian of one link's stout step, with respect to the Haar measure.

Let Ω = ρ C U†, X = TA(Ω) and a = ad X, and let S be the anticommutator with half of Ω's Hermitian part. Then

    det J = det φ · det(K - S),    φ = (1 - e⁻ᵃ)/a,    K = (a/2) coth(a/2).

K - S is symmetric, and positive while the step can be inverted. K and det φ are series in -a², whose eigenvalues are
the squared gaps between those of X. They stay below 4, and the series converge up to 4π².

By Cayley and Hamilton, K needs no power of a. Let Z have the squared gaps as its eigenvalues, and write K = 1 + z·q(z)
for a squared gap z. On traceless matrices, with M[f] the matrix whose eigenvalues i and j have the mean f at their gap,

    K(Y) = Y + {M[z·q], Y}/2 - 2 X Tr(M[q] X Y) - Z Tr(M[q] Y)/3,  symmetrized in the last two terms.

In X's eigenbasis the anticommutator is right off the diagonal, and those two terms cancel it on the diagonal.
"""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cache, reduce
from operator import add, mul

import numpy as np

from lgkernels.formulas.numbers.complexes import Complex
from lgkernels.formulas.numbers.elementary import log
from lgkernels.formulas.numbers.hermitian import Hermitian
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import Group
from lgkernels.tracing.reals import Number, Real, by_precision, real, with_slopes
from lgkernels.tracing.records import value_and_gradient
from lgkernels.tracing.vectors import Vector

Rows = list[list[Real]]


@cache
def _bernoulli(n: int) -> Fraction:
    return -sum((math.comb(n + 1, k) * _bernoulli(k) for k in range(n)), Fraction()) / (n + 1) if n else Fraction(1)


# From the first power of θ² on: (θ/2) cot(θ/2), and log sinc(θ/2).
_COTANGENT = [-abs(float(_bernoulli(2 * k))) / math.factorial(2 * k) for k in range(1, 18)]
_LOG_SINC = [coefficient / (2 * k) for k, coefficient in enumerate(_COTANGENT, 1)]


def log_det(loops: Matrix, group: Group) -> Real:
    """log det J. Its gradient is taken at once, so that no 8×8 matrix waits in registers for the backward pass."""
    (value,), slopes = value_and_gradient(lambda m: Vector(Jacobian(m, group).log_det), loops, Vector(1))
    return with_slopes(value, *zip(loops, slopes, strict=True))


class Jacobian:
    def __init__(self, loops: Matrix, group: Group) -> None:
        self._group, self._x = group, loops.algebra_part(group)
        traceless = Matrix.from_algebra(Vector(*(x if k < group.size**2 - 1 else 0 for k, x in enumerate(self._x))))
        gaps = _squared_gaps(traceless)
        powers = [gaps.unit, gaps, _product(gaps, gaps)][: gaps.size]
        traces = [gaps.dot(power) for power in powers]
        relation = _relation(traces)
        # Each squared gap is an eigenvalue of -a² twice.
        self._log_det_phi = 2 * _sum(_reduced(_LOG_SINC, relation), traces)
        self._k = _k_of(traceless, gaps, reduce(add, map(mul, _reduced(_COTANGENT, relation), powers)), group)
        s = _anticommutator(loops, group)
        self._k_minus_s = _symmetric(group.dimension, lambda i, j: self._k[i][j] - s[i][j])
        self._factors, self._pivots = _factorized(self._k_minus_s)

    @property
    def log_det(self) -> Real:
        # d log det m = Tr(m⁻¹ dm), in which an entry below the diagonal stands for its mirror image too.
        m, inverse = self._k_minus_s, _inverse(self._factors, self._pivots)
        slopes = ((row[j], (2 - (i == j)) * inverse[i][j]) for i, row in enumerate(m) for j in range(i + 1))
        return with_slopes(log(math.prod(self._pivots, start=real(1))), *slopes) + self._log_det_phi

    def through_fixed_point(self, grad: Vector) -> Vector:
        """From the gradient of the solution of X = TA(W·exp X), to that of the right side at fixed X."""
        # 1 - ∂/∂X is (K - S)·φ, and the inverse of φ is K + a/2.
        a = [[_sum(entry, self._x) for entry in row] for row in _structure(self._group)[0].tolist()]
        x = [_sum(of_k, grad) - 0.5 * _sum(of_a, grad) for of_k, of_a in zip(self._k, a, strict=True)]
        for i, row in enumerate(self._factors):
            x[i] -= _sum(row, x[:i])
        for i in reversed(range(len(x))):
            x[i] = x[i] / self._pivots[i] - _sum((row[i] for row in self._factors[i + 1 :]), x[i + 1 :])
        return Vector(*x)


@cache
def _structure(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of a as a sum over X's coefficients, and of S over Ω's reals."""
    places = range(group.size)
    t = np.array([[[each.get((i, j), 0) for j in places] for i in places] for each in group.generators], complex)
    pairs = t[:, None] @ t / group.norm
    commutators = np.einsum("ikl,ajlk->ija", t, pairs.swapaxes(0, 1) - pairs).imag
    anticommutators = ((pairs + pairs.swapaxes(0, 1)) / 2).reshape(len(t), len(t), -1).view(float)
    return commutators * (abs(commutators) > 1e-9), anticommutators * (abs(anticommutators) > 1e-9)


def _sum(left: Iterable[Number], right: Iterable[Number], start: Number = 0) -> Real:
    return Vector(*left).dot(Vector(*right), start)


def _symmetric(count: int, entry: Callable[[int, int], Real]) -> Rows:
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(count)]
    return [[lower[max(i, j)][min(i, j)] for j in range(count)] for i in range(count)]


def _anticommutator(m: Matrix, group: Group) -> Rows:
    """The anticommutator with half of the Hermitian part of `m`, as a matrix on the algebra."""
    return _symmetric(group.dimension, lambda i, j: _sum(_structure(group)[1][i, j].tolist(), m))


def _product(a: Matrix, b: Matrix) -> Matrix:
    """The product of two Hermitian matrices that commute."""
    return Hermitian.of(a @ b).matrix


def _squared_gaps(x: Matrix) -> Matrix:
    """Z, for a traceless X. Below N = 3 it is a single number."""
    norm = Complex(2 * x.dot(x))
    # If x₁ + x₂ + x₃ = 0, then (x₁ - x₂)² = 2 Tr X² - 3x₃².
    return (-3 * _product(x, x)).shifted(norm) if x.size == 3 else Matrix.of(norm)


def _k_of(x: Matrix, gaps: Matrix, q: Matrix, group: Group) -> Rows:
    """K by the formula above, from the traceless X, Z and q(Z)."""
    means = _with_pair_means(q, x.unit)
    pairs = [(-2 * x, _product(means, x)), *([(-1 / 3 * gaps, means)] if group.size == 3 else [])]
    vectors = [[Hermitian.of(m).coefficients(group).reals for m in (group.norm / 2 * a, b)] for a, b in pairs]
    off_diagonal = _anticommutator(_with_pair_means(_product(gaps, q), x.unit), group)

    def entry(i: int, j: int) -> Real:
        # The phase of U(N) commutes with everything.
        if i == group.size**2 - 1:
            return real(i == j)
        return sum((u[m] * v[n] for u, v in vectors for m, n in ((i, j), (j, i))), off_diagonal[i][j] + (i == j))

    return _symmetric(group.dimension, entry)


def _with_pair_means(of_gaps: Matrix, unit: Matrix) -> Matrix:
    """M[f], from f(Z)."""
    if of_gaps.size == 1:
        return of_gaps[0, 0].re * unit
    return (-2 * of_gaps).shifted(3 * of_gaps.mean_eigenvalue)


def _relation(power_sums: list[Real]) -> list[Real]:
    """The r with zᵐ = Σ r_k zᵏ for each of m numbers, from the sums of their powers by Newton's identities."""
    r: list[Real] = []
    for k, total in enumerate(power_sums):
        r.insert(0, 1 / (k + 1) * (total - _sum(r, power_sums[:k])))
    return r


def _reduced(coefficients: list[float], relation: list[Real]) -> list[Real]:
    """Horner's rule for Σ coefficient_k zᵏ, on the coefficients of the powers that `relation` leaves."""
    c = [real(0)] * len(relation)
    for coefficient in reversed(coefficients[: by_precision(8, 17)]):
        c = [lower + c[-1] * r for lower, r in zip([real(coefficient), *c], relation, strict=False)]
    return c


def _factorized(m: Rows) -> tuple[Rows, list[Real]]:
    """L·D·Lᵀ: the rows of L below its unit diagonal, and D."""
    factors: Rows = []
    pivots: list[Real] = []
    inverses: list[Real] = []
    for i, row in enumerate(m):
        scaled: list[Real] = []
        for j in range(i):
            scaled.append(row[j] - _sum(scaled, factors[j]))
        factors.append([x * inverse for x, inverse in zip(scaled, inverses, strict=True)])
        pivots.append(row[i] - _sum(scaled, factors[i]))
        inverses.append(1 / pivots[i])
    return factors, pivots


def _inverse(factors: Rows, pivots: list[Real]) -> Rows:
    """The inverse of L·D·Lᵀ. It grows from the last corner, by a row and a column for each column of L."""
    inverse: Rows = []
    for i in reversed(range(len(pivots))):
        column = [row[i] for row in factors[i + 1 :]]
        edge = [-_sum(column, row) for row in inverse]
        inverse = [
            [1 / pivots[i] - _sum(column, edge), *edge],
            *([x, *row] for x, row in zip(edge, inverse, strict=True)),
        ]
    return inverse
