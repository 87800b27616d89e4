"""A sum of loops with a weight for each link."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from lgkernels._torch_internals import constant_to_the_compiler
from lgkernels.actions.base import Action
from lgkernels.geometry.loops import loops_from
from lgkernels.geometry.paths import Hops, LoopSet, Sum, Sums, Weight, path_of
from lgkernels.groups import group_named
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.couplings import check_weights_fit, copy_of_weights, times_beta
from lgkernels.ops.matrix import trace
from lgkernels.ops.transport import wilson_line


@dataclass(frozen=True, eq=False, repr=False)
class WeightedLoops(Action):
    """S = β Σ w_L c_k (1 - Re Tr L / N)^k, where w_L is the product of the weights of the loop's links.

    Without powers, w_L L is the same loop of the links w·U, so the unweighted action's kernels do the work.
    """

    unweighted: Action  # a `LoopAction`
    weights: Tensor

    def __call__(self, links: Tensor, beta: float | Tensor) -> Tensor:
        dims, loops, weights = self._on(links)
        if not loops.is_linear:
            terms = _terms_and_loops_through_links(dims, *loops)[0]
            densities = torch.stack([_loop_and_factor(links, weights, *term, power=1)[1] for term in terms], -1)
            return times_beta(beta, links, densities.flatten(-dims - 1).sum(-1))
        # w (1 - t) = (1 - w t) - (1 - w). The two sums may nearly cancel, so they need double precision.
        weights = weights.double()
        value = self.unweighted(_scaled(links.to(torch.complex128), weights), 1.0)
        value = value - self.unweighted(torch.complex(weights, torch.zeros_like(weights))[..., None, None], 1.0)
        return times_beta(beta, links, value.to(checks.REAL[links.dtype]))

    def force(self, links: Tensor, beta: float | Tensor, group: str) -> Tensor:
        dims, loops, weights = self._on(links)
        if loops.is_linear:
            return self.unweighted.force(_scaled(links, weights), beta, group)
        sums = []
        for through_link in _terms_and_loops_through_links(dims, *loops)[1]:
            pairs = [_loop_and_factor(links, weights, *term, power=0) for term in through_link]
            sums.append(torch.stack([_scaled(loop, factor) for loop, factor in pairs]).sum(0))
        found = group_named(checks.group(group, "links", links))
        force = from_anti_hermitian(torch.stack(sums, -3), found.name) * (-found.norm / found.size)
        return times_beta(beta, links, force)

    def weighted(self, weights: Tensor) -> Action:
        weights, own = copy_of_weights(weights), tuple(self.weights.shape)
        if any(m != n and 1 not in (m, n) for m, n in zip(weights.shape[::-1], own[::-1], strict=False)):
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}, but must broadcast with the action's own, {own}"
            )
        return WeightedLoops(self.unweighted, self.weights.to(weights.device) * weights)

    def __repr__(self) -> str:
        return f"{self.unweighted!r}.weighted(weights of shape {tuple(self.weights.shape)})"

    @property
    def _link_weights(self) -> Tensor:
        return self.weights

    def _loops_in(self, dims: int) -> LoopSet:
        loops = self.unweighted._loops_in(dims)
        assert loops is not None
        return loops

    def _on(self, links: Tensor) -> tuple[int, LoopSet, Tensor]:
        """The lattice's dimensions, its loops, and the weights with all its axes, in the links' precision."""
        dims = checks.links(links)
        check_weights_fit(self.weights, links.shape)
        weights = self.weights.to(links.device, checks.REAL[links.dtype])
        shape = (*weights.shape[: -dims - 1], *links.shape[-3 - dims : -2])
        return dims, self._loops_in(dims), weights.expand(shape)


@constant_to_the_compiler
def _terms_and_loops_through_links(dims: int, hops: tuple[Hops, ...], weights: Weight) -> tuple[Sum, Sums]:
    table = loops_from(dims, hops, weights)
    return table.terms, table.through_links


def _scaled(matrices: Tensor, factors: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(matrices.resolve_conj()) * factors[..., None, None, None])


def _loop_and_factor(
    links: Tensor, weights: Tensor, polynomial: Weight, hops: Hops, power: int
) -> tuple[Tensor, Tensor]:
    """The loop L from each site, and w_L · polynomial(d) · d^power with d = 1 - Re Tr L / N."""
    loop = wilson_line(links, path_of(hops))
    numbers = torch.complex(weights, torch.zeros_like(weights))[..., None, None]
    loop_weight = wilson_line(numbers, path_of(hops))[..., 0, 0].real
    deficit = 1 - trace(loop).real / loop.shape[-1]
    value = reduce(lambda total, c: total * deficit + c, reversed(polynomial), torch.zeros_like(deficit))
    return loop, loop_weight * value * deficit**power
