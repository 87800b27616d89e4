"""The links of a batch of chains.

Each chain has three copies of its lattice, and a number on the device that says which is current. Copy 0 is
that one, and a proposal goes to copy 1 or 2. To accept it is to change the number: no link moves, and the
host never learns the choice.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.complexes import Complex, constant
from lgkernels.backends.triton.elements import Element, either, invert
from lgkernels.backends.triton.entries import load_matrix, matrix_of, store_matrix
from lgkernels.backends.triton.fours import load_four, store_four
from lgkernels.backends.triton.lattice import Lattice, Site, crossing, row_of
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.polar import nearest

COPIES = tl.constexpr(3)


class State(NamedTuple):
    lattice: Lattice
    current: tl.tensor  # [chains]
    quaternions: tl.tensor  # [chains, copies, volume, D, 4]
    phases: tl.tensor  # [chains, copies, volume, D, 2], which SU(2) leaves empty
    u1: tl.constexpr


@triton.jit
def origin_of(state: State, chain: tl.tensor, copy: tl.tensor) -> tl.tensor:
    return (chain * COPIES + (tl.load(state.current + chain) + copy) % COPIES) * state.lattice.volume


@triton.jit
def site_in(state: State, row: tl.tensor, copy: tl.tensor) -> Site:
    """`row` counts the sites of all chains."""
    return Site(origin_of(state, row // state.lattice.volume, copy), row % state.lattice.volume)


@triton.jit
def link_in(state: State, index: tl.tensor, copy: tl.tensor) -> tl.tensor:
    """`index` counts the links of all chains."""
    dims: tl.constexpr = state.lattice.dims
    return row_of(site_in(state, index // dims, copy)) * dims + index % dims


@triton.jit
def load_link(state: State, index: tl.tensor) -> Element:
    q = load_four(state.quaternions, index)
    if state.u1:
        return Element(q, Complex(*tl.split(tl.load(_phase_addresses(state, index)))))
    else:
        return Element(q, constant(q.s, 1.0))


@triton.jit
def store_link(state: State, index: tl.tensor, u: Element, mask: tl.tensor) -> None:
    store_four(state.quaternions, index, u.q, mask)
    if state.u1:
        tl.store(_phase_addresses(state, index), tl.join(u.phase.re, u.phase.im), tl.expand_dims(mask, -1))


@triton.jit
def _phase_addresses(state: State, index: tl.tensor) -> tl.tensor:
    return state.phases + (tl.expand_dims(2 * index, -1) + tl.arange(0, 2))


@triton.jit
def cross(state: State, site: Site, hop: tl.tensor) -> tuple[Element, Site]:
    """The line of one hop, and its end."""
    index, forwards, end = crossing(state.lattice, site, hop)
    link = load_link(state, index)
    return either(forwards, link, invert(link)), end


@kernel
def pack(count: tl.int64, state: State, links: tl.tensor) -> None:
    index, live = items(count)
    store_link(state, link_in(state, index, 0), nearest(load_matrix(links, index), state.u1), live)


@kernel
def unpack(count: tl.int64, state: State, links: tl.tensor) -> None:
    index, live = items(count)
    store_matrix(links, index, matrix_of(load_link(state, link_in(state, index, 0))), live)
