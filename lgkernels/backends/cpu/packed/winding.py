"""The winding sweep. Lanes run over the tiles and chains of a block, and fetch their own links."""

from typing import NamedTuple

import numpy as np

from lgkernels.backends import philox
from lgkernels.backends.cpu.elementary import cos_sin_of_turns, log_of_normal
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, Mask, any_lane, full, lane, sqrt, where, width, zero
from lgkernels.backends.cpu.memory import gather, load_run, scatter, store
from lgkernels.backends.cpu.noise import uniforms
from lgkernels.backends.cpu.packed.fields import LINK, Field, load_algebra, store_algebra, store_link
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.packed.noise import Stream, stream_at
from lgkernels.backends.cpu.pauli import (
    Four,
    Link,
    choose,
    conjugate,
    dagger,
    dot,
    multiply,
    renormalize,
    rotate,
    rotation,
    scale,
)
from lgkernels.backends.cpu.threads import Team, share
from lgkernels.backends.tiling import Tiles

_COMPONENTS = LINK["U2"]


class Jobs(NamedTuple):
    """A tile of a chain for each lane, `[registers, lanes]`. Spare lanes repeat a job and do nothing."""

    tiles: np.ndarray
    chains: np.ndarray
    x: np.ndarray
    y: np.ndarray
    active: np.ndarray


def assign(tiles: Tiles, lattice: tuple[int, ...], offset: tuple[int, int], layout: Layout) -> Jobs:
    lanes = len(layout.chains)
    chains = lanes // layout.parts
    count = len(tiles.numbers) * chains
    numbers = np.arange(count + -count % lanes).reshape(-1, lanes)
    tile, chain = np.divmod(numbers.clip(max=count - 1), chains)
    x, y = ((tiles.corners[tile, mu] + offset[mu]) % lattice[mu] for mu in range(2))
    return Jobs(tiles.numbers[tile], chain, x, y, (numbers < count).astype(np.int64))


@inline
def _locate(layout: Layout, lattice: tuple[int, ...], job: Lanes, edge: np.ndarray, links: Field) -> Lanes:
    """Each lane's offset of the link on this edge."""
    chain, x, y = job[0], job[1] + edge[0], job[2] + edge[1]
    site = where(x < lattice[0], x, x - lattice[0]) * lattice[1] + where(y < lattice[1], y, y - lattice[1])
    if layout.parts == 1:
        return chain + (layout.homes[lane(site, 0)] + edge[2] * _COMPONENTS * width(links))
    return chain * layout.parts + gather(layout.homes, site) + edge[2] * _COMPONENTS * width(links)


@inline
def _component(layout: Layout, links: Field, at: Lanes, k: int) -> Lanes:
    # On a whole lattice all lanes are at the same site.
    if layout.parts == 1:
        return load_run(links, lane(at, 0) + k * width(links), links)
    return gather(links, at + k * width(links))


@inline
def _fetch(layout: Layout, links: Field, at: Lanes, forwards: int) -> Link:
    q0, q1 = _component(layout, links, at, 0), _component(layout, links, at, 1)
    q2, q3 = _component(layout, links, at, 2), _component(layout, links, at, 3)
    link = (q0, q1, q2, q3), _component(layout, links, at, 4), _component(layout, links, at, 5)
    return link if forwards else dagger(link)


@inline
def _replace(layout: Layout, links: Field, at: Lanes, accepted: Mask, new: Link, old: Link) -> None:
    if layout.parts == 1:
        site, mu = divmod(lane(at, 0) // (_COMPONENTS * width(links)), 2)
        chosen = (choose(accepted, new[0], old[0]), where(accepted, new[1], old[1]), where(accepted, new[2], old[2]))
        store_link(links, site, mu, chosen, True)
    else:
        components = new[0] + new[1:]
        for k in range(_COMPONENTS):
            scatter(links, at + k * width(links), components[k], accepted)


@inline
def _turn(axis: Four, turns: Lanes) -> Link:
    """exp(2πi·turns·Π) for the projector Π = (1 + axis·σ)/2."""
    cos, sin = cos_sin_of_turns(0.5 * turns)
    return (cos, sin * axis[1], sin * axis[2], sin * axis[3]), cos, sin


@kernel
def wind(
    team: Team,
    layout: Layout,
    stream: Stream,
    blocks: np.ndarray,
    counts: np.ndarray,
    axes: Field,
    lattice: tuple[int, ...],
    tiles: Tiles,
    jobs: Jobs,
    beta: float,
) -> None:
    """No tile changes a link that another reads, so a team need not wait. `counts` has a lane per job."""
    size = len(tiles.edges)
    for block in range(len(blocks)):
        links, now = blocks[block], stream_at(stream, layout, block, 0)
        for register in share(team, len(jobs.tiles)):
            first = register * width(links)
            job = (load_run(jobs.chains, first, links), load_run(jobs.x, first, links), load_run(jobs.y, first, links))
            place = load_run(jobs.tiles, first, links)
            u = uniforms(now.seed, place, now.step, job[0] + now.chain, philox.WINDING, links)
            height = 2 * u[0] - 1
            radius, (cos, sin) = sqrt(1 - height * height), cos_sin_of_turns(u[1])
            axis = zero(links), radius * cos, radius * sin, height
            turns = where(u[2] < 0.5, full(links, 1 / size), -1 / size)

            change = full(links, 0)
            for k in range(size):
                turn = _turn(axis, turns)
                loop = (
                    (full(links, 1), full(links, 0), full(links, 0), full(links, 0)),
                    full(links, 1),
                    full(links, 0),
                )
                for side in range(4):
                    edge = tiles.edges[k, side]
                    link = _fetch(layout, links, _locate(layout, lattice, job, edge, links), edge[3])
                    loop = multiply(loop, link)
                    if side < tiles.exits[k]:
                        axis = rotate(rotation(conjugate(link[0])), axis)
                axis = scale(1.5 - 0.5 * dot(axis, axis), axis)
                store_algebra(axes, k, 0, axis)
                turned = multiply(turn, loop)
                change += loop[1] * loop[0][0] - turned[1] * turned[0][0]

            accepted = (log_of_normal(u[3]) < -beta * change) & (load_run(jobs.active, first, links) > 0)
            store(counts, (block, register), where(accepted, full(links, 1), 0))
            if any_lane(accepted):
                for k in range(size - 1):
                    edge = tiles.edges[k, tiles.exits[k]]
                    at = _locate(layout, lattice, job, edge, links)
                    old = _fetch(layout, links, at, 1)
                    turn = _turn(load_algebra(axes, k, 0, None), (k + 1) * turns)
                    new = multiply(turn, old) if edge[3] else multiply(old, dagger(turn))
                    _replace(layout, links, at, accepted, renormalize(new), old)
