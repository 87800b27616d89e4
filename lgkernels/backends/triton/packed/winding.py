"""The winding sweep. Each item is one tile of one chain, and no tile changes a link that another reads."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

from lgkernels.backends.tiling import tile
from lgkernels.backends.triton.complexes import Complex, constant
from lgkernels.backends.triton.elementary import cos_sin_of_turns, filled, sqrt
from lgkernels.backends.triton.elements import Element, either, half_trace, invert, multiply, renormalize
from lgkernels.backends.triton.fours import Four, conjugate, rotate, scalar, scale, vector_dot, with_scalar
from lgkernels.backends.triton.lattice import table
from lgkernels.backends.triton.launch import items, kernel, number
from lgkernels.backends.triton.packed.noise import WINDING, Stream, shared_uniforms, uniforms
from lgkernels.backends.triton.packed.state import State, load_link, origin_of, store_link


class Snake(NamedTuple):
    """`tiling.Tiles` on the device."""

    numbers: tl.tensor
    corners: tl.tensor
    edges: tl.tensor
    exits: tl.tensor


class Corner(NamedTuple):
    origin: tl.tensor
    x: tl.tensor
    y: tl.tensor
    width: tl.tensor  # of the lattice
    height: tl.tensor


@lru_cache(maxsize=16)
def snakes_on(lattice: tuple[int, ...], beta: float, device: torch.device) -> list[Snake]:
    return [Snake(*(table(np.asarray(part), device) for part in tiles)) for tiles in tile(lattice, beta)]


@triton.jit
def _edge(
    state: State, snake: Snake, corner: Corner, k: tl.tensor, side: tl.tensor
) -> tuple[Element, tl.tensor, tl.tensor]:
    """A side of plaquette `k` as the snake walks it, its link's index, and whether the two point the same way."""
    edge = snake.edges + 4 * (4 * k + side)
    x, y, forwards = corner.x + tl.load(edge), corner.y + tl.load(edge + 1), tl.load(edge + 3) == 1
    x, y = tl.where(x < corner.width, x, x - corner.width), tl.where(y < corner.height, y, y - corner.height)
    index = 2 * (corner.origin + x * corner.height + y) + tl.load(edge + 2)
    link = load_link(state, index)
    return either(forwards, link, invert(link)), index, forwards


@triton.jit
def _along_wall(state: State, snake: Snake, corner: Corner, k: tl.tensor, axis: Four) -> Four:
    """Carry the axis from where the snake enters plaquette `k` to where it leaves."""
    for side in range(tl.load(snake.exits + k)):
        axis = rotate(conjugate(_edge(state, snake, corner, k, side)[0].q), axis)
    return scale(1.5 - 0.5 * vector_dot(axis, axis), axis)


@triton.jit
def _turn(axis: Four, turns: tl.tensor) -> Element:
    """exp(2πi·turns·Π) for the projector Π = (1 + axis·σ)/2."""
    cos, sin = cos_sin_of_turns(0.5 * turns)
    return Element(with_scalar(cos, scale(sin, axis)), Complex(cos, sin))


@kernel
def wind(
    count: tl.int64,
    state: State,
    seed: tl.uint64,
    clock: tl.tensor,
    first_chain: tl.int64,
    snake: Snake,
    tiles: tl.int64,
    all_tiles: tl.int64,
    plaquettes: tl.int64,
    width: tl.int64,
    height: tl.int64,
    beta: tl.float64,
    share: tl.float64,
    accepted: tl.tensor,
) -> None:
    """`share` is 1 / `plaquettes`. The walls never change, so the second pass finds the first one's axes again."""
    index, live = items(count)
    chain, which, stream = index // tiles, index % tiles, Stream(seed, tl.load(clock), first_chain)
    place, offset = tl.load(snake.numbers + which), shared_uniforms(stream, index)
    x, y = tl.load(snake.corners + 2 * which).to(tl.int64), tl.load(snake.corners + 2 * which + 1).to(tl.int64)
    x, y = x + (offset.s * width).to(tl.int64), y + (offset.x * height).to(tl.int64)
    corner = Corner(origin_of(state, chain, 0), x % width, y % height, width, height)

    u = uniforms(state, stream, chain, place, WINDING)
    pole, zero = 2 * u.s - 1, filled(u.s, 0.0)
    radius = sqrt(1 - pole * pole)
    cos, sin = cos_sin_of_turns(u.x)
    first_axis = Four(zero, radius * cos, radius * sin, pole)
    turns = tl.where(u.y < 0.5, zero + 1, zero - 1) * number(share, state.quaternions)

    axis, change = first_axis, zero
    for k in range(plaquettes):
        loop = Element(scalar(zero + 1), constant(zero, 1.0))
        for side in range(4):
            loop = multiply(loop, _edge(state, snake, corner, k, side)[0])
        change += half_trace(loop) - half_trace(multiply(_turn(axis, turns), loop))
        axis = _along_wall(state, snake, corner, k, axis)
    passes = live & (tl.log(u.z) < -number(beta, state.quaternions) * change)
    tl.store(accepted + (chain * all_tiles + place), passes.to(tl.int64), live)

    # The last plaquette's exit would turn by 2π, which is no change.
    axis = first_axis
    for k in range(plaquettes - 1):
        axis = _along_wall(state, snake, corner, k, axis)
        link, at, forwards = _edge(state, snake, corner, k, tl.load(snake.exits + k))
        turned = renormalize(multiply(_turn(axis, turns * (k + 1)), link))
        store_link(state, at, either(forwards, turned, invert(turned)), passes)
