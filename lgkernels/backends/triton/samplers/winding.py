"""The winding sweep. Each item is one tile of one chain, and no tile changes a link that another reads."""

from functools import lru_cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from lgkernels.backends.triton.fields import Item, cast, load, store, zero, zeros
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.runtime.tables import on_device
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.backends.triton.samplers.noise import WINDING, shared_uniforms, step_after, uniforms
from lgkernels.backends.triton.samplers.state import State, link_at, origin_of
from lgkernels.geometry.tiles import Tiles, tile


class Corner(NamedTuple):
    origin: tl.tensor
    x: tl.tensor
    y: tl.tensor
    width: tl.tensor  # of the lattice
    height: tl.tensor


@lru_cache(maxsize=16)
def tiles_on(lattice: tuple[int, ...], beta: float, device: torch.device) -> list[Tiles]:
    return [Tiles(*(on_device(part, device) for part in tiles)) for tiles in tile(lattice, beta)]


@triton.jit
def _edge(
    state: State, tiles: Tiles, corner: Corner, k: tl.tensor, side: tl.tensor
) -> tuple[Item, tl.tensor, tl.tensor]:
    """A side of plaquette `k` as the snake walks it, its link's index, and whether the two point the same way."""
    edge = tiles.edges + 4 * (4 * k + side)
    place = formulas.site_in_plane(corner.x, corner.y, tl.load(edge), tl.load(edge + 1), corner.width, corner.height)
    index, forwards = link_at(state, corner.origin + place, tl.load(edge + 2)), tl.load(edge + 3) == 1
    return formulas.oriented(load(state.links, index), forwards), index, forwards


@triton.jit
def _along_wall(state: State, tiles: Tiles, corner: Corner, k: tl.tensor, axis: Item) -> Item:
    """Carry the axis from where the snake enters plaquette `k` to where it leaves."""
    for side in range(tl.load(tiles.exits + k)):
        axis = formulas.axis_across(_edge(state, tiles, corner, k, side)[0], axis)
    return formulas.unit_axis(axis)


@kernel
def wind(
    count: tl.int64,
    state: State,
    tiles: Tiles,
    per_chain: tl.int64,
    plaquettes: tl.int64,
    all_tiles: tl.int64,
    width: tl.int64,
    height: tl.int64,
    accepted: tl.tensor,
) -> None:
    """Test each tile, and then turn it. The snake's walls never change, so the second pass finds the same axes."""
    index, live = items(count)
    chain, which, step = index // per_chain, index % per_chain, step_after(state, 0)
    place, offset = tl.load(tiles.numbers + which), shared_uniforms(state, step, index)
    x, y = tl.load(tiles.corners + 2 * which).to(tl.int64), tl.load(tiles.corners + 2 * which + 1).to(tl.int64)
    x, y = x + (offset[0] * width).to(tl.int64), y + (offset[1] * height).to(tl.int64)
    corner = Corner(origin_of(state, chain, 0), x % width, y % height, width, height)

    u, drop = uniforms(state, step, chain, place, WINDING), zero(state.links, index)
    first_axis, turns = formulas.axis_and_turns(u, cast(plaquettes, state.links), zeros(state.links, index))
    axis = first_axis
    for k in range(plaquettes):
        loop = formulas.unit(zeros(state.links, index))
        for side in range(4):
            loop = formulas.matmul(loop, _edge(state, tiles, corner, k, side)[0])
        drop = formulas.add_winding_drop(drop, loop, axis, turns, tl.load(state.betas + chain))
        axis = _along_wall(state, tiles, corner, k, axis)
    passes = live & formulas.accepts(u[3], drop, 0.0)
    tl.store(accepted + (chain * all_tiles + place), passes.to(tl.int64), live)

    # The last plaquette's exit would turn by 2π, which is no change.
    axis = first_axis
    for k in range(plaquettes - 1):
        axis = _along_wall(state, tiles, corner, k, axis)
        link, at, forwards = _edge(state, tiles, corner, k, tl.load(tiles.exits + k))
        turned = formulas.wound(link, axis, turns, cast(k + 1, state.links))
        store(state.links, at, formulas.oriented(turned, forwards), passes)
