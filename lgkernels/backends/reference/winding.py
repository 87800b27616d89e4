"""The winding move: every plaquette of a tile turns by 2π/n about one transported projector."""

import math
from functools import reduce

import torch
from torch import Tensor

from lgkernels.backends.reference.group import from_quaternion, group_exp, to_quaternion
from lgkernels.backends.reference.matrix import matmul
from lgkernels.geometry.tiles import Tiles


def wind(links: Tensor, tiles: Tiles, offset: tuple[int, ...], u: Tensor, beta: float) -> Tensor:
    """Update `links` in place with uniforms `u`, `[chains, tiles, 4]`. Returns which tiles accepted."""
    corners = torch.as_tensor(tiles.corners + offset, device=links.device)

    def index(x: int, y: int, mu: int) -> tuple[slice, Tensor, Tensor, int]:
        return slice(None), (corners[:, 0] + x) % links.shape[1], (corners[:, 1] + y) % links.shape[2], mu

    height, azimuth = 2 * u[..., 0] - 1, 2 * math.pi * u[..., 1]
    radius = torch.sqrt(1 - height * height)
    axis = torch.stack((radius * azimuth.cos(), radius * azimuth.sin(), height), -1)
    angle = torch.where(u[..., 2:3] < 0.5, 1, -1).to(u.dtype) * (2 * math.pi / len(tiles.edges))

    change = torch.zeros_like(height)
    crossed = []
    for k, (edges, leaving) in enumerate(zip(tiles.edges.tolist(), tiles.exits.tolist(), strict=True), 1):
        sides = [links[index(*link)] if forwards else links[index(*link)].mH for *link, forwards in edges]
        loop = reduce(matmul, sides)
        change += beta * to_quaternion(loop - matmul(_turn(axis, angle), loop))[0]
        for wall in sides[:leaving]:
            axis = to_quaternion(matmul(wall.mH, matmul(from_quaternion(0 * height, axis), wall)))[1]
        axis = torch.nn.functional.normalize(axis, dim=-1)
        *link, forwards = edges[leaving]
        turned = matmul(_turn(axis, k * angle), sides[leaving])
        crossed.append((index(*link), turned if forwards else turned.mH))

    accepted = torch.log(u[..., 3]) < -change
    # The last plaquette's exit would turn by 2π, which is no change.
    for where, turned in crossed[:-1]:
        links[where] = torch.where(accepted[..., None, None], turned, links[where])
    return accepted


def _turn(axis: Tensor, angle: Tensor) -> Tensor:
    """exp(i·angle·Π) for the projector Π = (1 + axis·σ)/2."""
    return group_exp(torch.cat((angle * axis, angle), -1))
