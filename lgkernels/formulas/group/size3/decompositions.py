"""Schur's form and the singular values, by plane rotations. Both are right to a few ulp of the norm."""

from functools import reduce
from itertools import combinations
from operator import or_

from lgkernels.formulas.numbers.complexes import Complex, reciprocal, root
from lgkernels.formulas.numbers.elementary import binary_scale, epsilon, inverse_sqrt, tiny
from lgkernels.formulas.numbers.matrices import Entries, Matrix
from lgkernels.tracing.reals import Real, real, sqrt, where
from lgkernels.tracing.repetition import repeat
from lgkernels.tracing.vectors import pick

PAIRS = list(combinations(range(3), 2))


def upper(m: Matrix, below: int = 0) -> Matrix:
    """The upper triangle, and so many diagonals below it."""
    return Matrix.by_entry(3, lambda i, j: m[i, j] if i <= j + below else Complex(0))


def _rotation(i: int, j: int, x: Complex, y: Complex) -> Matrix:
    """The element of SU(3) that turns (x, y), in the places i and j, into (length, 0)."""
    v = Entries.of(x, y)
    square = v.dot(v)
    x, y = pick(square < tiny(), Entries(1, 0, 0, 0), inverse_sqrt(square) * v).entries
    block = {(i, i): x.conjugate, (i, j): y.conjugate, (j, i): -y, (j, j): x}
    return Matrix.by_entry(3, lambda *place: block.get(place, Complex(place[0] == place[1])))


def _without_noise(h: Matrix) -> Matrix:
    return Matrix.by_entry(
        3, lambda i, j: pick(h[i, j].size < epsilon() / 2, Complex(0), h[i, j]) if i > j else h[i, j]
    )


def _wilkinson_shift(h: Matrix) -> Complex:
    """An eigenvalue of the last 2×2 block that is not triangular: the one nearer to its corner."""
    first, last = (Entries.of(h[k, k], h[k, k + 1], h[k + 1, k], h[k + 1, k + 1]) for k in range(2))
    a, b, c, d = pick(h[2, 1].size > 0, last, first).entries
    half, coupling = 0.5 * (a - d), b * c
    delta = root(coupling.plus_product(half, half))
    return d - coupling * reciprocal(half + where(delta.dot(half) < 0, -1, 1) * delta)


def _qr_step(h: Matrix, q: Matrix, turn: Real) -> tuple[Matrix, Matrix, Real]:
    # Wilkinson's shift stalls at a cyclic permutation. Now and then, any other one breaks the symmetry.
    shift = _wilkinson_shift(h) + where(turn.equals(0), h[2, 1].size, 0) * Complex(0.6, 0.35)
    r = upper(h, 1).shifted(-shift)
    first = _rotation(0, 1, r[0, 0], r[1, 0])
    r = first @ r
    second = _rotation(1, 2, r[1, 1], r[2, 1])
    h = (upper(second @ r) @ first.dagger @ second.dagger).shifted(shift)
    return _without_noise(h), q @ first.dagger @ second.dagger, where(turn < 9, turn + 1, 0)


def schur(m: Matrix) -> tuple[Matrix, Matrix]:
    """A unitary Q and a triangular T with m = Q T Q†, for entries of about unit size."""
    mean = m.mean_eigenvalue
    # Near a multiple of the unit matrix, the rest keeps its own digits. Elsewhere a small eigenvalue would lose some.
    mean = where(4 * m.shifted(-mean).largest < mean.size, 1, 0) * mean
    scale, shrink = binary_scale((x := m.shifted(-mean)).largest)
    x = shrink * x
    g = _rotation(1, 2, x[1, 0], x[2, 0])
    t, q, _ = repeat(
        _qr_step,
        _without_noise(upper(g @ x @ g.dagger, 1)),
        g.dagger,
        real(0),
        as_long_as=lambda h, *_: h[1, 0].size + h[2, 1].size > 0,
        most=100,
    )
    return q.renormalized(is_special=True), (scale * upper(t)).shifted(mean)


def _gram(a: Matrix, i: int, j: int) -> tuple[Real, Real, Complex]:
    left, right = a.columns[i], a.columns[j]
    return left.dot(left), right.dot(right), left.overlap(right)


def _jacobi_sweep(a: Matrix, w: Matrix) -> tuple[Matrix, Matrix]:
    """Make each pair of columns orthogonal, with the longer one first."""
    for i, j in PAIRS:
        first, second, overlap = _gram(a, i, j)
        half = 0.5 * (first - second)
        major = Complex(abs(half) + sqrt(half * half + overlap.norm_squared))
        turn = _rotation(i, j, pick(half < 0, overlap, major), pick(half < 0, major, overlap.conjugate)).dagger
        a, w = a @ turn, w @ turn
    return a, w


def _is_unsettled(a: Matrix, _: Matrix) -> Real:
    return reduce(
        or_,
        (
            (overlap.norm_squared > 4 * epsilon() ** 2 * first * second) | (second > (1 + 16 * epsilon()) * first)
            for first, second, overlap in (_gram(a, i, j) for i, j in PAIRS)
        ),
    )


def singular_values(m: Matrix) -> tuple[Matrix, list[Complex], Matrix]:
    """V and W in SU(3) with m = V diag(σ) W†, for entries of about unit size. σ falls, and its last has the phase."""
    a, w = repeat(_jacobi_sweep, m, m.unit, as_long_as=_is_unsettled, most=10)
    v = m.unit
    # Unlike normalizing the columns, this gives a unitary V whatever the rank.
    for i, j in PAIRS:
        g = _rotation(i, j, a[i, i], a[j, i])
        a, v = g @ a, v @ g.dagger
    return v, a.diagonal, w.renormalized(is_special=True)
