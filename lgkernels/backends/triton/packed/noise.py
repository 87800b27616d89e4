"""Random numbers, from the same Philox counters as on the other back ends."""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends import philox
from lgkernels.backends.triton.elementary import cos_sin_of_turns, filled, sqrt
from lgkernels.backends.triton.fours import Four, store_four
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.packed.state import State

START, START_PHASE, KICK, ACCEPT, WINDING, SHARED = map(
    tl.constexpr, (philox.START, philox.START_PHASE, philox.KICK, philox.ACCEPT, philox.WINDING, philox.SHARED)
)


class Stream(NamedTuple):
    seed: tl.tensor
    step: tl.tensor
    first_chain: tl.tensor


@triton.jit
def _uniforms(stream: Stream, chain: tl.tensor, place: tl.tensor, purpose: tl.tensor, dtype: tl.constexpr) -> Four:
    zero = tl.full(chain.shape, 0, tl.int64)
    counters = [(zero + counter).to(tl.uint32) for counter in (place, stream.step, chain + stream.first_chain, purpose)]
    return Four(*[(word.to(dtype) + 0.5) * 2.0**-32 for word in tl.philox(stream.seed, *counters)])


@triton.jit
def uniforms(state: State, stream: Stream, chain: tl.tensor, place: tl.tensor, purpose: tl.tensor) -> Four:
    """In (0, 1]."""
    return _uniforms(stream, chain, place, purpose, state.quaternions.dtype.element_ty)


@triton.jit
def shared_uniforms(stream: Stream, like: tl.tensor) -> Four:
    """`philox.shared_uniforms`, in the shape of `like`."""
    return _uniforms(Stream(stream.seed, stream.step, 0), tl.full(like.shape, 0, tl.int64), 0, SHARED, tl.float64)


@triton.jit
def link_uniforms(state: State, stream: Stream, index: tl.tensor, purpose: tl.constexpr) -> Four:
    """`index` counts the links of all chains."""
    dims: tl.constexpr = state.lattice.dims
    row = index // dims
    return uniforms(
        state, stream, row // state.lattice.volume, row % state.lattice.volume * dims + index % dims, purpose
    )


@triton.jit
def normals(u: Four) -> Four:
    """The Box-Muller transform."""
    first, second = sqrt(-2 * tl.log(u.s)), sqrt(-2 * tl.log(u.y))
    first_cos, first_sin = cos_sin_of_turns(u.x)
    second_cos, second_sin = cos_sin_of_turns(u.z)
    return Four(first * first_cos, first * first_sin, second * second_cos, second * second_sin)


@triton.jit
def kick(state: State, stream: Stream, index: tl.tensor) -> Four:
    """A link's normal algebra element."""
    n = normals(link_uniforms(state, stream, index, KICK))
    return Four(n.z if state.u1 else filled(n.z, 0.0), n.s, n.x, n.y)


@kernel
def draw(
    count: tl.int64,
    state: State,
    seed: tl.uint64,
    step: tl.int64,
    first_chain: tl.int64,
    purpose: tl.int64,
    places: tl.int64,
    out: tl.tensor,
    normal: tl.constexpr,
) -> None:
    index, live = items(count)
    u = uniforms(state, Stream(seed, step, first_chain), index // places, index % places, purpose)
    store_four(out, index, normals(u) if normal else u, live)
