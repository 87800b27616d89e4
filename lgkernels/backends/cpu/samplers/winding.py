"""The winding sweep. Lanes run over the tiles and chains of a block, and fetch their own links."""

from typing import Any, NamedTuple

import numpy as np

from lgkernels import philox
from lgkernels.backends.cpu.layout import Layout, block_of
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.tasks import Task, fork
from lgkernels.backends.cpu.runtime.threads import Team, claim, share
from lgkernels.backends.cpu.samplers.noise import Stream, stream_of, uniforms
from lgkernels.backends.cpu.simd.fields import Field, at, gather, lanes_at, load, look_up, scatter, store, zeros
from lgkernels.backends.cpu.simd.lanes import Lanes, any_lane, first_lane
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.geometry.tiles import Tiles
from lgkernels.tracing.reals import Real


class Jobs(NamedTuple):
    """A tile of a chain for each lane, `[registers, lanes]`. Spare lanes repeat the last job."""

    tiles: Any
    chains: Any
    x: Any
    y: Any


def assign(tiles: Tiles, lattice: tuple[int, ...], offset: tuple[int, ...], layout: Layout) -> Jobs:
    lanes = layout.chains.size
    count = len(tiles.numbers) * (lanes // layout.domains)
    numbers = np.arange(count + -count % lanes).reshape(-1, lanes)
    tile, chain = np.divmod(numbers.clip(max=count - 1), lanes // layout.domains)
    x, y = ((tiles.corners[tile, mu] + offset[mu]) % lattice[mu] for mu in range(2))
    return Jobs(tiles.numbers[tile], chain, x, y)


@compiled
def _in_chain(home: Real, chain: Real, domains: Real) -> Real:
    return home + chain * domains


@inline
def _edge(layout: Layout, lattice: tuple[int, ...], job: Jobs, links: Field, tiles: Tiles, k: int, side: int) -> Any:
    """A side of plaquette `k`: its link, each lane's site, its direction, and whether the snake walks it forwards."""
    x, y, mu = at(tiles.edges, k, side, 0), at(tiles.edges, k, side, 1), at(tiles.edges, k, side, 2)
    sites = formulas.site_in_plane(job.x, job.y, x, y, lattice[0], lattice[1])
    # On a whole lattice all lanes are at the same site.
    link = load(links, first_lane(sites), mu) if layout.domains == 1 else gather(links, _places(layout, job, sites), mu)
    return link, sites, mu, at(tiles.edges, k, side, 3) == 1


@inline
def _places(layout: Layout, job: Jobs, sites: Lanes) -> Lanes:
    return _in_chain(look_up(layout.homes, sites), job.chains, layout.domains)


@kernel
def wind(
    task: Task,
    team: Team,
    first_block: int,
    layout: Layout,
    stream: Stream,
    blocks: Field,
    counts: Field,
    axes: Field,
    lattice: tuple[int, ...],
    tiles: Tiles,
    jobs: Jobs,
    beta: float,
) -> None:
    """No tile changes a link that another reads, so a team need not wait.

    `counts` is `[blocks, registers]`, and `axes` is `[threads, plaquettes]`.
    """
    fork(task)
    size, thread = len(tiles.edges), task.number + team.rank
    for block in range(first_block, first_block + task.rows):
        if not claim(team, block - first_block):
            continue
        links, now = block_of(blocks, layout, block), stream_of(stream, layout, block)
        for register in share(team, len(jobs.tiles)):
            x, y = lanes_at(jobs.x, register, links), lanes_at(jobs.y, register, links)
            job = Jobs(lanes_at(jobs.tiles, register, links), lanes_at(jobs.chains, register, links), x, y)
            u = uniforms(links.zero, now, job.tiles, job.chains, philox.WINDING)
            (axis, turns), drop = formulas.axis_and_turns(u, float(size), zeros(links)), zeros(counts)[0]
            for k in range(size):
                entering = axis
                loop = formulas.unit(zeros(links))
                for side in range(4):
                    link, _, _, forwards = _edge(layout, lattice, job, links, tiles, k, side)
                    line = link if forwards else formulas.dagger(link)
                    loop = formulas.matmul(loop, line) if side else line
                    if side < at(tiles.exits, k):
                        axis = formulas.axis_across(line, axis)
                axis = formulas.unit_axis(axis)
                store(axes, thread, k, axis)
                drop = formulas.add_winding_drop(drop, loop, entering, turns, beta)

            accepted = formulas.accepts(u[3], drop, 0.0)
            store(counts, block, register, formulas.add_one_where(zeros(counts), accepted))
            # The last plaquette's exit would turn by 2π, which is no change.
            for k in range(size - 1 if any_lane(accepted) else 0):
                link, sites, mu, forwards = _edge(layout, lattice, job, links, tiles, k, at(tiles.exits, k))
                turned = formulas.wound(
                    link if forwards else formulas.dagger(link), load(axes, thread, k), turns, k + 1.0
                )
                turned = turned if forwards else formulas.dagger(turned)
                if layout.domains == 1:
                    store(links, first_lane(sites), mu, formulas.choose(accepted, turned, link))
                else:
                    scatter(links, _places(layout, job, sites), mu, turned, accepted)
