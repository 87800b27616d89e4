"""Heatbath and overrelaxation of one link, whose weight is exp(β Re Tr(U C†) / N) for its staples C.

The link turns in one subgroup after the other, as Cabibbo and Marinari proposed: each SU(2), and then the phase of
U(N). Within one, the weight is exp(α cos θ), where θ is the angle from the turn that lowers the action most.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

from lgkernels import philox
from lgkernels.formulas.group.maps import pack, unpack
from lgkernels.formulas.numbers.complexes import Complex
from lgkernels.formulas.numbers.elementary import cos_sin_of_turns, inverse_sqrt, log_of_normal, maximum, tiny
from lgkernels.formulas.numbers.forms import Link
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.formulas.numbers.quaternions import PauliParts, Quaternion
from lgkernels.formulas.updates.dynamics import drawn
from lgkernels.groups import Group
from lgkernels.tracing.reals import Real, only_where, real, sqrt, where
from lgkernels.tracing.records import formula
from lgkernels.tracing.repetition import repeat
from lgkernels.tracing.vectors import V, Vector

# Every trial passes more than six times in ten.
_MOST_TRIALS = 100
_WEAK_STAPLES = 3.0

# From α and four uniform numbers to cos θ + i sin θ, and whether that is rejected.
Trial = Callable[[Real, Vector], tuple[Complex, Real]]


def _summable(line: Link) -> Any:
    return line.parts if isinstance(line, Quaternion) else line


@formula
def no_staples(like: Link) -> Vector:
    return 0 * _summable(like)


@formula
def add_staple(total: Vector, weight: Real, line: Link) -> Vector:
    return total + weight * _summable(line)


def plaquettes_of(link: Link, staples: Vector) -> Matrix:
    """The sum of the loops that begin with the link."""
    return unpack(link) @ (PauliParts(*staples).matrix if isinstance(link, Quaternion) else Matrix(*staples)).dagger


@formula
def heatbath(link: Link, staples: Vector, beta: Real, counter: Vector, group: Group) -> Link:
    """Draw the link anew, given its staples. `counter` is its Philox counter, as for `drawn`."""
    axes = [u for k in range(2) for u in drawn(counter, philox.HEATBATH + k * philox.NEXT_DRAW)]

    def in_su2(subgroup: int, best: Quaternion, strength: Real) -> Quaternion:
        cos, sin = _angle(_su2_trial, beta * strength, counter, subgroup)
        height, around = 1 - 2 * axes[2 * subgroup], Complex(*cos_sin_of_turns(axes[2 * subgroup + 1]))
        return Quaternion(cos, *(sin * Vector(*(_sine(1 - height) * around), height))) @ best

    def in_phase(subgroup: int, best: Complex, strength: Real) -> Complex:
        return _angle(_phase_trial, beta * strength, counter, subgroup) * best

    return _turned(link, staples, group, in_su2, in_phase)


@formula
def overrelaxation(link: Link, staples: Vector, group: Group) -> Link:
    """Reflect the link: twice the best turn leads to the other side of the minimum, and keeps the action."""
    return _turned(link, staples, group, lambda _, best, __: best @ best, lambda _, best, __: best * best)


def _turned(link: Any, staples: Vector, group: Group, in_su2: Callable[..., Any], in_phase: Callable[..., Any]) -> Any:
    """Turn the link in each subgroup. A function chooses the turn from the subgroup's number, the best turn and α/β."""
    is_short, pairs = isinstance(link, Quaternion), list(combinations(range(group.size), 2))
    u, loops = unpack(link), plaquettes_of(link, staples)
    for subgroup, pair in enumerate(pairs):
        block = PauliParts.from_matrix(Matrix.of(*(loops[i, j] for i in pair for j in pair)))
        direction, length = _polar(Quaternion(block.a.s, *block.b.v))
        turn = _embedded(unpack(in_su2(subgroup, direction.dagger, 2 / group.size * length)), pair, u.unit)
        u, loops = turn @ u, turn @ loops
    if not group.is_special:
        phase, length = _polar(loops.mean_eigenvalue)
        u = u.times(in_phase(len(pairs), phase.conjugate, length))
    return pack(u, group) if is_short else u.renormalized(group.is_special)


def _embedded(block: Matrix, pair: tuple[int, int], unit: Matrix) -> Matrix:
    return Matrix.by_entry(
        unit.size, lambda i, j: block[pair.index(i), pair.index(j)] if i in pair and j in pair else unit[i, j]
    )


def _polar(v: V) -> tuple[V, Real]:
    """The direction and the length of `v`. If it vanishes, any direction serves."""
    first, *rest = v
    v = type(v)(where(v.dot(v) < tiny(), 1e-18, first), *rest)
    per_length = inverse_sqrt(square := v.dot(v))
    return per_length * v, per_length * square


def _angle(trial: Trial, alpha: Real, counter: Vector, subgroup: int) -> Complex:
    def again(_: Complex, __: Real, purpose: Real) -> tuple[Complex, Real, Real]:
        return *trial(alpha, drawn(counter, purpose)), purpose + philox.NEXT_TRIAL

    # An integer in the shape of the lanes.
    first = (counter.reals[1] & 0) + philox.first_trial(subgroup)
    start = Complex(1), real(0) <= alpha, first
    return repeat(again, *start, as_long_as=lambda _, is_rejected, __: is_rejected, most=_MOST_TRIALS)[0]


def _sine(versine: Real) -> Real:
    """sin θ from 1 - cos θ, which keeps the digits of a small angle."""
    return sqrt(maximum(versine * (2 - versine), 0))


def _phase_trial(alpha: Real, u: Vector) -> tuple[Complex, Real]:
    cos, sin = cos_sin_of_turns(0.5 * u.reals[0])
    versine, is_rejected = _squeezed(alpha, sin * sin, cos * cos, u.reals[3], 1)
    return Complex(1 - versine, where(cos < 0, -1, 1) * _sine(versine)), is_rejected


def _su2_trial(alpha: Real, u: Vector) -> tuple[Complex, Real]:
    """One trial of Kennedy and Pendleton's method, or of Wood's where weak staples would make that fail mostly."""
    (a, b, c, d), is_weak = u, alpha < _WEAK_STAPLES
    cos = cos_sin_of_turns(b)[0]
    strong = -(log_of_normal(a) + cos * cos * log_of_normal(c)) / alpha
    with only_where(is_weak):
        haar = 0.5 * sqrt(a) * cos
        weak, fails = _squeezed(alpha, 0.5 + haar, 0.5 - haar, d, 3)
    versine = where(is_weak, weak, strong)
    return Complex(1 - versine, _sine(versine)), where(is_weak, fails, d * d > 1 - 0.5 * strong)


def _squeezed(alpha: Real, z: Real, rest: Real, u: Real, sphere: int) -> tuple[Real, Real]:
    """Wood's trial for any α: 1 - cos θ, from the z = sin²(θ/2) = 1 - rest of a uniform point on the `sphere`."""
    b = sphere / (2 * alpha + sqrt(4 * alpha * alpha + sphere**2))
    per_norm, per_peak = 1 / (rest + b * z), 1 / (1 + b)
    versine = 2 * b * z * per_norm
    log_ratio = alpha * (2 * b * per_peak - versine) + sphere * log_of_normal(0.5 * (1 + b) * per_norm)
    return versine, log_ratio < log_of_normal(u)
