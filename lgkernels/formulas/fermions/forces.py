"""The force of the action -2 Re y†Dx, which is that of pseudofermions once x and y have been solved for."""

from collections.abc import Callable
from itertools import product

from lgkernels.formulas.fermions.diagonal import Diagonal, block_count
from lgkernels.formulas.fermions.links import link_from
from lgkernels.formulas.fermions.spinors import Spinor, plus_colour_outer, projected
from lgkernels.formulas.numbers.complexes import Complex, inner
from lgkernels.formulas.numbers.matrices import Entries, Matrix
from lgkernels.geometry.paths import planes
from lgkernels.groups import BY_DIMENSION
from lgkernels.spin import clover_spin, projector, spins_in
from lgkernels.tracing.reals import Real
from lgkernels.tracing.records import formula
from lgkernels.tracing.vectors import Vector


@formula
def hopping_force(
    links: Entries, x: Spinor, y: Spinor, xs_ahead: Spinor, ys_ahead: Spinor, generators: int
) -> tuple[Vector]:
    """2 Im Tr T (U/2) [(1 - γ) x(n+μ) y(n)† + (1 + γ) y(n+μ) x(n)†] for each direction, from the packed links."""
    group, dims = BY_DIMENSION[generators], len(xs_ahead) // len(x)
    reals: list[Real] = []
    for mu, packed in enumerate(Spinor(*links).spins(dims)):
        link, hop = link_from(packed), 2 * mu + 1
        outer = 0 * link
        for is_adjoint, ahead, here in (False, xs_ahead, y), (True, ys_ahead, x):
            halves = (projected(psi, dims, hop, is_adjoint) for psi in (Spinor(*ahead.spins(dims)[mu]), here))
            outer = plus_colour_outer(outer, *halves)
        # Two half spinors have the projector twice, which gives the factor of its diagonal.
        factor = 2 * group.norm / float(projector(dims, hop, False).diagonal().real.max())
        reals += factor * (link @ outer).algebra_part(group)
    return (Vector(*reals),)


def _by_strengths(entry: Callable[[int, int], Complex], size: int, dims: int) -> Entries:
    """The gradient of Re Tr A B by each plane's c_sw F, for the matrix B with these entries."""
    reals: list[Real] = []
    for plane in planes(dims):
        spin = clover_spin(dims, *plane)
        pairs = [(s, t) for s, t in product(range(len(spin)), repeat=2) if spin[s, t]]
        for a, b in product(range(size), repeat=2):
            entries = (entry(t * size + b, s * size + a) for s, t in pairs)
            reals += inner((Complex.of(complex(spin[pair])) for pair in pairs), entries).conjugate
    return Entries(*reals)


@formula
def clover_pull(x: Spinor, y: Spinor, dims: int) -> tuple[Entries]:
    """The gradient of Re y†Ax by c_sw F."""
    return (_by_strengths(lambda i, j: x.entries[i] * y.entries[j].conjugate, len(x.entries) // spins_in(dims), dims),)


@formula
def plus_determinant_pull(pull: Entries, inverse: Diagonal, dims: int) -> tuple[Entries]:
    """Add the gradient of log |det A|."""
    blocks: list[Matrix] = inverse.blocks(block_count(dims))
    side = blocks[0].size
    size = side * len(blocks) // spins_in(dims)
    return (pull + _by_strengths(lambda i, j: blocks[i // side][i % side, j % side], size, dims),)
