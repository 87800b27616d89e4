"""Heatbath and overrelaxation, in each SU(2) subgroup and then in the phase."""

import math
from collections.abc import Callable
from itertools import combinations, count

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.reference.maps import renormalized
from lgkernels.backends.reference.matrix import matmul, trace
from lgkernels.backends.reference.size2.group import from_quaternion, to_quaternion
from lgkernels.groups import Group

# Four uniform numbers for each link, by their purpose.
Draw = Callable[[int], Tensor]


def turned(u: Tensor, loops: Tensor, group: Group, beta: float | Tensor, draw: Draw | None) -> Tensor:
    """Draw links with the weight exp(β Re Tr(turn · loops) / N), or without `draw` overrelax them."""
    both, pairs = torch.cat((u, loops), -1), list(map(list, combinations(range(group.size), 2)))
    for subgroup, pair in enumerate(pairs):
        s, v = to_quaternion(both[..., pair, group.size :][..., pair])
        length = (s**2 + (v**2).sum(-1)).sqrt()
        turn = best = from_quaternion((s / length).nan_to_num(1), (-v / length[..., None]).nan_to_num(0))
        if draw:
            cos, sin = _angle(2 * beta / group.size * length, draw, subgroup, sphere=3)
            axes = draw(philox.HEATBATH + subgroup // 2 * philox.NEXT_DRAW)[..., subgroup % 2 * 2 :]
            height, around = 1 - 2 * axes[..., 0], 2 * math.pi * axes[..., 1]
            width = (1 - height**2).sqrt()
            axis = torch.stack((width * around.cos(), width * around.sin(), height), -1)
            turn = from_quaternion(cos, sin[..., None] * axis)
        both[..., pair, :] = matmul(matmul(turn, best), both[..., pair, :])
    u, loops = both.chunk(2, -1)
    if not group.is_special:
        mean = trace(loops) / group.size
        turn = best = torch.exp(-1j * mean.angle())
        if draw:
            turn = torch.complex(*_angle(beta * mean.abs(), draw, len(pairs), sphere=1))
        u = (turn * best)[..., None, None] * u
    return renormalized(u, group)


def _angle(alpha: Tensor, draw: Draw, subgroup: int, sphere: int) -> tuple[Tensor, Tensor]:
    """cos θ and sin θ of a point with the weight exp(α cos θ), on a sphere of 1 or 3 dimensions."""
    versine, sign, is_open = torch.zeros_like(alpha), torch.ones_like(alpha), alpha.isfinite()
    for purpose in count(philox.first_trial(subgroup), philox.NEXT_TRIAL):
        if not is_open.any():
            break
        a, b, c, d = draw(purpose).unbind(-1)
        if sphere == 1:
            proposal, passes = _wood(alpha, torch.sin(math.pi * a) ** 2, torch.cos(math.pi * a) ** 2, d, sphere)
            sign = torch.where(is_open, 1 - 2 * (a > 0.5), sign)
        else:
            cos = torch.cos(2 * math.pi * b)
            weak, passes = _wood(alpha, (1 + a.sqrt() * cos) / 2, (1 - a.sqrt() * cos) / 2, d, sphere)
            strong = -(a.log() + cos**2 * c.log()) / alpha
            proposal, passes = weak.where(alpha < 3, strong), passes.where(alpha < 3, d**2 <= 1 - strong / 2)
        versine, is_open = proposal.where(is_open, versine), is_open & ~passes
    return 1 - versine, sign * (versine * (2 - versine)).clamp(min=0).sqrt()


def _wood(alpha: Tensor, z: Tensor, rest: Tensor, u: Tensor, sphere: int) -> tuple[Tensor, Tensor]:
    b = sphere / (2 * alpha + (4 * alpha**2 + sphere**2).sqrt())
    versine, peak = 2 * b * z / (rest + b * z), 2 * b / (1 + b)
    ratio = (peak + (1 - peak) * versine) / (peak * (2 - peak))
    return versine, u.log() <= alpha * (peak - versine) + sphere * ratio.log()
