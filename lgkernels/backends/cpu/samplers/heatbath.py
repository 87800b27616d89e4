"""Heatbath and overrelaxation sweeps. All lanes compute, but only those on the current sublattice change their link."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.layout import Layout, Place, after_hop, block_of, fetch, plan
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.tasks import Task, fork
from lgkernels.backends.cpu.runtime.threads import Team, barrier, claim, share
from lgkernels.backends.cpu.samplers.action import LinkWeights
from lgkernels.backends.cpu.samplers.noise import Stream, counter_of, link_place, stream_of
from lgkernels.backends.cpu.simd.fields import Field, at, lanes_at, load, store, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, any_lane
from lgkernels.backends.cpu.simd.macros import INT, Static, macro
from lgkernels.backends.cpu.simd.translation import compiled, formulas, write
from lgkernels.formulas.gauge import lines
from lgkernels.geometry.paths import Hops, Table
from lgkernels.geometry.sublattices import sublattice_numbers
from lgkernels.tracing.reals import Real


class Visits(NamedTuple):
    """A domain's links, sublattice by sublattice. A link whose lanes lie on several is visited once for each."""

    sublattices: Any  # [sites · D, lanes]
    links: Any  # site · D + direction
    starts: Any  # [sublattices + 1], into `links`


@lru_cache(maxsize=8)
def visits(loops: tuple[Hops, ...], lattice: tuple[int, ...], *packing: int) -> Visits:
    """The order of a sweep. `packing` is the rest of the arguments of `plan`."""
    sites = plan(lattice, *packing).sites
    sublattices = sublattice_numbers(loops, lattice)[sites].swapaxes(1, 2).reshape(-1, sites.shape[1])
    links = [np.flatnonzero((sublattices == sublattice).any(1)) for sublattice in range(sublattices.max() + 1)]
    return Visits(sublattices.astype(np.int64, order="C"), np.concatenate(links), np.cumsum([0, *map(len, links)]))


@compiled
def is_on_sublattice(sublattices: Real, sublattice: Real) -> Real:
    return sublattices.equals(sublattice)


@macro
def _within(builder: Any, region: Field | None, site: Any, mask: Lanes) -> Lanes:
    """Those lanes of `mask` whose site lies in the region, if there is one."""
    if region is None:
        return mask
    return write(builder, _where_positive, mask, load.function(builder, region, site, INT(0)))


def _where_positive(mask: Real, number: Real) -> Real:
    return mask & (number > 0)


@macro
def _weighted(builder: Any, layout: Layout, weights: LinkWeights, place: Place, mu: Any, factor: Any) -> Any:
    """Multiply by a link's weight, if there are any."""
    if weights is None:
        return factor
    return write(builder, lines.scaled, factor, fetch.function(builder, layout, weights, place, mu))


@inline
def staples_at(
    layout: Layout, links: Field, weights: LinkWeights, table: Table, group: Static, site: int, mu: int
) -> Item:
    total = formulas.no_staples(zeros(links))
    for path in range(at(table.channel_starts, mu), at(table.channel_starts, mu + 1)):
        start = at(table.path_starts, path)
        hop, place = at(table.hops, start), (site, 0)
        end = after_hop(layout, place, hop)
        tail = place if hop & 1 else end
        line = fetch(layout, links, tail, hop >> 1)
        line = line if hop & 1 else formulas.dagger(line)
        # The link itself closes the loop.
        weight = _weighted(layout, weights, place, mu, at(table.weights[0], path))
        weight = _weighted(layout, weights, tail, hop >> 1, weight)
        for k in range(start + 1, at(table.path_starts, path + 1)):
            hop, place = at(table.hops, k), end
            end = after_hop(layout, place, hop)
            # With a product in each branch, a link goes from memory straight into it.
            if hop & 1:
                line = formulas.matmul(line, fetch(layout, links, place, hop >> 1))
            else:
                line = formulas.matmul(line, formulas.dagger(fetch(layout, links, end, hop >> 1)))
            weight = _weighted(layout, weights, place if hop & 1 else end, hop >> 1, weight)
        total = formulas.add_staple(total, weight, formulas.from_leading_rows(line, group))
    return total


@kernel
def sweep(
    task: Task,
    team: Team,
    first_block: int,
    layout: Layout,
    stream: Stream,
    blocks: Field,
    staples: Table,
    order: Visits,
    group: Static,
    link_weights: LinkWeights,
    regions: Field | None,
    betas: np.ndarray,
    overrelaxations: int,
) -> None:
    fork(task)
    for block in range(first_block, first_block + task.rows):
        if not claim(team, block - first_block):
            continue
        links, now = block_of(blocks, layout, block), stream_of(stream, layout, block)
        weights, region = block_of(link_weights, layout, block), block_of(regions, layout, block)
        for repetition in range(1 + overrelaxations):
            for sublattice in range(len(order.starts) - 1):
                first = at(order.starts, sublattice)
                for k in share(team, at(order.starts, sublattice + 1) - first):
                    site, mu = divmod(at(order.links, first + k), links.channels)
                    sublattices = lanes_at(order.sublattices, site * links.channels + mu, links)
                    is_due = _within(region, site, is_on_sublattice(sublattices, sublattice))
                    if regions is not None and not any_lane(is_due):
                        continue
                    around, old = staples_at(layout, links, weights, staples, group, site, mu), load(links, site, mu)
                    if repetition:
                        new = formulas.overrelaxation(old, around, group)
                    else:
                        place = link_place(lanes_at(layout.sites, site, links), links.channels, mu)
                        counter = counter_of(now, place, lanes_at(layout.chains, 0, links))
                        new = formulas.heatbath(old, around, lanes_at(betas, block, links), counter, group)
                    store(links, site, mu, formulas.choose(is_due, new, old))
                barrier(team)
