"""A link's share of `Instruction.WEIGHTED_MOVE`. `staples` is a sum as `heatbath.add_staple` makes it."""

import math

from lgkernels.formulas.gauge.lines import force_of_loops
from lgkernels.formulas.numbers.elementary import maximum, minimum, series
from lgkernels.formulas.numbers.forms import Link
from lgkernels.formulas.updates.dynamics import as_algebra, moved
from lgkernels.formulas.updates.heatbath import plaquettes_of
from lgkernels.groups import BY_DIMENSION
from lgkernels.tracing.reals import Real, sqrt
from lgkernels.tracing.records import formula
from lgkernels.tracing.vectors import Vector

_EXPM1_OVER_X = [1 / math.factorial(k) for k in range(1, 14)]


@formula
def less_force(drift: Vector, link: Link, staples: Vector, beta: Real) -> Vector:
    return drift - force_of_loops(plaquettes_of(link, staples), beta, BY_DIMENSION[len(drift)])


@formula
def weighted_move(
    total: Real, link: Link, staples: Vector, rest: Vector, noise: Vector, step_size: Real, beta: Real
) -> tuple[Link, Real]:
    """Move the link along `rest` plus the force, and add the move's log ratio to `total`."""
    group, loops, noise = BY_DIMENSION[len(rest)], plaquettes_of(link, staples), as_algebra(noise, rest)
    log_width = -0.5 * group.norm / group.size * step_size * beta * loops.mean_trace
    log_width = minimum(maximum(log_width, -0.25), 0.25)
    # Apart from the noise, so that rounding cannot bias a sum over millions of moves.
    push = log_width * series(log_width, _EXPM1_OVER_X, 7, 13) * noise
    push = push + sqrt(0.5 * step_size) * (rest + force_of_loops(loops, beta, group))
    log_ratio = group.dimension * log_width - push.dot(noise + 0.5 * push)
    return moved(link, sqrt(2 * step_size) * (noise + push)), total + log_ratio
