"""`Instruction.WEIGHTED_MOVE`: one launch that takes the force from the drift, and then one for each sublattice."""

import triton.language as tl

from lgkernels.backends.triton.fields import load, store, zero
from lgkernels.backends.triton.lattice import row_among, row_of
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.heatbath import staples_at
from lgkernels.backends.triton.samplers.noise import kick
from lgkernels.backends.triton.samplers.sizes import load_sizes
from lgkernels.backends.triton.samplers.state import State, link_at, of_chain, site_in
from lgkernels.geometry.paths import Table


@kernel
def take_force(count: tl.int64, state: State, staples: Table) -> None:
    row, live = items(count)
    site, beta = site_in(state, row, 0), of_chain(state, state.betas, row)
    for mu in range(state.dims):
        index, around = link_at(state, row_of(site), mu), staples_at(state, staples, row, site, mu)
        rest = formulas.less_force(load(state.drifts, index), load(state.links, index), around, beta)
        store(state.momenta, link_at(state, row, mu), rest, live)
    tl.store(state.log_ratios + row, zero(state.links, row), live)


@kernel
def move_sublattice(
    count: tl.int64,
    state: State,
    staples: Table,
    places: tl.tensor,
    per_lattice: tl.int64,
    mu: tl.int64,
    ahead: tl.int64,
) -> None:
    index, live = items(count)
    row, sizes = row_among(state.lattice, places, per_lattice, index), load_sizes(state.numbers)
    site = site_in(state, row, 0)
    around, link = staples_at(state, staples, row, site, mu), load(state.links, link_at(state, row_of(site), mu))
    rest, noise = load(state.momenta, link_at(state, row, mu)), kick(state, ahead, row, mu)
    link, total = formulas.weighted_move(
        tl.load(state.log_ratios + row), link, around, rest, noise, sizes.step, of_chain(state, state.betas, row)
    )
    store(state.links, link_at(state, row_of(site), mu), link, live)
    tl.store(state.log_ratios + row, total, live)
