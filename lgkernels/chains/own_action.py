"""Actions as functions of the links, and what the samplers need of one."""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from lgkernels.backends import philox
from lgkernels.backends.eager import keep
from lgkernels.backends.interface import Sweeps
from lgkernels.geometry.loops import improved_loops
from lgkernels.geometry.paths import Hops, path_of
from lgkernels.geometry.tiles import tile, tile_count, tile_owners
from lgkernels.groups import group_named
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops.matrix import matmul
from lgkernels.ops.transport import wilson_line

Action = Callable[[Tensor, float], Tensor]


def improved_action(links: Tensor, beta: float, rectangles: float) -> Tensor:
    """That of `improved_loops`, summed in double precision."""

    def deficit(hops: Hops) -> Tensor:
        traces = wilson_line(links, path_of(hops)).diagonal(dim1=-2, dim2=-1).real.mean(-1)
        return (1 - traces).flatten(1).sum(1, dtype=torch.float64)

    terms = improved_loops(links.shape[-3], rectangles).terms
    return beta * torch.stack([weight * deficit(hops) for weight, hops in terms]).sum(0)


def action_force(action: Action, links: Tensor, beta: float, group: str) -> Tensor:
    """-DᵃS, by autograd."""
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
    turned, value = chains.links(), action(links, beta)
    count = torch.zeros(batch.size, dtype=torch.int64, device=batch.device)
    for tiles in tile(batch.lattice, stiffness):
        for number in tiles.numbers.tolist():
            proposal = torch.where(owners == number, turned, links)
            new_value = action(proposal, beta)
            accepted = log_uniforms[:, number] < value - new_value
            links, value = keep(accepted, proposal, links), keep(accepted, new_value, value)
            count += accepted
    chains.load(links)
    return count


@lru_cache(maxsize=4)
def _owners_on(lattice: tuple[int, ...], stiffness: float, device: torch.device) -> Tensor:
    return torch.from_numpy(tile_owners(lattice, stiffness)[..., None, None, None]).to(device)
