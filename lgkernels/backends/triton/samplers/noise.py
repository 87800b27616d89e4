"""Random numbers, from the same Philox counters as on the other back ends."""

import triton
import triton.language as tl

from lgkernels import philox
from lgkernels.backends.triton.fields import Field, Item, store, zeros
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.state import State, link_in

START, START_PHASE, KICK, ACCEPT, WINDING, SHARED = map(
    tl.constexpr, (philox.START, philox.START_PHASE, philox.KICK, philox.ACCEPT, philox.WINDING, philox.SHARED)
)
NEXT_DRAW = tl.constexpr(philox.NEXT_DRAW)


@triton.jit
def step_after(state: State, ahead: tl.tensor) -> tl.tensor:
    return tl.load(state.counters + 2) + ahead


@triton.jit
def _uniforms(
    state: State, step: tl.tensor, chain: tl.tensor, place: tl.tensor, purpose: tl.tensor, dtype: tl.constexpr
) -> Item:
    zero = tl.full(chain.shape, 0, tl.int64)
    counters = [(zero + counter).to(tl.uint32) for counter in (place, step, chain, purpose)]
    return formulas.uniforms([word.to(dtype) for word in tl.philox(tl.load(state.counters), *counters)])


@triton.jit
def uniforms(state: State, step: tl.tensor, chain: tl.tensor, place: tl.tensor, purpose: tl.tensor) -> Item:
    """Four uniform numbers. `chain` counts from the batch's first."""
    dtype: tl.constexpr = state.links[0].data.dtype.element_ty
    return _uniforms(state, step, chain + tl.load(state.counters + 1), place, purpose, dtype)


@triton.jit
def shared_uniforms(state: State, step: tl.tensor, like: tl.tensor) -> Item:
    """`philox.shared_uniforms`, in the shape of `like`."""
    return _uniforms(state, step, tl.full(like.shape, 0, tl.int64), 0, SHARED, tl.float64)


@triton.jit
def _link_uniforms(state: State, step: tl.tensor, row: tl.tensor, mu: tl.tensor, purpose: tl.constexpr) -> Item:
    """`row` counts the sites of all chains."""
    place = row % state.lattice.volume * state.dims + mu
    return uniforms(state, step, row // state.lattice.volume, place, purpose)


@triton.jit
def link_counter(state: State, row: tl.tensor, mu: tl.tensor) -> Item:
    """The link's Philox counter, for a formula that draws its own numbers: see `dynamics.drawn`."""
    chain, place = row // state.lattice.volume + tl.load(state.counters + 1), row % state.lattice.volume
    return tl.load(state.counters), place * state.dims + mu, step_after(state, 0), chain


@triton.jit
def _link_normals(
    state: State, step: tl.tensor, row: tl.tensor, mu: tl.tensor, purpose: tl.constexpr, draws: tl.constexpr
) -> Item:
    normals: Item = ()
    for k in tl.static_range(draws):
        normals += formulas.normals(_link_uniforms(state, step, row, mu, purpose + k * NEXT_DRAW))
    return normals


@triton.jit
def kick(state: State, ahead: tl.tensor, row: tl.tensor, mu: tl.tensor) -> Item:
    """A link's normal algebra element."""
    # A field has a segment for every four reals.
    noise = _link_normals(state, step_after(state, ahead), row, mu, KICK, len(state.noise))
    return formulas.as_algebra(noise, zeros(state.drifts, row))


@kernel
def randomize(count: tl.int64, state: State, group: tl.constexpr, draws: tl.constexpr) -> None:
    index, live = items(count)
    row, mu = index // state.dims, index % state.dims
    normals = _link_normals(state, 0, row, mu, START, draws)
    link = formulas.haar(normals, _link_uniforms(state, 0, row, mu, START_PHASE), group)
    store(state.links, link_in(state, index, 0), link, live)


@kernel
def draw(
    count: tl.int64, state: State, step: tl.int64, purpose: tl.int64, places: tl.int64, out: Field, normal: tl.constexpr
) -> None:
    index, live = items(count)
    u = uniforms(state, step, index // places, index % places, purpose)
    store(out, index, formulas.normals(u) if normal else u, live)
