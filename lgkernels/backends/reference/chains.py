"""Chains held as ordinary complex links."""

import math
from functools import partial
from itertools import product

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.eager import EagerRun, Ops
from lgkernels.backends.interface import ActionForce, BackendChains, Batch, Coupling, Drift, Program, Sizes, entries_in
from lgkernels.backends.reference.action import plaquettes, staples, wilson_force
from lgkernels.backends.reference.algebra import to_algebra
from lgkernels.backends.reference.conv import bilinear_conv
from lgkernels.backends.reference.heatbath import turned
from lgkernels.backends.reference.loops import loop_action, loop_force, loops_from_link
from lgkernels.backends.reference.maps import group_exp, haar, renormalized
from lgkernels.backends.reference.matrix import matmul, unit_like
from lgkernels.backends.reference.noise import normals, uniforms
from lgkernels.backends.reference.size2.group import from_quaternion
from lgkernels.backends.reference.updates import langevin_step, log_acceptance
from lgkernels.backends.reference.winding import wind
from lgkernels.geometry.paths import LoopSet, wilson_set
from lgkernels.geometry.sublattices import by_sublattice
from lgkernels.geometry.tiles import tile


class ReferenceChains(BackendChains):
    _links: Tensor
    _link_weights: Tensor | None = None

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        dims = len(batch.lattice)
        return math.prod(batch.shape) * (16 + (20 + 4 * dims) * hidden) * batch.dtype.itemsize

    def randomize(self) -> None:
        links, normals = self.batch.shape[:-2], self.normals(0, philox.START, philox.start_normals(self.group.size))
        turns = self.noise(0, philox.START_PHASE, math.prod(links[1:]))[..., 0].view(links)
        self._links = haar(normals, turns, self.group)

    def load(self, links: Tensor) -> None:
        self._links = renormalized(links, self.group)

    def links(self) -> Tensor:
        return self._links.clone()

    def set_link_weights(self, weights: Tensor | None) -> None:
        self._link_weights = weights

    def snapshot(self) -> Tensor:
        return torch.view_as_real(self.links()).flatten(-3)

    def restore(self, snapshot: Tensor) -> None:
        s = snapshot.to(self.batch.device, copy=True)
        links = entries_in(s, self.group)
        self._links = from_quaternion(s[..., 0], s[..., 1:4]) if links is None else links
        if s.shape[-1] == 6:
            self._links *= torch.complex(s[..., 4], s[..., 5])[..., None, None]

    def noise(self, step: int, purpose: int, places: int, normal: bool = False) -> Tensor:
        u = uniforms(self.batch, torch.arange(places, device=self.batch.device), step, purpose)
        return normals(u) if normal else u

    def run(self, program: Program, drift: Drift, sizes: Sizes) -> Tensor | None:
        ops = Ops(matmul, group_exp, renormalized, langevin_step, log_acceptance, staples, to_algebra)
        is_plain = self._is_wilson and not isinstance(sizes.beta, Tensor)
        value = None if is_plain else partial(self._value, sizes.beta)
        run = EagerRun(self, ops, partial(self._evaluate, drift), sizes, value)
        accepted, self._links = run.run(program), run.links
        return accepted

    def wind(self, beta: float, tile_beta: float) -> Tensor:
        batch = self.batch
        offset = philox.shared_site(batch.lattice, batch.seed, self.step)
        count = torch.zeros(batch.size, dtype=torch.int64, device=batch.device)
        for tiles in tile(batch.lattice, tile_beta):
            u = uniforms(batch, torch.as_tensor(tiles.numbers, device=batch.device), self.step, philox.WINDING)
            count += wind(self._links, tiles, offset, u, beta).sum(-1)
        self.load(self._links)
        return count[:, None]

    def heatbath(self, action: LoopSet, beta: Coupling, overrelaxations: int, region: Tensor | None) -> None:
        batch, dims = self.batch, len(self.batch.lattice)
        self._links = self._links.contiguous()
        for repetition, (mu, places) in product(range(1 + overrelaxations), by_sublattice(action.hops, batch.lattice)):
            sites, links = torch.as_tensor(places, device=batch.device), self._links.flatten(1, dims)
            loops = loops_from_link(self._links, mu, *action, self._link_weights).flatten(1, dims)[:, sites]
            draw = None if repetition else partial(uniforms, batch, sites * dims + mu, self.step)
            new = turned(old := links[:, sites, mu], loops, self.group, _by_chain(beta, 2), draw)
            links[:, sites, mu] = new if region is None else new.where(region.flatten(1)[:, sites, None, None], old)

    @property
    def _is_wilson(self) -> bool:
        return self._link_weights is None and self.action == wilson_set(len(self.batch.lattice))

    def _value(self, beta: Coupling, links: Tensor) -> Tensor:
        return beta * loop_action(links.to(torch.complex128), *self.action, self._link_weights)

    def _evaluate(self, drift: Drift, links: Tensor) -> Tensor:
        if isinstance(drift, ActionForce):
            if self._is_wilson:
                force = wilson_force(links, 1.0, self.group)
            else:
                force = loop_force(links, *self.action, self.group, self._link_weights)
            return _by_chain(drift.strength, force.ndim) * force
        first, second = drift.network.first.to(links.real), drift.network.second.to(links.real)
        gain, of_trace, shift = drift.modulation.to(links.real).T[..., None, None]
        loops = plaquettes(links)
        hidden = bilinear_conv(links, loops, loops, first, 2)
        mean_trace = hidden.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
        hidden = gain * hidden + (of_trace * mean_trace + shift) * unit_like(links)
        return drift.strength * to_algebra(bilinear_conv(links, hidden, hidden, second, 2), self.group)


def _by_chain(beta: Coupling, ndim: int) -> Coupling:
    """β, shaped to multiply a tensor with so many axes whose first counts the chains."""
    return beta.reshape(-1, *[1] * (ndim - 1)) if isinstance(beta, Tensor) else beta
