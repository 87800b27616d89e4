"""The steps of the solvers of M x = b. Those on spinors return new spinors, and last the terms of any sums.

The Dirac operator is A - K, with the hopping term K. A step gets K of some field as `hopped`, so A·v - hopped is M v:
for M = A - K that field is v, and for the Schur complement on the even sites it is A⁻¹K v.
"""

from typing import Any, NamedTuple

from lgkernels.formulas.fermions.diagonal import Diagonal
from lgkernels.formulas.fermions.spinors import Spinor
from lgkernels.formulas.numbers.complexes import Complex, reciprocal
from lgkernels.tracing.reals import Real, real, where
from lgkernels.tracing.records import formula
from lgkernels.tracing.vectors import Vector

# The squared residual makes progress if it falls below this share of its record.
_PROGRESS = 0.5


class Scalars(NamedTuple):
    """The numbers that one system's steps hand on."""

    going: Any  # 1 until the system has reached its goal or given up. No step runs on a system with 0.
    scale: Any  # a power of two, which brings the system's source near 1, or its solution back
    goal: Any  # for the squared residual
    patience: Any  # the iterations that may pass without progress, beyond as many as came before them
    residual: Any  # squared
    record: Any
    waited: Any
    iterations: Any
    alpha_re: Any
    alpha_im: Any
    beta_re: Any
    beta_im: Any
    omega_re: Any
    omega_im: Any
    rho_re: Any
    rho_im: Any

    @staticmethod
    def fits(length: int) -> bool:
        return True

    @property
    def alpha(self) -> Complex:
        return Complex(self.alpha_re, self.alpha_im)

    @property
    def beta(self) -> Complex:
        return Complex(self.beta_re, self.beta_im)

    @property
    def omega(self) -> Complex:
        return Complex(self.omega_re, self.omega_im)

    @property
    def rho(self) -> Complex:
        return Complex(self.rho_re, self.rho_im)

    def updated(self, **numbers: Complex) -> "Scalars":
        parts = {f"{name}_{part}": getattr(z, part) for name, z in numbers.items() for part in ("re", "im")}
        return self._replace(**parts)


def _norm(v: Spinor) -> Real:
    """|v|², as two sums that need not wait for each other."""
    return sum((half.dot(half) for half in v.spins(2)), real(0))


# The operator, and the way into and out of a solver.


@formula
def unchanged(v: Spinor) -> tuple[Spinor]:
    return (v,)


@formula
def applied(a: Diagonal, v: Spinor, hopped: Spinor) -> tuple[Spinor]:
    return (a(v) - hopped,)


@formula
def first_residual(b: Spinor, s: Scalars) -> tuple[Spinor, Vector]:
    r = s.scale * b
    return r, Vector(_norm(r))


@formula
def true_residual(a: Diagonal, x: Spinor, b: Spinor, hopped: Spinor, s: Scalars) -> tuple[Spinor, Vector]:
    r = s.scale * b - (a(x) - hopped)
    return r, Vector(_norm(r))


@formula
def note_residual(s: Scalars, squared: Real) -> Scalars:
    return s._replace(residual=squared)


@formula
def scaled_source(r: Spinor, s: Scalars) -> tuple[Spinor]:
    return (s.scale * r,)


@formula
def corrected(x: Spinor, correction: Spinor, s: Scalars) -> tuple[Spinor]:
    return (x + s.scale * correction,)


@formula
def eliminated(inverse: Diagonal, v: Spinor) -> tuple[Spinor]:
    """What `v` on the odd sites contributes to the even ones, before its hop."""
    return (inverse(v),)


@formula
def plus_hopped(b: Spinor, hopped: Spinor) -> tuple[Spinor]:
    return (b + hopped,)


@formula
def odd_solution(inverse: Diagonal, b: Spinor, hopped: Spinor) -> tuple[Spinor]:
    return (inverse(b + hopped),)


