"""Chains held as ordinary complex links."""

import math

import torch
from torch import Tensor

from lgkernels._groups import GENERATORS
from lgkernels.backends import philox
from lgkernels.backends.interface import Batch, Chains, Drift, WilsonForce, entries_of
from lgkernels.backends.reference.action import action_density, lattice_sum, plaquettes, wilson_force
from lgkernels.backends.reference.conv import bilinear_conv
from lgkernels.backends.reference.group import from_quaternion, group_exp, project, to_algebra, with_phase
from lgkernels.backends.reference.matrix import matmul
from lgkernels.backends.reference.noise import link_normals, link_uniforms, normals, uniforms
from lgkernels.backends.reference.updates import langevin_step, log_acceptance
from lgkernels.backends.reference.winding import wind
from lgkernels.backends.tiling import tile, tile_offset


class ReferenceChains(Chains):
    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        dims = len(batch.lattice)
        matrices_per_site = 16 * dims + (20 * dims + 4 * dims * dims) * hidden
        return batch.size * math.prod(batch.lattice) * matrices_per_site * 4 * batch.dtype.itemsize

    def randomize(self) -> None:
        q = torch.nn.functional.normalize(link_normals(self.batch, 0, philox.START), dim=-1)
        self._links = from_quaternion(q[..., 0], q[..., 1:])
        if self.batch.group == "U2":
            turns = link_uniforms(self.batch, 0, philox.START_PHASE)[..., 0]
            self._links = with_phase(self._links, 2 * math.pi * turns)

    def load(self, links: Tensor) -> None:
        self._links = project(links, self.batch.group)

    def links(self) -> Tensor:
        return self._links.clone()

    def snapshot(self) -> Tensor:
        return torch.view_as_real(self.links()).flatten(-3).cpu()

    def restore(self, snapshot: Tensor) -> None:
        s = snapshot.to(self.batch.device, copy=True)
        self._links = entries_of(s) if s.shape[-1] == 8 else from_quaternion(s[..., 0], s[..., 1:4])
        if s.shape[-1] == 6:
            self._links *= torch.complex(s[..., 4], s[..., 5])[..., None, None]

    def noise(self, purpose: int, places: int, normal: bool = False) -> Tensor:
        u = uniforms(self.batch, torch.arange(places, device=self.batch.device), self.step, purpose)
        return normals(u) if normal else u

    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        for _ in range(steps):
            self.load(langevin_step(self._links, self._evaluate(drift, self._links), self._kick(), step_size))
            self.step += 1

    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        count = torch.zeros(self.batch.size, dtype=torch.int64, device=self.batch.device)
        here = self._evaluate(drift, self._links)
        for _ in range(steps):
            noise = self._kick()
            proposal = project(langevin_step(self._links, here, noise, step_size), self.batch.group)
            there = self._evaluate(drift, proposal)
            accepted = self._choose(
                proposal, log_acceptance(self._links, proposal, here, there, noise, step_size, beta)
            )
            here = _where(accepted, there, here)
            count += accepted
        return count

    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True) -> Tensor:
        start = self._kick()
        proposal, end = leapfrog(self._links, start, beta, self.batch.group, step_size, steps)
        kinetic = ((end - start) * (end + start)).sum((-2, -1)) / 2
        potential = beta * (action_density(proposal) - action_density(self._links)).sum(-1)
        log_ratio = -lattice_sum((kinetic + potential)[..., None], len(self.batch.lattice))
        return self._choose(proposal, log_ratio if adjust else log_ratio + math.inf).long()

    def wind(self, beta: float, stiffness: float | None = None) -> Tensor:
        batch = self.batch
        offset = tile_offset(batch.lattice, batch.seed, self.step)
        count = torch.zeros(batch.size, dtype=torch.int64, device=batch.device)
        for tiles in tile(batch.lattice, beta if stiffness is None else stiffness):
            u = uniforms(batch, torch.as_tensor(tiles.numbers, device=batch.device), self.step, philox.WINDING)
            count += wind(self._links, tiles, offset, u, beta).sum(-1)
        self.load(self._links)
        self.step += 1
        return count

    def _kick(self) -> Tensor:
        return link_normals(self.batch, self.step, philox.KICK)[..., : GENERATORS[self.batch.group]]

    def _choose(self, proposal: Tensor, log_ratio: Tensor) -> Tensor:
        accepted = torch.log(self.noise(philox.ACCEPT, 1)[:, 0, 0]) < log_ratio
        self._links = _where(accepted, proposal, self._links)
        self.step += 1
        return accepted

    def _evaluate(self, drift: Drift, links: Tensor) -> Tensor:
        if isinstance(drift, WilsonForce):
            return drift.beta * wilson_force(links, self.batch.group)
        first, second, shift = (t.to(links.real) for t in (drift.network.first, drift.network.second, drift.shift))
        hidden = bilinear_conv(links, plaquettes(links), first, 2)
        hidden = hidden + shift[:, None, None] * torch.eye(2, dtype=links.dtype, device=links.device)
        return drift.scale * to_algebra(bilinear_conv(links, hidden, second, 2), self.batch.group)


def leapfrog(
    links: Tensor, momentum: Tensor, beta: float, group: str, step_size: float, steps: int
) -> tuple[Tensor, Tensor]:
    for step in range(steps):
        momentum = momentum + (1 if step else 0.5) * step_size * beta * wilson_force(links, group)
        links = project(matmul(group_exp(step_size * momentum), links), group)
    return links, momentum + 0.5 * step_size * beta * wilson_force(links, group)


def _where(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(accepted.view(-1, *[1] * (new.ndim - 1)), new, old)
