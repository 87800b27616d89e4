"""The links of a batch of chains.

Each chain has three copies of its lattice, and a number on the device that says which is current. Copy 0 is
that one, and a proposal goes to copy 1 or 2. To accept it is to change the number: no link moves, and the
host never learns the choice.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from lgkernels.backends.triton.fields import Field, index_of, load, store
from lgkernels.backends.triton.lattice import Lattice, Site, row_of
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.runtime.translation import apply
from lgkernels.geometry.paths import Table

COPIES = tl.constexpr(3)


class State(NamedTuple):
    lattice: Lattice
    current: tl.tensor  # [chains]
    links: Field  # [chains, copies, volume, D]
    drifts: Field  # the same, so that an accepted proposal brings its own
    noise: Field  # [chains, volume, D]
    momenta: Field
    log_ratios: tl.tensor  # [chains, volume]
    numbers: tl.tensor  # see `load_sizes`
    betas: tl.tensor  # [chains]: of the action in a test, in the heatbath or in the winding move
    strengths: tl.tensor  # [chains]: the factor of its force
    link_weights: tl.tensor | None  # [chains, D, volume]
    counters: tl.tensor  # the seed, the first chain, and the step
    loops: Table  # the action's, in one channel
    through_links: Table
    takes_any_registers: tl.constexpr  # see `options_for`
    warps: tl.constexpr  # of a program
    dims: tl.constexpr  # Triton 3.6 forgets the constants in nested tuples, unless the outer one ends in its own.


@triton.jit
def own_items(count: tl.tensor, state: State) -> tuple[tl.tensor, tl.tensor]:
    """`items`, with the block size that the tuner has chosen."""
    return items(count, 32 * state.warps)


@triton.jit
def origin_of(state: State, chain: tl.tensor, copy: tl.tensor) -> tl.tensor:
    return (chain * COPIES + (tl.load(state.current + chain) + copy) % COPIES) * state.lattice.volume


@triton.jit
def site_in(state: State, row: tl.tensor, copy: tl.tensor) -> Site:
    """The site of `row` in a copy of its lattice. `row` counts the sites of all chains."""
    return Site(origin_of(state, row // state.lattice.volume, copy), row % state.lattice.volume)


@triton.jit
def of_chain(state: State, values: tl.tensor, row: tl.tensor) -> tl.tensor:
    """The number that the chain of `row` has among `values`."""
    return tl.load(values + row // state.lattice.volume)


@triton.jit
def link_at(state: State, row: tl.tensor, mu: tl.tensor) -> tl.tensor:
    """A link's index in any of the state's fields."""
    return index_of(state.links, row, mu, state.dims)


@triton.jit
def link_in(state: State, index: tl.tensor, copy: tl.tensor) -> tl.tensor:
    """The place of link `index` in a copy of its lattice. `index` counts the links of all chains."""
    return link_at(state, row_of(site_in(state, index // state.dims, copy)), index % state.dims)


@kernel
def put(count: tl.int64, formula: tl.constexpr, group: tl.constexpr, state: State, tensor: Field) -> None:
    index, live = items(count)
    store(state.links, link_in(state, index, 0), apply(formula, load(tensor, index), group)[0], live)


@kernel
def take(count: tl.int64, formula: tl.constexpr, state: State, tensor: Field) -> None:
    index, live = items(count)
    store(tensor, index, apply(formula, load(state.links, link_in(state, index, 0)))[0], live)
