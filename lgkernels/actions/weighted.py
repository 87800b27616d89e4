"""A sum of loops with a weight for each link."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lgkernels.actions.base import Action
from lgkernels.actions.terms import force_of, value_of
from lgkernels.geometry.paths import LoopSet
from lgkernels.ops import checks
from lgkernels.ops.couplings import check_weights_fit, copy_of_weights, times_beta


@dataclass(frozen=True, eq=False, repr=False)
class WeightedLoops(Action):
    """S = β Σ w_L c_k (1 - Re Tr L / N)^k, where w_L is the product of the weights of the loop's links.

    Without powers, w_L L is the same loop of the links w·U, so the unweighted action's kernels do the work.
    """

    unweighted: Any  # a `LoopAction`
    weights: Tensor

    def __call__(self, links: Tensor, beta: float | Tensor) -> Tensor:
        is_plain, weights = self._on(links)
        if not is_plain:
            return times_beta(beta, links, value_of(self.unweighted.terms, links, weights))
        # w (1 - t) = (1 - w t) - (1 - w). The two sums may nearly cancel, so they need double precision.
        weights = weights.double()
        value = self.unweighted(_scaled(links.to(torch.complex128), weights), 1.0)
        value = value - self.unweighted(torch.complex(weights, torch.zeros_like(weights))[..., None, None], 1.0)
        return times_beta(beta, links, value.to(checks.REAL[links.dtype]))

    def force(self, links: Tensor, beta: float | Tensor, group: str) -> Tensor:
        is_plain, weights = self._on(links)
        if is_plain:
            return self.unweighted.force(_scaled(links, weights), beta, group)
        return times_beta(beta, links, force_of(self.unweighted.terms, links, group, weights))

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

    def _loops_in(self, dims: int) -> LoopSet | None:
        return self.unweighted._loops_in(dims)

    def _with_numbers(self) -> Action:
        return WeightedLoops(self.unweighted._with_numbers(), self.weights)

    def _on(self, links: Tensor) -> tuple[bool, Tensor]:
        """Whether each loop has one coefficient, which is a number, and the weights with all the lattice's axes."""
        dims = checks.links(links)
        check_weights_fit(self.weights, links.shape)
        weights = self.weights.to(links.device, checks.REAL[links.dtype])
        shape = (*weights.shape[: -dims - 1], *links.shape[-3 - dims : -2])
        loops = self._loops_in(dims)
        return loops is not None and loops.is_linear, weights.expand(shape)


def _scaled(matrices: Tensor, factors: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(matrices.resolve_conj()) * factors[..., None, None, None])
