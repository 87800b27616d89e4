"""The action of β = 1 and its force, from the tables of its loops.

`row` counts the sites of all chains, and `site` is that site in one copy of its lattice.
"""

import triton
import triton.language as tl

from lgkernels.backends.triton.fields import Item, zero, zeros
from lgkernels.backends.triton.lattice import Site, move, site_at, span, walk, weight_of
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.state import State, of_chain
from lgkernels.geometry.paths import Table


@triton.jit
def link_weight(state: State, row: tl.tensor, place: tl.tensor, mu: tl.tensor) -> tl.tensor:
    """The weight of the link at `place`, in the chain of `row`."""
    volume = state.lattice.volume
    return tl.load(state.link_weights + ((row // volume * state.dims + mu) * volume + place))


@triton.jit
def coefficients(state: State, row: tl.tensor, table: Table, path: tl.tensor) -> Item:
    """A path's coefficients, times the weights of its links if there are any. It begins at the site of `row`."""
    weight = weight_of(table, path, state.links)
    if state.link_weights is not None:
        start, stop = span(table.path_starts, path)
        site, product = site_at(state.lattice, row), zero(state.links, row) + 1
        for k in range(start, stop):
            hop = tl.load(table.hops + k)
            end = move(state.lattice, site, hop)
            product *= link_weight(state, row, tl.where((hop & 1) == 1, site.place, end.place), hop >> 1)
            site = end
        return formulas.scaled(product, weight)
    else:
        return weight


@triton.jit
def density(state: State, row: tl.tensor, site: Site) -> tl.tensor:
    start, stop = span(state.loops.channel_starts, 0)
    total = zero(state.links, site.place)
    for path in range(start, stop):
        loop = walk(state.lattice, state.links, site, state.loops, path)[0]
        total = formulas.add_density(total, coefficients(state, row, state.loops, path), loop)
    return total


@triton.jit
def force(state: State, row: tl.tensor, site: Site, mu: tl.tensor) -> Item:
    start, stop = span(state.through_links.channel_starts, mu)
    total, beta = zeros(state.drifts, site.place), of_chain(state, state.strengths, row)
    for path in range(start, stop):
        loop = walk(state.lattice, state.links, site, state.through_links, path)[0]
        total = formulas.add_loop_force(total, beta, coefficients(state, row, state.through_links, path), loop)
    return total
