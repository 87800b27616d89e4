"""Chains with any drift and any action. What the fused kernels cannot do is composed from the ops."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from lgkernels import backends
from lgkernels._groups import GENERATORS
from lgkernels.backends import interface, philox, requirements
from lgkernels.backends.interface import Batch
from lgkernels.backends.tiling import tile, tile_count, tile_offset, tile_owners
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops.matrix import group_exp, matmul, project
from lgkernels.ops.updates import langevin_step, metropolis_step

Action = Callable[[Tensor, float], Tensor]
Drift = interface.Drift | Callable[[Tensor], Tensor]


def chains_type(batch: Batch) -> type[interface.Chains]:
    """The class that runs `batch`, from the back end that its device selects."""
    name = backends.select(batch.device)
    chains = backends.load(name).Chains
    if (name, batch.device.type) == ("triton", "cuda"):
        requirements.refuse(requirements.gpu_problem(batch.device))
    return chains


def action_force(action: Action, links: Tensor, beta: float, group: str) -> Tensor:
    """-DᵃS, by autograd."""
    with torch.enable_grad():
        variable = links.detach().requires_grad_()
        (grad,) = torch.autograd.grad(action(variable, beta).sum(), variable)
    return from_anti_hermitian(matmul(links, grad.mH), group) / 2


class GeneralChains:
    """The updates of `interface.Chains`, where a drift may also be a function of the links.

    With an `action`, a Metropolis step's drift must be such a function. Without one, the action is Wilson's.
    """

    def __init__(self, batch: Batch, action: Action | None = None) -> None:
        self.batch, self.packed, self._action = batch, chains_type(batch)(batch), action

    @torch.no_grad()
    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        if not callable(drift):
            self.packed.langevin(drift, step_size, steps)
            return
        links = self.packed.links()
        for _ in range(steps):
            links = self._proposal(links, drift(links), self._kick(), step_size)
            self.packed.step += 1
        self.packed.load(links)

    @torch.no_grad()
    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        if not callable(drift):
            assert self._action is None
            return self.packed.metropolis(drift, beta, step_size, steps)
        links, action, count = self.packed.links(), self._action, self._counters()
        here, value = drift(links), action(links, beta) if action else None
        for _ in range(steps):
            kick = self._kick()
            proposal = self._proposal(links, here, kick, step_size)
            there, new_value = drift(proposal), action(proposal, beta) if action else None
            links, accepted, _ = metropolis_step(
                links,
                proposal,
                drift=here,
                proposal_drift=there,
                noise=kick,
                uniform=self._uniform(),
                step_size=step_size,
                beta=None if action else beta,
                action_change=None if value is None or new_value is None else new_value - value,
            )
            here = _where(accepted, there, here)
            if value is not None and new_value is not None:
                value = _where(accepted, new_value, value)
            count += accepted
            self.packed.step += 1
        self.packed.load(links)
        return count

    @torch.no_grad()
    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True) -> Tensor:
        action, group = self._action, self.batch.group
        if action is None:
            return self.packed.hmc(beta, step_size, steps, adjust)
        links, start = self.packed.links(), self._kick()
        proposal, end = links, start + step_size / 2 * action_force(action, links, beta, group)
        for step in range(1, steps + 1):
            proposal = project(matmul(group_exp(step_size * end), proposal), group)
            end += (step_size if step < steps else step_size / 2) * action_force(action, proposal, beta, group)
        kinetic = ((end - start) * (end + start)).flatten(1).sum(1, dtype=torch.float64) / 2
        log_ratio = action(links, beta) - action(proposal, beta) - kinetic
        accepted = self._uniform().log() < (log_ratio if adjust else log_ratio + math.inf)
        self.packed.load(_where(accepted, proposal, links))
        self.packed.step += 1
        return accepted.long()

    @torch.no_grad()
    def wind(self, beta: float, stiffness: float) -> Tensor:
        """`stiffness` is the Wilson coupling that the action resembles, and sizes the tiles."""
        action, batch = self._action, self.batch
        if action is None:
            return self.packed.wind(beta)
        links, offset = self.packed.links(), tile_offset(batch.lattice, batch.seed, self.packed.step)
        owners = _owners_on(batch.lattice, stiffness, batch.device).roll(offset, (0, 1))
        log_uniforms = self.packed.noise(philox.WINDING, tile_count(batch.lattice, stiffness))[..., 3].log()
        # At β = 0 every tile turns. The action may couple them, so each then takes its own test.
        self.packed.wind(0.0, stiffness)
        turned, value, count = self.packed.links(), action(links, beta), self._counters()
        for tiles in tile(batch.lattice, stiffness):
            for number in tiles.numbers.tolist():
                proposal = torch.where(owners == number, turned, links)
                new_value = action(proposal, beta)
                accepted = log_uniforms[:, number] < value - new_value
                links, value = _where(accepted, proposal, links), _where(accepted, new_value, value)
                count += accepted
        self.packed.load(links)
        return count

    def _proposal(self, links: Tensor, drift: Tensor, kick: Tensor, step_size: float) -> Tensor:
        return project(langevin_step(links, drift=drift, noise=kick, step_size=step_size), self.batch.group)

    def _kick(self) -> Tensor:
        links = *self.batch.lattice, len(self.batch.lattice)
        normals = self.packed.noise(philox.KICK, math.prod(links), normal=True)
        return normals.view(-1, *links, 4)[..., : GENERATORS[self.batch.group]].contiguous()

    def _uniform(self) -> Tensor:
        return self.packed.noise(philox.ACCEPT, 1)[:, 0, 0]

    def _counters(self) -> Tensor:
        return torch.zeros(self.batch.size, dtype=torch.int64, device=self.batch.device)


@lru_cache(maxsize=4)
def _owners_on(lattice: tuple[int, ...], stiffness: float, device: torch.device) -> Tensor:
    return torch.from_numpy(tile_owners(lattice, stiffness)[..., None, None, None]).to(device)


def _where(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(accepted.view(-1, *[1] * (new.ndim - 1)), new, old)
