"""A defect in the boundary: the time links through a cube on one slice, with a common weight c.

Each chain has the cube at an origin of its own. To move it is to translate the links, and copies none.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lgkernels.actions.base import Action
from lgkernels.actions.loops import LoopAction
from lgkernels.chains.samplers import Chains
from lgkernels.geometry.loops import loops_from
from lgkernels.geometry.paths import Hops
from lgkernels.ops.matrix import matmul, trace

# A link by its site, relative to the origin, and its direction.
_Link = tuple[tuple[int, ...], int]


class _Loops(NamedTuple):
    """Loops of one length that pass through the defect."""

    links: Tensor  # [length, loops]: into the links near the defect, followed by their inverses
    coefficients: Tensor  # [powers of d, loops]
    powers_of_c: Tensor  # [loops, powers of c]: 1 at the number of the loop's links that are in the defect


class Defect:
    """A cube of `side` sites, for one action on one lattice."""

    def __init__(self, action: LoopAction, side: int, lattice: tuple[int, ...], device: torch.device) -> None:
        self._action, self._lattice, self._device, dims = action, lattice, device, len(lattice)
        cube = [(*site, 0) for site in product(range(side), repeat=dims - 1)]
        self._cube = self._tensor(cube)
        self._surroundings = self._tensor(list(product(*[range(-1, side + 1)] * (dims - 1), range(-1, 2))))

        loops = action._loops_in(dims)
        assert loops is not None
        table = loops_from(dims, *loops)
        walks = [
            (table.terms[crossing.loop][0], self._walk(site, crossing.after + crossing.before))
            for crossing in table.crossings[-1]
            for site in cube
        ]
        near = {link: k for k, link in enumerate(dict.fromkeys(link for _, walk in walks for link, _ in walk))}
        self._near_sites, self._near_directions = map(self._tensor, zip(*near, strict=True))
        inside = {(site, dims - 1) for site in cube}
        self._powers = 1 + max(sum(link in inside for link, _ in walk) for _, walk in walks)
        self._loops = [
            self._loops_of(list(same), near, inside) for _, same in groupby(walks, key=lambda pair: len(pair[1]))
        ]

    def weighted_action(self, origins: Tensor, weights: Tensor) -> Action:
        """The action of chains whose defects lie at `origins` `[n, D]`, and have the `weights` `[n]`."""
        dims = len(self._lattice)
        all_weights = weights.new_ones(len(origins), math.prod(self._lattice), dims)
        sites = self._sites(origins, self._cube)
        all_weights[..., -1].scatter_(1, sites, weights[:, None].expand_as(sites))
        return self._action.weighted(all_weights.view(-1, *self._lattice, dims))

    def surroundings(self, origins: Tensor) -> Tensor:
        """A mask `[n, *lattice]` of the sites that lie within one step of the defect along every axis."""
        mask = origins.new_zeros(len(origins), math.prod(self._lattice), dtype=torch.bool)
        return mask.scatter_(1, self._sites(origins, self._surroundings), True).view(-1, *self._lattice)

    def polynomial(self, chains: Chains, origins: Tensor) -> Tensor:
        """The coefficients `[n, powers]` of the action at β = 1 as a polynomial in c, less its constant."""
        places = self._sites(origins, self._near_sites) * len(self._lattice) + self._near_directions
        links = chains.links_at(places).transpose(0, 1)
        links = torch.cat((links, links.mH))
        total = torch.zeros(len(origins), self._powers, dtype=torch.float64, device=self._device)
        for loops in self._loops:
            deficit = 1 - trace(reduce(matmul, links[loops.links])).real.T.double() / links.shape[-1]
            terms = torch.zeros_like(deficit)
            for coefficient in loops.coefficients.flip(0):
                terms = (terms + coefficient) * deficit
            total += terms @ loops.powers_of_c
        return total

    def _walk(self, start: tuple[int, ...], hops: Hops) -> list[tuple[_Link, bool]]:
        """Each link of a path, and whether it is crossed forwards."""
        site, found = np.array(start), []
        for hop in hops:
            end = (site + np.eye(len(site), dtype=int)[hop >> 1] * (1 if hop & 1 else -1)) % self._lattice
            found.append(((tuple((site if hop & 1 else end).tolist()), hop >> 1), bool(hop & 1)))
            site = end
        return found

    def _loops_of(
        self,
        walks: list[tuple[Sequence[float], list[tuple[_Link, bool]]]],
        near: dict[_Link, int],
        inside: set[_Link],
    ) -> _Loops:
        counts = np.array([sum(link in inside for link, _ in walk) for _, walk in walks])
        links = [[near[link] + (0 if forwards else len(near)) for link, forwards in walk] for _, walk in walks]
        # A loop has been found once from each of its links in the defect.
        coefficients = np.array([weight for weight, _ in walks]).T / counts
        return _Loops(self._tensor(links).T, self._tensor(coefficients), self._tensor(np.eye(self._powers)[counts]))

    def _sites(self, origins: Tensor, offsets: Tensor) -> Tensor:
        """The numbers `[n, k]` of the sites at these offsets from each origin."""
        numbers = torch.zeros((), dtype=torch.int64, device=self._device)
        for extent, coordinate in zip(self._lattice, (origins[:, None] + offsets).unbind(-1), strict=True):
            numbers = numbers * extent + coordinate % extent
        return numbers

    def _tensor(self, values: Iterable[object]) -> Tensor:
        return torch.from_numpy(np.array(values)).to(self._device)
