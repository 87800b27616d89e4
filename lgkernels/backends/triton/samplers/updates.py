"""The kernels that carry out each `Instruction`.

With `by_force`, the drift is the action's force, and the last kernel to need it computes it on the way.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.fields import Item, load, store
from lgkernels.backends.triton.lattice import Site, row_of
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.action import density, force
from lgkernels.backends.triton.samplers.noise import ACCEPT, kick, step_after, uniforms
from lgkernels.backends.triton.samplers.sizes import load_push, load_sizes
from lgkernels.backends.triton.samplers.state import COPIES, State, link_at, of_chain, own_items, site_in


@triton.jit
def _drift(state: State, row: tl.tensor, site: Site, mu: tl.tensor, by_force: tl.constexpr) -> Item:
    if by_force:
        return force(state, row, site, mu)
    else:
        return load(state.drifts, link_at(state, row_of(site), mu))


@triton.jit
def store_force(state: State, row: tl.tensor, live: tl.tensor) -> None:
    site = site_in(state, row, 0)
    for mu in range(state.dims):
        store(state.drifts, link_at(state, row_of(site), mu), _drift(state, row, site, mu, True), live)


@triton.jit
def move_link(
    state: State, row: tl.tensor, mu: tl.tensor, live: tl.tensor, copy: tl.constexpr, ahead: tl.tensor
) -> None:
    """A Langevin step into `copy`. One that stays in copy 0 faces no test, so its noise is not kept."""
    here, noise = link_at(state, row_of(site_in(state, row, 0)), mu), kick(state, ahead, row, mu)
    moved = formulas.langevin_move(
        load(state.links, here), load(state.drifts, here), noise, load_sizes(state.numbers).step
    )
    store(state.links, link_at(state, row_of(site_in(state, row, copy)), mu), moved, live)
    if copy:
        store(state.noise, link_at(state, row, mu), noise, live)


@triton.jit
def leap_site(
    state: State,
    row: tl.tensor,
    live: tl.tensor,
    by_force: tl.constexpr,
    is_first: tl.constexpr,
    source: tl.tensor,
    target: tl.tensor,
    ahead: tl.tensor,
) -> None:
    """A leapfrog step of one site. Its links move to another copy, since the neighbours' forces still read them."""
    old = site_in(state, row, source)
    # Kept across the loop, the step size and the target would make ptxas spill for SU(2) in four dimensions.
    for mu in tl.range(state.dims, disable_licm=True):
        drift = _drift(state, row, old, mu, by_force)
        if is_first:
            momentum = kick(state, ahead, row, mu)
            store(state.noise, link_at(state, row, mu), momentum, live)
        else:
            momentum = load(state.momenta, link_at(state, row, mu))
        link = load(state.links, link_at(state, row_of(old), mu))
        push = load_push(state.numbers, 0 if is_first else source)
        link, momentum = formulas.leap(link, momentum, drift, load_sizes(state.numbers).step, push)
        store(state.links, link_at(state, row_of(site_in(state, row, target)), mu), link, live)
        store(state.momenta, link_at(state, row, mu), momentum, live)


@triton.jit
def weigh_site(
    state: State, row: tl.tensor, live: tl.tensor, by_force: tl.constexpr, is_trajectory: tl.constexpr, copy: tl.tensor
) -> None:
    """Store one site's share of the log ratio."""
    old, new, sizes = site_in(state, row, 0), site_in(state, row, copy), load_sizes(state.numbers)
    total = formulas.action_drop(density(state, row, old), density(state, row, new), of_chain(state, state.betas, row))
    # As in `leap_site`, what is kept across the loop would make ptxas spill for SU(2).
    for mu in tl.range(state.dims, disable_licm=True):
        there, noise = _drift(state, row, new, mu, by_force), load(state.noise, link_at(state, row, mu))
        if is_trajectory:
            total = formulas.add_kinetic_drop(
                total, noise, load(state.momenta, link_at(state, row, mu)), there, sizes.even_push * sizes.step
            )
        else:
            here = load(state.drifts, link_at(state, row_of(old), mu))
            total = formulas.add_proposal_ratio(total, here, there, noise, sizes.step)
            if by_force:
                store(state.drifts, link_at(state, row_of(new), mu), there, live)
    tl.store(state.log_ratios + row, total, live)


class Decisions(NamedTuple):
    """Where the Metropolis test puts its results.

    Its shape, and so the order of its sums, depends on the lattice alone.
    """

    accepted: tl.tensor
    log_ratio: tl.tensor
    chains: tl.constexpr  # of a program
    sites: tl.constexpr


@triton.jit
def decide_chains(count: tl.tensor, state: State, out: Decisions, copy: tl.tensor, ahead: tl.tensor) -> None:
    """Sum each chain's log ratio in a fixed order, and make `copy` current if it passes."""
    chains: tl.constexpr = out.chains
    sites: tl.constexpr = out.sites
    chain, live = items(count, chains)
    volume = state.lattice.volume
    sums = tl.full((chains, sites), 0.0, tl.float64)
    for first in range(0, volume, sites):
        place = first + tl.arange(0, sites).to(tl.int64)[None, :]
        sums += tl.load(state.log_ratios + (chain[:, None] * volume + place), place < volume, 0.0)
    total, uniform = tl.sum(sums, 1), uniforms(state, step_after(state, ahead), chain, 0, ACCEPT)[0]
    passes = live & formulas.accepts(uniform, total.to(uniform.dtype), load_sizes(state.numbers).allowance)
    tl.store(out.log_ratio + chain, total, live)
    tl.store(state.current + chain, (tl.load(state.current + chain) + copy) % COPIES, passes)
    tl.store(out.accepted + chain, tl.load(out.accepted + chain) + 1, passes)


@kernel
def force_drift(count: tl.int64, state: State) -> None:
    store_force(state, *own_items(count, state))


@kernel
def propose(count: tl.int64, state: State, copy: tl.constexpr, ahead: tl.int64) -> None:
    index, live = own_items(count, state)
    move_link(state, index // state.dims, index % state.dims, live, copy, ahead)


@kernel
def leap(
    count: tl.int64,
    state: State,
    by_force: tl.constexpr,
    is_first: tl.constexpr,
    source: tl.int64,
    target: tl.int64,
    ahead: tl.int64,
) -> None:
    leap_site(state, *own_items(count, state), by_force, is_first, source, target, ahead)


@kernel
def weigh(count: tl.int64, state: State, by_force: tl.constexpr, is_trajectory: tl.constexpr, copy: tl.int64) -> None:
    weigh_site(state, *own_items(count, state), by_force, is_trajectory, copy)


@kernel
def decide(count: tl.int64, state: State, out: Decisions, copy: tl.int64, ahead: tl.int64) -> None:
    decide_chains(count, state, out, copy, ahead)
