"""Quark propagators from a point source at the origin, and the meson correlators that they give. Time is last."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import SolveFailed
from lgmodel.analysis.observables.base import Observable
from lgmodel.analysis.observables.mesons import Correlator, MesonMass, PcacMass, Quarks
from lgmodel.support import checks

_TOLERANCE = 1e-10
# The most residual that a time slice may keep, over its own part of the propagator.
_TOLERANCE_OF_SLICES = 1e-8
# Each round gains the digits of the tolerance, and after these a correlator underflows.
_MOST_ROUNDS = 20


class Mesons:
    """The correlators of one measurement. Calling it measures them on the batches of an ensemble in turn."""

    def __init__(self, lattice: tuple[int, ...], kappa: float, csw: float) -> None:
        if len(lattice) > 4:
            raise ValueError(
                f"the lattice {checks.lattice_name(lattice)} has {len(lattice)} dimensions, but quarks need 2, 3 or 4"
            )
        self._quarks = Quarks(checks.number("kappa", kappa, positive=True), checks.number("csw", csw))
        self._has_gamma5, self._seen = len(lattice) % 2 == 0, 0

    def observables(self) -> dict[str, Observable]:
        channels = ["pion", "rho"] if self._has_gamma5 else ["pion"]
        masses: list[Observable] = [MesonMass(channel, self._quarks) for channel in channels]
        if self._has_gamma5:
            masses.append(PcacMass("pcac", self._quarks))
        return {each.name: each for each in (*masses, *(Correlator(channel, self._quarks) for channel in channels))}

    def __call__(self, links: Tensor) -> Iterator[tuple[str, Tensor]]:
        links = links.to(torch.complex128)
        gammas = lgkernels.gamma_matrices(links.shape[-3], device=links.device)
        dirac = lgkernels.WilsonDirac(links[:, None], *self._quarks)
        try:
            products = sum(_products(self._propagator(dirac, sources)) for sources in _sources(links, gammas.shape[-1]))
        except SolveFailed as error:
            raise FloatingPointError(
                f"on configuration {self._seen + error.system[0]}, the solve {error.cause}"
            ) from None
        self._seen += len(links)

        def traced(sink: Tensor, source: Tensor) -> Tensor:
            """Σ Tr sink · S · source† · S† over each time slice. That is a correlator, as S(0, x) = γ₅ S(x, 0)† γ₅."""
            return torch.einsum("ij,lk,ntjkil->nt", sink, source.conj(), products).real

        unit, gamma5 = gammas[0] @ gammas[0], reduce(torch.matmul, gammas)
        yield "pion", traced(unit, unit)
        if self._has_gamma5:
            yield "rho", torch.stack([traced(gamma5 @ gamma, gamma5 @ gamma) for gamma in gammas[:-1]]).mean(0)
            yield "axial", traced(gammas[-1], unit)

    def _propagator(self, dirac: lgkernels.WilsonDirac, sources: Tensor) -> Tensor:
        """A propagator falls by more than a tolerance reaches, so the far time slices are solved for again."""
        s = dirac.solve(sources, _TOLERANCE)
        for _ in range(_MOST_ROUNDS):
            residual = sources - dirac(s)
            is_rough = min(1, self._quarks.kappa) * _slice_norms(residual) > _TOLERANCE_OF_SLICES * _slice_norms(s)
            if not is_rough.any():
                return s
            s += dirac.solve(is_rough * residual, _TOLERANCE)
        raise SolveFailed(tuple(is_rough.nonzero()[0].tolist()), "does not converge on the far time slices")


def _sources(links: Tensor, spins: int) -> Iterator[Tensor]:
    """For each colour, `[spin, *lattice, spin, N]`."""
    for colour in range(links.shape[-1]):
        sources = links.new_zeros((spins, *links.shape[1:-3], spins, links.shape[-1]))
        sources.view(spins, -1, spins, links.shape[-1])[:, 0, :, colour].fill_diagonal_(1)
        yield sources


def _slice_norms(field: Tensor) -> Tensor:
    """Of a field `[n, spin, *space, T, spin, N]`, in a shape that broadcasts to it."""
    reals = torch.view_as_real(field).flatten(-3)
    squares = torch.linalg.vector_norm(reals, dim=-1).square().sum(list(range(2, field.ndim - 3)), keepdim=True)
    return squares.sqrt()[..., None, None]


def _products(s: Tensor) -> Tensor:
    """Σ S_jk S*_il over each time slice and the colours, `[n, T, j, k, i, l]`, for the spins of sink and source."""
    spins = s.shape[-2]
    rows = s.flatten(2, -4).permute(0, 3, 4, 1, 2, 5).flatten(4).flatten(2, 3)
    return (rows @ rows.mH).view(*rows.shape[:2], *[spins] * 4)