@formula
def begin(r: Spinor, shadow: Spinor) -> tuple[Spinor, Spinor, Vector]:
    """x and p."""
    return 0 * r, r, Vector(_norm(r), *shadow.overlap(r))


@formula
def note_beginning(s: Scalars, sums: Vector) -> Scalars:
    squared, *rho = sums
    s = s._replace(residual=squared, record=squared, waited=0, going=where(squared > s.goal, 1, 0))
    return s.updated(beta=Complex(0), rho=Complex(*rho))


@formula
def note_iteration(s: Scalars, squared: Real) -> Scalars:
    """End a system that has converged, has stalled, or has met NaN."""
    gains = squared < _PROGRESS * s.record
    record, waited = where(gains, squared, s.record), where(gains, 0, s.waited + 1)
    going = where((squared > s.goal) & (waited < s.patience + s.iterations - waited), 1, 0)
    return s._replace(going=going, residual=squared, record=record, waited=waited, iterations=s.iterations + 1)


# Conjugate gradients on M M†, in Craig's form. All of its linear algebra fits into the passes of the operator.


@formula
def cg_direction(a: Diagonal, r: Spinor, p: Spinor, hopped: Spinor, s: Scalars) -> tuple[Spinor, Vector]:
    """p ← M†r + βp"""
    p = a(r) - hopped + s.beta_re * p
    return p, Vector(_norm(p))


@formula
def cg_alpha(s: Scalars, squared_direction: Real) -> Scalars:
    return s._replace(alpha_re=s.residual / squared_direction)


@formula
def cg_step(a: Diagonal, p: Spinor, x: Spinor, r: Spinor, hopped: Spinor, s: Scalars) -> tuple[Spinor, Spinor, Vector]:
    """x ← x + αp, and r ← r - αMp"""
    r = r - s.alpha_re * (a(p) - hopped)
    return x + s.alpha_re * p, r, Vector(_norm(r))


@formula
def cg_beta(s: Scalars, squared: Real) -> Scalars:
    return note_iteration(s._replace(beta_re=squared / s.residual), squared)


# van der Vorst's BiCGStab.


@formula
def bicg_image(a: Diagonal, p: Spinor, shadow: Spinor, hopped: Spinor) -> tuple[Spinor, Vector]:
    """v = Mp"""
    v = a(p) - hopped
    return v, shadow.overlap(v)


@formula
def bicg_alpha(s: Scalars, overlap: Vector) -> Scalars:
    return s.updated(alpha=s.rho * reciprocal(Complex(*overlap)))


@formula
def bicg_half_step(r: Spinor, v: Spinor, s: Scalars) -> tuple[Spinor]:
    return (r.plus_multiple(-s.alpha, v),)


@formula
def bicg_smoother(a: Diagonal, r: Spinor, shadow: Spinor, hopped: Spinor) -> tuple[Spinor, Vector]:
    """u = Mr"""
    u = a(r) - hopped
    return u, Vector(_norm(u), *u.overlap(r), *shadow.overlap(u), *shadow.overlap(r))


@formula
def bicg_omega(s: Scalars, sums: Vector) -> Scalars:
    """ω minimises the next residual, whose overlap ρ with the shadow follows from the same sums."""
    u_r, shadow_u, shadow_r = Spinor(*sums.reals[1:]).entries
    omega = u_r * reciprocal(Complex(sums.reals[0]))
    rho = shadow_r - omega * shadow_u
    return s.updated(omega=omega, rho=rho, beta=rho * s.alpha * reciprocal(s.rho * omega))


@formula
def bicg_step(x: Spinor, r: Spinor, p: Spinor, v: Spinor, u: Spinor, s: Scalars) -> tuple[Any, ...]:
    x = x.plus_multiple(s.alpha, p).plus_multiple(s.omega, r)
    r = r.plus_multiple(-s.omega, u)
    return x, r, r.plus_multiple(s.beta, p.plus_multiple(-s.omega, v)), Vector(_norm(r))
