"""The winding move: every plaquette of a tile turns by 2π/n about one transported projector."""

import math
from functools import reduce

import torch
from torch import Tensor

from lgkernels.backends.reference.matrix import matmul
from lgkernels.geometry.tiles import Tiles


def wind(links: Tensor, tiles: Tiles, offset: tuple[int, ...], u: Tensor, beta: float) -> Tensor:
    """Update `links` in place with uniforms `u`, `[chains, tiles, 4]`. Returns which tiles accepted."""
    corners = torch.as_tensor(tiles.corners + offset, device=links.device)

    def index(x: int, y: int, mu: int) -> tuple[slice, Tensor, Tensor, int]:
        return slice(None), (corners[:, 0] + x) % links.shape[1], (corners[:, 1] + y) % links.shape[2], mu

    # The projector is axis · axis†, and starts within the first two colours.
    pole, size = u[..., 0], links.shape[-1]
    colours = pole.sqrt() + 0j, torch.polar((1 - pole).sqrt(), 2 * math.pi * u[..., 1]), 0j * pole
    axis = _unit_length(torch.stack(colours[:size], -1)[..., None])
    angle = torch.where(u[..., 2] < 0.5, 1, -1).to(u.dtype) * (2 * math.pi / len(tiles.edges))

    change = torch.zeros_like(pole)
    crossed = []
    for k, (edges, leaving) in enumerate(zip(tiles.edges.tolist(), tiles.exits.tolist(), strict=True), 1):
        sides = [links[index(*link)] if forwards else links[index(*link)].mH for *link, forwards in edges]
        change -= beta * _change_by_turn(reduce(matmul, sides), axis, angle).diagonal(0, -2, -1).real.mean(-1)
        for wall in sides[:leaving]:
            axis = matmul(wall.mH, axis)
        axis = _unit_length(axis)
        *link, forwards = edges[leaving]
        turned = sides[leaving] + _change_by_turn(sides[leaving], axis, k * angle)
        crossed.append((index(*link), turned if forwards else turned.mH))

    accepted = torch.log(u[..., 3]) < -change
    # The last plaquette's exit would turn by 2π, which is no change.
    for where, turned in crossed[:-1]:
        links[where] = torch.where(accepted[..., None, None], turned, links[where])
    return accepted


def _unit_length(axis: Tensor) -> Tensor:
    return axis / torch.linalg.vector_norm(axis, dim=-2, keepdim=True)


def _change_by_turn(m: Tensor, axis: Tensor, angle: Tensor) -> Tensor:
    """(exp(i·angle·Π) - 1) · m"""
    return (1j * angle).expm1()[..., None, None] * axis * matmul(axis.mH, m)
