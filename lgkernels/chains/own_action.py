"""Actions as functions of the links, and what the samplers need of one."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeGuard

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.eager import keep
from lgkernels.backends.interface import Sweeps
from lgkernels.geometry.colours import clashes
from lgkernels.geometry.paths import LoopSet
from lgkernels.geometry.tiles import tile, tile_count, tile_owners
from lgkernels.groups import group_named
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops.loops import LoopAction
from lgkernels.ops.matrix import matmul

Action = Callable[[Tensor, float], Tensor]

_WILSON = LoopAction.wilson()
# The CPU's samplers lay out every loop while they compile, and the time for that grows with their number.
_MOST_FUSED_HOPS = 200


def has_loops(action: object) -> TypeGuard[LoopAction]:
    """Whether its terms say all. A subclass may compute something else."""
    return type(action) is LoopAction


def fused_loops(action: Action | None, dims: int) -> LoopSet | None:
    """Those of an action that the packed samplers run by themselves."""
    loops = action._loops_in(dims) if has_loops(action) else None
    return loops if loops and sum(map(len, loops.hops)) <= _MOST_FUSED_HOPS else None


def linear_loops(action: Action | None, lattice: tuple[int, ...]) -> LoopSet:
    """Those of an action that the heatbath can sample. Any other is refused."""
    action = _WILSON if action is None else action
    if not has_loops(action):
        raise ValueError(
            "the heatbath needs an action that is linear in each link, and cannot tell that of a function: "
            "write it as an lgkernels.LoopAction, or use hmc"
        )
    loops = action._loops_in(len(lattice))
    if len(loops.weights) > len(loops.hops):
        raise ValueError("the heatbath needs an action that is linear in each link, but this one has powers: use hmc")
    clashes(loops.hops, lattice)
    return loops


def action_value(action: Action, links: Tensor, beta: float) -> Tensor:
    """For a Metropolis test, which needs more digits than a large sum has in single precision."""
    return action(links.to(torch.complex128) if has_loops(action) else links, beta)


def action_force(action: Action, links: Tensor, beta: float, group: str) -> Tensor:
    """-DᵃS, by autograd unless the action is one of loops."""
    if has_loops(action):
        return action.force(links, beta, group)
    with torch.enable_grad():
        variable = links.detach().requires_grad_()
        (grad,) = torch.autograd.grad(action(variable, beta).sum(), variable)
    return from_anti_hermitian(matmul(links, grad.mH), group) * group_named(group).norm


def wind_tile_by_tile(chains: Sweeps, action: Action, beta: float, stiffness: float) -> Tensor:
    """The action may couple the tiles, so each takes its own test."""
    batch, links = chains.batch, chains.links()
    offset = philox.shared_site(batch.lattice, batch.seed, chains.step)
    owners = _owners_on(batch.lattice, stiffness, batch.device).roll(offset, (0, 1))
    log_uniforms = chains.noise(chains.step, philox.WINDING, tile_count(batch.lattice, stiffness))[..., 3].log()
    # At β = 0 every tile turns.
    chains.wind(0.0, stiffness)
    turned, value = chains.links(), action_value(action, links, beta)
    count = torch.zeros(batch.size, dtype=torch.int64, device=batch.device)
    for tiles in tile(batch.lattice, stiffness):
        for number in tiles.numbers.tolist():
            proposal = torch.where(owners == number, turned, links)
            new_value = action_value(action, proposal, beta)
            accepted = log_uniforms[:, number] < value - new_value
            links, value = keep(accepted, proposal, links), keep(accepted, new_value, value)
            count += accepted
    chains.load(links)
    return count


@lru_cache(maxsize=4)
def _owners_on(lattice: tuple[int, ...], stiffness: float, device: torch.device) -> Tensor:
    return torch.from_numpy(tile_owners(lattice, stiffness)[..., None, None, None]).to(device)
