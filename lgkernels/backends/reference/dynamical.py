"""The Dirac operator of chains, with its forces by autograd."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.interface import Batch, EvenOddDirac
from lgkernels.backends.phases import antiperiodic
from lgkernels.backends.reference.algebra import to_algebra
from lgkernels.backends.reference.clover import field_strength
from lgkernels.backends.reference.fermions import ConjugateGradients, dirac_operator
from lgkernels.backends.reference.matrix import matmul
from lgkernels.geometry.even_odd import even_sites
from lgkernels.geometry.paths import planes
from lgkernels.groups import GROUPS
from lgkernels.spin import GAMMAS


class DynamicalDirac(EvenOddDirac):
    def __init__(self, batch: Batch, kappa: float, csw: float) -> None:
        self._group, self._dims, self._diagonal, self._csw = batch.group, len(batch.lattice), 0.5 / kappa, csw
        self._is_even = torch.from_numpy(even_sites(batch.lattice)).to(batch.device)

    def load(self, links: Tensor) -> None:
        self._links, self._dirac = links, self._operator(links)

    def times(self, field: Tensor, shift: float) -> Tensor:
        whole, on_odd = field.clone(), self._dirac(field, False)[:, ~self._is_even]
        eliminated = torch.linalg.solve(self._odd_blocks(self._links), on_odd.flatten(-2)[..., None])
        whole[:, ~self._is_even] = -eliminated.view_as(on_odd)
        return self._shifted(shift, False, whole) * self._is_even[..., None, None]

    def solve(self, source: Tensor, shift: float, is_adjoint: bool, tolerance: float, is_verified: bool) -> Tensor:
        apply, adjoint = (partial(self._shifted, shift, each) for each in (is_adjoint, not is_adjoint))
        solver = ConjugateGradients(apply, adjoint, source)
        x = solver.solution(tolerance, np.arange(len(source))[:, None], is_verified)
        self.iterations += solver.iterations
        return x

    def odd_action(self) -> Tensor:
        return self._odd_action(self._links)

    def force(self, x: Tensor, y: Tensor, with_odd_action: bool) -> Tensor:
        def action(links: Tensor) -> Tensor:
            value = -2 * (y.conj() * self._operator(links)(x, False)).real.sum()
            return value + self._odd_action(links).sum() if with_odd_action else value

        grad = torch.func.grad(action)(self._links)
        return self._group.norm * to_algebra(matmul(self._links, grad.mH), self._group)

    def _operator(self, links: Tensor) -> Callable[[Tensor, bool], Tensor]:
        diagonal, csw = (links.real.new_full((), number) for number in (self._diagonal, self._csw))
        return dirac_operator(links, diagonal, csw, antiperiodic(self._dims), self._csw != 0)

    def _shifted(self, shift: float, is_adjoint: bool, psi: Tensor) -> Tensor:
        return self._dirac(psi, is_adjoint) + shift * (psi * self._is_even[..., None, None])

    def _odd_action(self, links: Tensor) -> Tensor:
        return -2 * torch.linalg.slogdet(self._odd_blocks(links)).logabsdet.sum(1, dtype=torch.float64)

    def _odd_blocks(self, links: Tensor) -> Tensor:
        """A at each odd site, as a matrix on spin and colour."""
        gammas = torch.tensor(GAMMAS[self._dims], dtype=links.dtype, device=links.device)
        spins = torch.stack([gammas[mu] @ gammas[nu] for mu, nu in planes(self._dims)])
        strengths = field_strength(links, GROUPS[f"U{links.shape[-1]}"])[:, ~self._is_even]
        clover = torch.einsum("pst,nxpab->nxsatb", spins, strengths).flatten(-2).flatten(2, 3)
        return self._diagonal * torch.eye(clover.shape[-1], device=links.device).to(clover) - self._csw / 2 * clover
