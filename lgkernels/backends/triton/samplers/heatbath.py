"""Heatbath and overrelaxation, with a launch for each sublattice."""

from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.triton.fields import Item, load, store, zeros
from lgkernels.backends.triton.lattice import Site, row_among, row_of, span, walk
from lgkernels.backends.triton.launch import kernel
from lgkernels.backends.triton.runtime.tables import on_device
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.action import coefficients, link_weight
from lgkernels.backends.triton.samplers.noise import link_counter
from lgkernels.backends.triton.samplers.state import State, link_at, of_chain, own_items, site_in
from lgkernels.geometry.paths import Hops, Table
from lgkernels.geometry.sublattices import by_sublattice


@lru_cache(maxsize=8)
def sublattices_on(loops: tuple[Hops, ...], lattice: tuple[int, ...], device: torch.device) -> list[tuple[int, Tensor]]:
    return [(mu, on_device(sites, device)) for mu, sites in by_sublattice(loops, lattice)]


@triton.jit
def staples_at(state: State, staples: Table, row: tl.tensor, site: Site, mu: tl.tensor) -> Item:
    start, stop = span(staples.channel_starts, mu)
    total = formulas.no_staples(zeros(state.links, site.place))
    for path in range(start, stop):
        line = walk(state.lattice, state.links, site, staples, path)[0]
        total = formulas.add_staple(total, coefficients(state, row, staples, path), line)
    if state.link_weights is not None:
        total = formulas.scaled(link_weight(state, row, site.place, mu), total)
    return total


@triton.jit
def _update_link(
    state: State,
    staples: Table,
    group: tl.constexpr,
    is_heatbath: tl.constexpr,
    row: tl.tensor,
    mu: tl.tensor,
    live: tl.tensor,
) -> None:
    site = site_in(state, row, 0)
    total = staples_at(state, staples, row, site, mu)
    link = load(state.links, link_at(state, row_of(site), mu))
    if is_heatbath:
        link = formulas.heatbath(link, total, of_chain(state, state.betas, row), link_counter(state, row, mu), group)
    else:
        link = formulas.overrelaxation(link, total, group)
    store(state.links, link_at(state, row_of(site), mu), link, live)


@kernel
def update(
    count: tl.int64,
    state: State,
    staples: Table,
    group: tl.constexpr,
    is_heatbath: tl.constexpr,
    region: tl.tensor | None,
    places: tl.tensor,
    per_lattice: tl.int64,
    mu: tl.int64,
) -> None:
    index, live = own_items(count, state)
    row = row_among(state.lattice, places, per_lattice, index)
    if region is None:
        _update_link(state, staples, group, is_heatbath, row, mu, live)
    else:
        live &= tl.load(region + row) != 0
        if tl.max(live.to(tl.int32), 0) > 0:
            _update_link(state, staples, group, is_heatbath, row, mu, live)
