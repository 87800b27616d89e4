"""The Wilson-Dirac operator, the general stencil, and conjugate gradients."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.phases import Phases, with_phases
from lgkernels.backends.reference.clover import field_strength
from lgkernels.backends.reference.matrix import matmul
from lgkernels.backends.reference.transport import at_end, wilson_line
from lgkernels.backends.solver import PATIENCE, Solver
from lgkernels.geometry.paths import path_of, planes
from lgkernels.groups import GROUPS
from lgkernels.spin import GAMMAS


def hop(links: Tensor, psi: Tensor, gamma: Tensor, hops: Sequence[Sequence[int]], phases: Phases) -> Tensor:
    links, dims = with_phases(links, phases), links.shape[-3]
    paths = [path_of(tuple(each)) for each in hops]
    carried = [matmul(at_end(psi, path, dims), wilson_line(links, path).mT.unsqueeze(-3)) for path in paths]
    return torch.einsum("oipst,...iptc->...osc", gamma, torch.stack(carried, -3)).contiguous()


def dirac_operator(
    links: Tensor, diagonal: Tensor, csw: Tensor, phases: Phases, has_clover: bool
) -> Callable[[Tensor, bool], Tensor]:
    dims, size = links.shape[-3], links.shape[-1]
    gammas, phased = torch.tensor(GAMMAS[dims], dtype=links.dtype, device=links.device), with_phases(links, phases)
    diagonal, csw = (each.reshape(*each.shape, *[1] * (dims + 2)) for each in (diagonal, csw))
    strengths = field_strength(links, GROUPS[f"U{size}"]).unbind(-3) if has_clover else ()

    def apply(psi: Tensor, is_adjoint: bool) -> Tensor:
        result = diagonal * psi
        for mu in range(dims):
            link, axis = phased[..., mu, :, :], mu - dims - 2
            ahead, behind = matmul(psi.roll(-1, axis), link.mT), matmul(psi, link.conj()).roll(1, axis)
            result = (
                result - (ahead + behind + matmul(gammas[mu], ahead - behind if is_adjoint else behind - ahead)) / 2
            )
        for (mu, nu), strength in zip(planes(dims), strengths, strict=False):
            result = result - csw / 2 * matmul(matmul(gammas[mu], gammas[nu]), matmul(psi, strength.mT))
        return result

    return apply


def wilson_dirac(
    links: Tensor, diagonal: Tensor, csw: Tensor, psi: Tensor, phases: Phases, has_clover: bool, is_adjoint: bool
) -> Tensor:
    return dirac_operator(links, diagonal, csw, phases, has_clover)(psi, is_adjoint)


class ConjugateGradients(Solver):
    """On the normal equations, for the whole lattice and in one precision."""

    stages = 1

    def __init__(self, apply: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], source: Tensor) -> None:
        super().__init__(source)
        self._apply, self._adjoint = apply, adjoint

    def residuals(self, is_first: bool = False) -> np.ndarray:
        self._r = self.per_system(self.scale) * self.source - self._apply(self.x)
        return _squares(self._r) ** 0.5

    @np.errstate(all="ignore")
    def improve(self, stage: int, norms: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, p, going = self._r, torch.zeros_like(self._r), norms > goals
        before, record, waited = np.ones_like(norms), norms, 0
        while going.any():
            self.iterations += int(going.sum())
            gradient = self._adjoint(r)
            squared = _squares(gradient)
            # Where the gradient vanishes and the residual does not, the operator is singular.
            going &= squared**0.5 > torch.finfo(r.dtype).eps * norms
            p = gradient + self.per_system(np.where(going, squared / before, 0)) * p
            image = self._apply(p)
            alpha = self.per_system(np.where(going, squared / _squares(image), 0))
            self.x, r, before = self.x + alpha * p, r - alpha * image, squared
            gains = (norms := _squares(r) ** 0.5) < 0.9 * record
            record, waited = np.where(gains, norms, record), np.where(gains, 0, waited + 1)  # type: ignore[assignment]
            going &= (norms > goals) & (waited < PATIENCE["cg"])
        return norms <= goals, norms


def _squares(field: Tensor) -> np.ndarray:
    return torch.view_as_real(field).flatten(1).square().sum(1).numpy(force=True).astype(float)


def solve(
    links: Tensor,
    diagonal: Tensor,
    csw: Tensor,
    source: Tensor,
    phases: Phases,
    has_clover: bool,
    is_adjoint: bool,
    tolerance: float,
) -> Tensor:
    operator, axes = dirac_operator(links, diagonal, csw, phases, has_clover), diagonal.ndim
    batch = torch.broadcast_shapes(*(each.shape[:axes] for each in (links, diagonal, csw, source)))
    source = source.resolve_conj().resolve_neg().expand(*batch, *source.shape[axes:]).contiguous()
    if not source.numel():
        return source.clone()

    def apply(is_adjoint: bool, psi: Tensor) -> Tensor:
        return operator(psi.view(source.shape), is_adjoint).reshape(psi.shape)

    systems = source.view(-1, *source.shape[axes:])
    solver = ConjugateGradients(partial(apply, is_adjoint), partial(apply, not is_adjoint), systems)
    return solver.solution(tolerance, np.argwhere(np.ones(batch))).view(source.shape)
