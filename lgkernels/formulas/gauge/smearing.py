"""A link's step towards its staples C: U ← exp(ρZ)·U with Z = TA(C U†), and what is made of such steps."""

from collections.abc import Callable

from lgkernels.formulas.gauge.jacobian import Jacobian, log_det
from lgkernels.formulas.group.maps import algebra_matrix, group_exp
from lgkernels.formulas.numbers.elementary import epsilon, minimum
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import Group
from lgkernels.tracing.reals import Real, real, with_slopes
from lgkernels.tracing.records import derivative, formula, with_gradient
from lgkernels.tracing.repetition import repeat
from lgkernels.tracing.vectors import Vector, pick

_MOST_ITERATIONS = 2**22
# Links in the group stay far below this. One that has blown up could take all the iterations.
_LARGEST_CHANGE = 1e6


def _loops(rho: Real, staples: Matrix, link: Matrix) -> Matrix:
    """Ω = ρ C U†. Its gradient is given by hand, so that C U† need not wait in a GPU's registers for that of ρ."""

    def pull_back(grad: Matrix) -> Vector:
        carried = grad @ link
        return Vector(carried.dot(staples), *(rho * carried), *(rho * (grad.dagger @ staples)))

    return with_gradient(rho * (staples @ link.dagger), Vector(rho, *staples, *link), pull_back)


@formula
def stout(link: Matrix, rho: Real, staples: Matrix, group: Group) -> Matrix:
    return group_exp(rho * (staples @ link.dagger).algebra_part(group)) @ link


@formula
def stout_layer(link: Matrix, rho: Real, staples: Matrix, group: Group) -> tuple[Matrix, Vector]:
    loops = _loops(rho, staples, link)
    # The Jacobian comes first, so that the exponential does not hold a GPU's registers meanwhile.
    log_jacobian = Vector(log_det(loops, group))
    return group_exp(loops.algebra_part(group)) @ link, log_jacobian


@formula
def unsmear(smeared: Matrix, rho: Real, staples: Matrix, staple_count: Real, group: Group) -> Matrix:
    """The link that `stout` takes to `smeared`. Its exponent is the fixed point of X ← TA(W·exp X)."""
    w, rate = _loops(rho, staples, smeared), rho * staple_count

    def step(x: Vector, change: Real) -> tuple[Vector, Real]:
        new = (w @ group_exp(x)).algebra_part(group)
        # The map contracts by `rate` at least. Any larger change is rounding, which would never end.
        return new, minimum((new - x).dot(new - x), rate * rate * change)

    def pull_back_at(x: Vector) -> Callable[[Vector], Matrix]:
        turn = group_exp(x)
        jacobian = Jacobian(w @ turn, group)
        return lambda grad: algebra_matrix(1 / group.norm * jacobian.through_fixed_point(grad), real(0)) @ turn.dagger

    def is_converging(_: Vector, change: Real) -> Real:
        return (change > epsilon() ** 2) & (change < _LARGEST_CHANGE)

    x = w.algebra_part(group)
    x = repeat(step, x, x.dot(x), as_long_as=is_converging, most=_MOST_ITERATIONS)[0]
    # The iteration ends when x has converged, which its change need not have. So that gets slopes of its own.
    slopes = map(pull_back_at(x), (Vector(*(i == k for i in range(len(x)))) for k in range(len(x))))
    x = Vector(*(with_slopes(each, *zip(w, row, strict=True)) for each, row in zip(x, slopes, strict=True)))
    return group_exp(-with_gradient(x, w, lambda grad: pull_back_at(x)(grad))) @ smeared


@formula
def flow_stage(link: Matrix, x: Vector, staples: Matrix, keep: Real, push: Real, group: Group) -> tuple[Matrix, Vector]:
    # The first stage keeps nothing, and its x may hold anything.
    x = pick(keep.equals(0), 0 * x, keep * x) + push * (staples @ link.dagger).algebra_part(group)
    return group_exp(x) @ link, x


stout_backward = derivative(stout)
stout_layer_backward = derivative(stout_layer, results=2)
unsmear_backward = derivative(unsmear)
flow_stage_backward = derivative(flow_stage, results=2)
