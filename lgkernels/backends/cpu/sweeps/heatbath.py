"""Heatbath and overrelaxation sweeps. Lanes that hold links of other colours take part, but keep their links."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.parts import Part, fork
from lgkernels.backends.cpu.runtime.threads import Team, barrier, claim, share
from lgkernels.backends.cpu.simd.fields import Field, at, lanes_at, load, store, zeros
from lgkernels.backends.cpu.simd.lanes import Item
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.backends.cpu.sweeps.layout import Layout, after_hop, block_of, fetch, plan
from lgkernels.backends.cpu.sweeps.noise import Stream, counter_of, link_place, stream_of
from lgkernels.formulas.reals import Real
from lgkernels.geometry.colours import colouring
from lgkernels.geometry.paths import Hops, Table


class Visits(NamedTuple):
    """The links of a part in the order of their colours. One whose lanes differ in colour comes once for each."""

    colours: Any  # [sites · D, lanes]
    links: Any  # site · D + direction
    starts: Any  # [colours + 1], into `links`


@lru_cache(maxsize=8)
def visits(loops: tuple[Hops, ...], lattice: tuple[int, ...], *packing: int) -> Visits:
    """`packing` is the rest of the arguments of `plan`."""
    sites = plan(lattice, *packing).sites
    colours = colouring(loops, lattice)[sites].swapaxes(1, 2).reshape(-1, sites.shape[1])
    links = [np.flatnonzero((colours == colour).any(1)) for colour in range(colours.max() + 1)]
    return Visits(colours.astype(np.int64, order="C"), np.concatenate(links), np.cumsum([0, *map(len, links)]))


@compiled
def has_colour(colours: Real, colour: Real) -> Real:
    return colours.equals(colour)


@inline
def staples_at(layout: Layout, links: Field, table: Table, site: int, mu: int) -> Item:
    total = formulas.no_staples(zeros(links))
    for path in range(at(table.channel_starts, mu), at(table.channel_starts, mu + 1)):
        line, place, start = zeros(links), (site, 0), at(table.path_starts, path)
        for k in range(start, at(table.path_starts, path + 1)):
            hop = at(table.hops, k)
            end = after_hop(layout, place, hop)
            link = fetch(layout, links, place if hop & 1 else end, hop >> 1)
            link, place = link if hop & 1 else formulas.dagger(link), end
            line = formulas.matmul(line, link) if k > start else link
        total = formulas.add_staple(total, at(table.weights[0], path), line)
    return total


@kernel
def sweep(
    part: Part,
    team: Team,
    first_block: int,
    layout: Layout,
    stream: Stream,
    blocks: Field,
    staples: Table,
    order: Visits,
    group: Static,
    beta: float,
    overrelaxations: int,
) -> None:
    fork(part)
    for block in range(first_block, first_block + part.rows):
        if not claim(team, block - first_block):
            continue
        links, now = block_of(blocks, layout, block), stream_of(stream, layout, block)
        for repetition in range(1 + overrelaxations):
            for colour in range(len(order.starts) - 1):
                first = at(order.starts, colour)
                for k in share(team, at(order.starts, colour + 1) - first):
                    site, mu = divmod(at(order.links, first + k), links.channels)
                    around, old = staples_at(layout, links, staples, site, mu), load(links, site, mu)
                    if repetition:
                        new = formulas.overrelaxation(old, around, group)
                    else:
                        place = link_place(lanes_at(layout.sites, site, links), links.channels, mu)
                        counter = counter_of(now, place, lanes_at(layout.chains, 0, links))
                        new = formulas.heatbath(old, around, beta, counter, group)
                    is_due = has_colour(lanes_at(order.colours, site * links.channels + mu, links), colour)
                    store(links, site, mu, formulas.choose(is_due, new, old))
                barrier(team)
