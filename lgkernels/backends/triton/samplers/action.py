"""The action of β = 1 and its force, from the tables of its loops."""

import triton
import triton.language as tl

from lgkernels.backends.triton.fields import Item, zero, zeros
from lgkernels.backends.triton.lattice import Site, span, walk, weight_of
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.state import State


@triton.jit
def density(state: State, site: Site) -> tl.tensor:
    start, stop = span(state.loops.channel_starts, 0)
    total = zero(state.links, site.place)
    for path in range(start, stop):
        loop = walk(state.lattice, state.links, site, state.loops, path)[0]
        total = formulas.add_density(total, weight_of(state.loops, path, state.links), loop)
    return total


@triton.jit
def force(state: State, site: Site, mu: tl.tensor, beta: tl.tensor) -> Item:
    start, stop = span(state.through_links.channel_starts, mu)
    total = zeros(state.drifts, site.place)
    for path in range(start, stop):
        loop = walk(state.lattice, state.links, site, state.through_links, path)[0]
        total = formulas.add_loop_force(total, beta, weight_of(state.through_links, path, state.links), loop)
    return total
