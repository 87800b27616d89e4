"""One link's noise, Langevin step and leapfrog step, and its share of a Metropolis ratio."""

from lgkernels import philox
from lgkernels.formulas.group.maps import exponential, group_exp
from lgkernels.formulas.numbers.elementary import cos_sin_of_turns, log_of_normal
from lgkernels.formulas.numbers.forms import Link
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import BY_DIMENSION
from lgkernels.tracing.reals import Number, Real, real, sqrt, where, with_slopes
from lgkernels.tracing.records import derivative, formula
from lgkernels.tracing.second import second_derivative
from lgkernels.tracing.vectors import Vector


@formula
def uniforms(words: Vector) -> Vector:
    """Uniform numbers in (0, 1], from random whole numbers below 2³²."""
    return Vector(*((word + 0.5) * 2.0**-32 for word in words))


def drawn(counter: Vector, purpose: Number) -> Vector:
    """Four uniform numbers. `counter` is the seed, the place, the step and the chain, as integers of 64 bits."""
    seed, place, step, chain = counter
    words = philox.philox(seed, place, step, chain, real(purpose))
    return uniforms(Vector(*(Real("from_word", word) for word in words)))


@formula
def normals(u: Vector) -> Vector:
    """The Box-Muller transform of each pair of uniform numbers."""
    pairs = zip(u.reals[0::2], u.reals[1::2], strict=True)
    return Vector(*(x for a, b in pairs for x in sqrt(-2 * log_of_normal(a)) * Vector(*cos_sin_of_turns(b))))


@formula
def as_algebra(noise: Vector, like: Vector) -> Vector:
    """Cut the noise to the number of generators. A link draws its numbers in fours."""
    return Vector(*noise.reals[: len(like)])


def _langevin_exponent(drift: Vector, noise: Vector, step_size: Real) -> Vector:
    return step_size * drift + with_slopes(sqrt(2 * step_size)) * as_algebra(noise, drift)


def moved(link: Link, x: Vector) -> Link:
    return (exponential(x) @ link).renormalized(BY_DIMENSION[len(x)].is_special)


@formula
def langevin_step(link: Matrix, drift: Vector, noise: Vector, step_size: Real) -> Matrix:
    return group_exp(_langevin_exponent(drift, noise, step_size)) @ link


@formula
def langevin_move(link: Link, drift: Vector, noise: Vector, step_size: Real) -> Link:
    return moved(link, _langevin_exponent(drift, noise, step_size))


@formula
def add_proposal_ratio(total: Real, drift: Vector, proposal_drift: Vector, noise: Vector, step_size: Real) -> Real:
    """Adds log q(link | proposal) - log q(proposal | link)."""
    # The way back from exp(iX)U is -X, so the reverse noise is -(noise + push) and needs no logarithm.
    push = with_slopes(sqrt(0.5 * step_size)) * (drift + proposal_drift)
    return total - push.dot(as_algebra(noise, drift) + 0.5 * push)


@formula
def action_drop(before: Real, after: Real, beta: Real) -> Real:
    """The fall of one site's action. Taking it before the sum over sites keeps it from being rounded away."""
    return beta * (before - after)


@formula
def log_acceptance(
    before: Real, drift: Vector, proposal_drift: Vector, noise: Vector, after: Matrix, step_size: Real, beta: Real
) -> Real:
    """One link's share of the log ratio. `before` and Re Tr `after` / N are the site's old and new action at β = 1."""
    return add_proposal_ratio(action_drop(before, after.mean_trace, beta), drift, proposal_drift, noise, step_size)


@formula
def proposal_ratio(drift: Vector, proposal_drift: Vector, noise: Vector, step_size: Real) -> Real:
    return add_proposal_ratio(real(0), drift, proposal_drift, noise, step_size)


@formula
def leap(link: Link, momentum: Vector, drift: Vector, step_size: Real, push: Real) -> tuple[Link, Vector]:
    """Kick the momentum, and move the link. In leapfrog, `push` is a half at a trajectory's start, and else 1."""
    momentum = as_algebra(momentum, drift) + push * step_size * drift
    return moved(link, step_size * momentum), momentum


@formula
def add_kinetic_drop(total: Real, noise: Vector, momentum: Vector, drift: Vector, step_size: Real) -> Real:
    """Add the fall of the kinetic energy over a trajectory, whose last half step it applies to the momentum."""
    start, end = as_algebra(noise, drift), momentum + 0.5 * step_size * drift
    return total + 0.5 * (start - end).dot(start + end)


@formula
def accepts(uniform: Real, log_ratio: Real, allowance: Real) -> Real:
    """The Metropolis test. NaN compares false, and so rejects."""
    return log_of_normal(uniform) < log_ratio + allowance


@formula
def add_one_where(count: Real, accepted: Real) -> Real:
    return count + where(accepted, 1, 0)


langevin_step_backward = derivative(langevin_step)
proposal_ratio_backward = derivative(proposal_ratio)
langevin_step_second = second_derivative(langevin_step_backward)
