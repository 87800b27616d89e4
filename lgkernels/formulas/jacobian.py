"""The Jacobian of one link's stout step, with respect to the Haar measure.

Let Ω = ρ C U†, X = TA(Ω) and a = ad X, and let S be the anticommutator with half of Ω's Hermitian part. Then

    det J = det φ · det(K - S),    φ = (1 - e⁻ᵃ)/a,    K = (a/2) coth(a/2).

K - S is symmetric, and positive while the step can be inverted. K and det φ are series in -a², whose eigenvalues are
the squared gaps between those of X. They stay below 4, and the series converge up to 4π².
"""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cache

import numpy as np

from lgkernels.formulas.elementary import log
from lgkernels.formulas.matrices import Matrix
from lgkernels.formulas.reals import Number, Real, by_precision, real, with_slopes
from lgkernels.formulas.vectors import Vector
from lgkernels.groups import Group

Rows = list[list[Real]]


@cache
def _bernoulli(n: int) -> Fraction:
    return -sum((math.comb(n + 1, k) * _bernoulli(k) for k in range(n)), Fraction()) / (n + 1) if n else Fraction(1)


# From the first power of θ² on: (θ/2) cot(θ/2), and log sinc(θ/2).
_COTANGENT = [-abs(float(_bernoulli(2 * k))) / math.factorial(2 * k) for k in range(1, 18)]
_LOG_SINC = [coefficient / (2 * k) for k, coefficient in enumerate(_COTANGENT, 1)]


class Jacobian:
    def __init__(self, loops: Matrix, group: Group) -> None:
        x, (commutators, anticommutators) = loops.algebra_part(group), _structure(group)
        count, gaps = group.dimension, math.comb(group.size, 2)
        self._a = [[_sum(commutators[i, j].tolist(), x) for j in range(count)] for i in range(count)]
        powers = [_commuting_product(self._a, self._a)][:gaps]
        while len(powers) < gaps:
            powers.append(_commuting_product(powers[-1], powers[0]))
        # Each gap is an eigenvalue twice.
        traces = [_sum([1] * count, (power[i][i] for i in range(count))) for power in powers]
        relation = _relation([0.5 * trace for trace in traces])
        self._log_det_phi, k = _sum(_reduced(_LOG_SINC, relation), traces), _reduced(_COTANGENT, relation)
        self._k = _symmetric(count, lambda i, j: _sum(k, (power[i][j] for power in powers), i == j))
        self._factors, self._pivots = _factorized(
            _symmetric(count, lambda i, j: _sum((-anticommutators[i, j]).tolist(), loops, self._k[i][j]))
        )

    @property
    def log_det(self) -> Real:
        det = math.prod(self._pivots, start=real(1))
        return with_slopes(log(det), (det, 1 / det)) + self._log_det_phi

    def through_fixed_point(self, grad: Vector) -> Vector:
        """From the gradient of the solution of X = TA(W·exp X), to that of the right side at fixed X."""
        # 1 - ∂/∂X is (K - S)·φ, and the inverse of φ is K + a/2.
        x = [_sum(k, grad) - 0.5 * _sum(a, grad) for k, a in zip(self._k, self._a, strict=True)]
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


def _commuting_product(left: Rows, right: Rows) -> Rows:
    """left · rightᵀ, where that is symmetric."""
    return _symmetric(len(left), lambda i, j: _sum(left[i], right[j]))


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
        inverses.append(with_slopes(inverse := 1 / pivots[i], (pivots[i], -(inverse * inverse))))
    return factors, pivots
