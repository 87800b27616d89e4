"""The start, the Langevin step, the leapfrog step and the Metropolis test.

Drifts have the state's three copies, so that an accepted proposal brings its own. Noise and momenta have one.
"""

import triton
import triton.language as tl

from lgkernels.backends.triton.complexes import Complex
from lgkernels.backends.triton.elementary import cos_sin_of_turns, inverse, sqrt
from lgkernels.backends.triton.elements import (
    Element,
    exponential,
    log_proposal_ratio,
    multiply,
    renormalize,
    reverse_push,
)
from lgkernels.backends.triton.fours import Four, add_scaled, dot, load_four, scale, store_four
from lgkernels.backends.triton.lattice import row_of
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.packed.noise import (
    ACCEPT,
    START,
    START_PHASE,
    Stream,
    kick,
    link_uniforms,
    normals,
    uniforms,
)
from lgkernels.backends.triton.packed.sizes import load_sizes
from lgkernels.backends.triton.packed.state import COPIES, State, link_in, load_link, site_in, store_link
from lgkernels.backends.triton.packed.wilson import action_change, force


@triton.jit
def _moved(state: State, index: tl.tensor, x: Four) -> Element:
    return renormalize(multiply(exponential(x, state.u1), load_link(state, index)))


@kernel
def randomize(count: tl.int64, state: State, seed: tl.uint64, first_chain: tl.int64) -> None:
    index, live = items(count)
    stream = Stream(seed, 0, first_chain)
    q = normals(link_uniforms(state, stream, index, START))
    phase = Complex(*cos_sin_of_turns(link_uniforms(state, stream, index, START_PHASE).s))
    store_link(state, link_in(state, index, 0), Element(scale(inverse(sqrt(dot(q, q))), q), phase), live)


@kernel
def propose(
    count: tl.int64,
    state: State,
    seed: tl.uint64,
    clock: tl.tensor,
    first_chain: tl.int64,
    drifts: tl.tensor,
    numbers: tl.tensor,
    noise: tl.tensor,
    copy: tl.constexpr,
    ticks: tl.int64,
) -> None:
    """A Langevin step into `copy`. One that stays in copy 0 faces no test, so its noise is not kept."""
    index, live = items(count)
    here, sizes = link_in(state, index, 0), load_sizes(numbers)
    eta = kick(state, Stream(seed, tl.load(clock) + ticks, first_chain), index)
    x = add_scaled(scale(sizes.step, load_four(drifts, here)), sizes.kick, eta)
    store_link(state, link_in(state, index, copy), _moved(state, here, x), live)
    if copy:
        store_four(noise, index, eta, live)


@kernel
def weigh_proposal(
    count: tl.int64,
    state: State,
    drifts: tl.tensor,
    noise: tl.tensor,
    numbers: tl.tensor,
    log_ratios: tl.tensor,
    by_force: tl.constexpr,
) -> None:
    """Each site's share of the action's change and of both proposal densities, for copy 1.

    With `by_force` the drift is the Wilson force, and the proposal's is computed here.
    """
    row, live = items(count)
    dims: tl.constexpr = state.lattice.dims
    old, new, sizes = site_in(state, row, 0), site_in(state, row, 1), load_sizes(numbers)
    total = -sizes.beta * action_change(state, old, new)
    for mu in range(dims):
        if by_force:
            there = scale(sizes.strength, force(state, new, mu))
            store_four(drifts, row_of(new) * dims + mu, there, live)
        else:
            there = load_four(drifts, row_of(new) * dims + mu)
        push = reverse_push(sizes.half_kick, load_four(drifts, row_of(old) * dims + mu), there)
        total += log_proposal_ratio(push, load_four(noise, row * dims + mu))
    tl.store(log_ratios + row, total, live)


@kernel
def leapfrog(
    count: tl.int64,
    state: State,
    seed: tl.uint64,
    clock: tl.tensor,
    first_chain: tl.int64,
    numbers: tl.tensor,
    noise: tl.tensor,
    momenta: tl.tensor,
    first: tl.constexpr,
    source: tl.int64,
    target: tl.int64,
) -> None:
    """Push the momenta, by half in the `first` step, and move the links of copy `source` into `target`."""
    index, live = items(count)
    dims: tl.constexpr = state.lattice.dims
    site, mu, sizes = site_in(state, index // dims, source), index % dims, load_sizes(numbers)
    if first:
        p = kick(state, Stream(seed, tl.load(clock), first_chain), index)
        store_four(noise, index, p, live)
    else:
        p = load_four(momenta, index)
    p = add_scaled(p, 0.5 * sizes.strength if first else sizes.strength, force(state, site, mu))
    store_four(momenta, index, p, live)
    moved = _moved(state, row_of(site) * dims + mu, scale(sizes.step, p))
    store_link(state, link_in(state, index, target), moved, live)


@kernel
def weigh_trajectory(
    count: tl.int64,
    state: State,
    copy: tl.int64,
    numbers: tl.tensor,
    noise: tl.tensor,
    momenta: tl.tensor,
    log_ratios: tl.tensor,
) -> None:
    """Each site's share of the energy that the trajectory lost, after the momenta's last half step."""
    row, live = items(count)
    dims: tl.constexpr = state.lattice.dims
    new, sizes = site_in(state, row, copy), load_sizes(numbers)
    total = -sizes.beta * action_change(state, site_in(state, row, 0), new)
    for mu in range(dims):
        start = load_four(noise, row * dims + mu)
        end = add_scaled(load_four(momenta, row * dims + mu), 0.5 * sizes.strength, force(state, new, mu))
        total -= 0.5 * dot(add_scaled(end, -1.0, start), add_scaled(end, 1.0, start))
    tl.store(log_ratios + row, total, live)


@kernel
def decide(
    count: tl.int64,
    state: State,
    seed: tl.uint64,
    clock: tl.tensor,
    first_chain: tl.int64,
    log_ratios: tl.tensor,
    numbers: tl.tensor,
    copy: tl.int64,
    accepted: tl.tensor,
    chains: tl.constexpr,
    sites: tl.constexpr,
    ticks: tl.int64,
) -> None:
    """Sum each chain's log ratio in a fixed order, and make `copy` current if it passes. NaN never does."""
    chain, live = items(count, chains)
    volume = state.lattice.volume
    sums = tl.full((chains, sites), 0.0, tl.float64)
    for first in range(0, volume, sites):
        place = first + tl.arange(0, sites).to(tl.int64)[None, :]
        sums += tl.load(log_ratios + (chain[:, None] * volume + place), place < volume, 0.0)
    uniform = uniforms(state, Stream(seed, tl.load(clock) + ticks, first_chain), chain, 0, ACCEPT).s
    passes = live & (tl.log(uniform) < tl.sum(sums, 1) + load_sizes(numbers).allowance)
    tl.store(state.current + chain, (tl.load(state.current + chain) + copy) % COPIES, passes)
    tl.store(accepted + chain, tl.load(accepted + chain) + 1, passes)
