"""The quarks' share in the test of a centre move, on lattices where their exact determinant costs too much.

Let D₀ be D without its hops across the boundary of one direction. The centre leaves det D₀ alone, so only that of
R = D D₀⁻¹ matters, which differs from 1 on the two slices at the boundary alone. A pseudofermion on those slices
stands for it. If it turns with the links, its action changes only by quarks that cross the whole lattice.
"""

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.actions.fermions import TwoFlavours
from lgkernels.backends.interface import BackendChains
from lgkernels.backends.phases import antiperiodic
from lgkernels.chains.pseudofermions import ACTION_TOLERANCE, gaussian_field, squares
from lgkernels.ops.fermions import WilsonDirac
from lgkernels.ops.matrix import matmul, trace


def twist_cost(quarks: TwoFlavours, number: int, chains: BackendChains, old: Tensor, new: Tensor, mu: int) -> Tensor:
    """The change of that action, if the `new` links have the last slice of direction `mu` turned by the centre."""
    old, new, dims = old.to(torch.complex128), new.to(torch.complex128), old.shape[-3]
    cut = [0.0 if nu == mu else real for nu, real in enumerate(antiperiodic(dims)[::2])]
    opened = WilsonDirac(old, quarks.kappa, quarks.csw, cut)

    noise = gaussian_field(chains, philox.pseudofermion(number, 0))
    noise.movedim(1 + mu, 0)[1:-1] = 0
    field = WilsonDirac(old, quarks.kappa, quarks.csw)(opened.solve(noise, ACTION_TOLERANCE))
    after, before = (each.flatten(1, dims)[:, -1, mu] for each in (new, old))
    phases = trace(matmul(after, before.mH)).sgn()
    field.select(1 + mu, -1).mul_(phases.view(-1, *[1] * (dims + 1)))
    return squares(opened(WilsonDirac(new, quarks.kappa, quarks.csw).solve(field, ACTION_TOLERANCE))) - squares(noise)
