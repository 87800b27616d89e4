"""The Dirac operator, its solver and the general stencil, with their gradients.

Beside its passes, a back end provides three kernels on ordinary tensors. They take links `[configurations, …]`, and
fields `[systems, *lattice, channels, spin, N]`, in which the systems of one configuration follow one another.

    hop(links, psi, gamma, lines)
    hop_gamma_gradient(grad, links, psi, lines)
    hop_line_gradient(grad, links, psi, gamma_dagger, lines)
        gives the gradient by each path's line, `[configurations, *lattice, paths, N, N]`.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import plain
from lgkernels.backends.compiled.base import Grads, Paths, Wanted
from lgkernels.backends.compiled.clover import CloverOps
from lgkernels.backends.compiled.fermions.dynamical import DynamicalDirac
from lgkernels.backends.compiled.fermions.operator import PackedDirac
from lgkernels.backends.compiled.fermions.sharing import Sharing
from lgkernels.backends.compiled.fermions.solvers import KrylovSolver
from lgkernels.backends.interface import Batch, EvenOddDirac
from lgkernels.backends.phases import Phases, times_phases, with_phases
from lgkernels.geometry.paths import Sums, planes, retraced, unweighted
from lgkernels.groups import GROUPS
from lgkernels.spin import clover_spin, projector


def _lines(hops: Paths) -> Sums:
    return unweighted(hops, len(hops))


@cache
def _spin_matrices(dims: int, is_adjoint: bool) -> tuple[Tensor, Tensor]:
    """Γ of the hopping term for each hop, and of the clover term for each plane."""
    of_hops = np.array([-0.5 * projector(dims, hop, is_adjoint) for hop in range(2 * dims)])
    of_planes = np.array([clover_spin(dims, mu, nu) for mu, nu in planes(dims)])
    return torch.from_numpy(of_hops[None, None]), torch.from_numpy(of_planes[None, None])


def _overlaps(a: Tensor, b: Tensor, batch_axes: int) -> Tensor:
    """Re Σ a* b for each lattice."""
    return (torch.view_as_real(plain(a)) * torch.view_as_real(plain(b))).flatten(batch_axes).sum(-1)


class FermionOps(CloverOps):
    """The tensors of one call have equally many batch axes, which broadcast."""

    def _packed_dirac(
        self, links: Tensor, diagonal: Tensor, csw: Tensor, psi: Tensor, phases: Phases, has_clover: bool
    ) -> PackedDirac:
        sharing = Sharing(diagonal.ndim, (links, diagonal, csw), [psi])
        return PackedDirac(self, self._kernels, sharing, links, diagonal, csw if has_clover else None, phases)

    def even_odd_dirac(self, batch: Batch, kappa: float, csw: float) -> EvenOddDirac:
        return DynamicalDirac(self, self._kernels, batch, kappa, csw)

    def wilson_dirac(
        self, links: Tensor, diagonal: Tensor, csw: Tensor, psi: Tensor, phases: Phases, clover: bool, adjoint: bool
    ) -> Tensor:
        dirac = self._packed_dirac(links, diagonal, csw, psi, phases, clover)
        psi = dirac.sharing.by_system(psi)
        return dirac.sharing.as_batch(dirac.apply(psi, adjoint) if len(psi) else self._like(psi))

    def solve(
        self,
        links: Tensor,
        diagonal: Tensor,
        csw: Tensor,
        source: Tensor,
        phases: Phases,
        has_clover: bool,
        is_adjoint: bool,
        tolerance: float,
    ) -> Tensor:
        dirac = self._packed_dirac(links, diagonal, csw, source, phases, has_clover)
        sharing, source = dirac.sharing, dirac.sharing.by_system(source)
        if not len(source):
            return sharing.as_batch(self._like(source))
        return sharing.as_batch(KrylovSolver(dirac, source, is_adjoint).solution(tolerance, sharing.places()))

    def wilson_dirac_backward(
        self,
        grad: Tensor,
        links: Tensor,
        diagonal: Tensor,
        csw: Tensor,
        psi: Tensor,
        phases: Phases,
        has_clover: bool,
        is_adjoint: bool,
        wanted: Wanted = (True,) * 4,
    ) -> Grads:
        tensors, axes, dims = (links, diagonal, csw, psi), diagonal.ndim, links.shape[-3]
        if not grad.numel():
            return tuple(each.new_zeros(each.shape) for each in tensors)
        grads: list[Tensor | None] = [None] * 4
        as_channels = grad.unsqueeze(-3), psi.unsqueeze(-3)
        of_hops, of_planes = (each.to(links) for each in _spin_matrices(dims, is_adjoint))
        if wanted[0]:
            hops = [(hop,) for hop in range(2 * dims)]
            grads[0] = self._by_links(*as_channels, of_hops, hops, phases, with_phases(links, phases))
        if wanted[1]:
            grads[1] = _overlaps(grad, psi, axes)
        if has_clover and (wanted[0] or wanted[2]):
            group, sharing = GROUPS[f"U{links.shape[-1]}"], Sharing(axes, (links, csw), [grad], by_strides=False)
            # The gradient by c_sw F is that by the line of an empty path.
            of_strength = self._by_lines(sharing, *as_channels, links, of_planes, [()] * len(planes(dims)))
            if wanted[2]:
                grads[2] = _overlaps(of_strength, self.field_strength(links, group), axes)
            if grads[0] is not None:
                of_strength = (of_strength * csw[(..., *[None] * (dims + 3))]).sum_to_size(
                    *links.shape[:axes], *of_strength.shape[axes:]
                )
                grads[0] += self.field_strength_backward(of_strength, links, group)[0]
        if wanted[3]:
            grads[3] = self.wilson_dirac(links, diagonal, csw, grad, phases, has_clover, not is_adjoint)
        return _in_shapes(grads, tensors, wanted)

    def hop(self, links: Tensor, psi: Tensor, gamma: Tensor, hops: Paths, phases: Phases) -> Tensor:
        return self.hop_keeping(links, psi, gamma, hops, phases, ())[0]

    def hop_keeping(self, links: Tensor, psi: Tensor, gamma: Tensor, hops: Paths, phases: Phases, _: Wanted) -> Grads:
        """The stencil, and the links with their phases."""
        phased = with_phases(links, phases)
        return self._stencil(phased, psi, gamma, hops), phased

    def hop_backward(
        self,
        grad: Tensor,
        links: Tensor,
        psi: Tensor,
        gamma: Tensor,
        hops: Paths,
        phases: Phases,
        wanted: Wanted = (True,) * 3,
        phased: Tensor | None = None,
    ) -> Grads:
        if not grad.numel() or not psi.numel():
            return tuple(each.new_zeros(each.shape) for each in (links, psi, gamma))
        phased = with_phases(links, phases) if phased is None else phased
        grads: list[Tensor | None] = [None] * 3
        if wanted[0]:
            grads[0] = self._by_links(grad, psi, gamma, hops, phases, phased)
        if wanted[1]:
            grads[1] = self._stencil(phased, grad, gamma.transpose(0, 1).mH, [retraced(tuple(each)) for each in hops])
        if wanted[2]:
            sharing = _sharing(phased, grad)
            fields = sharing.by_system(grad), sharing.by_configuration(phased), sharing.by_system(psi)
            grads[2] = self._kernels.hop_gamma_gradient(*fields, _lines(hops))
        return _in_shapes(grads, (links, psi, gamma), wanted)

    def _stencil(self, phased: Tensor, psi: Tensor, gamma: Tensor, hops: Paths) -> Tensor:
        sharing = _sharing(phased, psi)
        psi = sharing.by_system(psi)
        if not psi.numel() or not gamma.numel():
            return sharing.as_batch(psi.new_zeros((*psi.shape[:-3], len(gamma), *psi.shape[-2:])))
        return sharing.as_batch(self._kernels.hop(sharing.by_configuration(phased), psi, plain(gamma), _lines(hops)))

    def _by_lines(
        self, sharing: Sharing, grad: Tensor, psi: Tensor, links: Tensor, gamma: Tensor, hops: Paths
    ) -> Tensor:
        fields = sharing.by_system(grad), sharing.by_configuration(links), sharing.by_system(psi)
        of_lines = self._kernels.hop_line_gradient(*fields, plain(gamma.transpose(0, 1).mH), _lines(hops))
        return of_lines.view(*sharing.of_operator, *of_lines.shape[1:])

    def _by_links(
        self, grad: Tensor, psi: Tensor, gamma: Tensor, hops: Paths, phases: Phases, phased: Tensor
    ) -> Tensor:
        of_lines = self._by_lines(_sharing(phased, grad), grad, psi, phased, gamma, hops)
        return times_phases(self._kernels.paths_backward(of_lines, _lines(hops), phased), phases, conjugate=True)


def _sharing(links: Tensor, field: Tensor) -> Sharing:
    return Sharing(links.ndim - links.shape[-3] - 3, [links], [field], by_strides=False)


def _in_shapes(grads: list[Tensor | None], tensors: Grads, wanted: Wanted) -> Grads:
    """Sum each gradient over the axes along which its tensor was broadcast. One that is missing is zero."""

    def of(grad: Tensor | None, tensor: Tensor, is_wanted: bool) -> Tensor:
        if grad is not None:
            return grad.sum_to_size(tensor.shape)
        return tensor.new_zeros(tensor.shape) if is_wanted else tensor.new_empty(()).expand(tensor.shape)

    return tuple(map(of, grads, tensors, wanted))
