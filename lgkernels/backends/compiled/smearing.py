"""Stout smearing and the gradient flow. Each is a formula of a link and its staples."""

from typing import Any

from torch import Tensor

from lgkernels.backends.compiled.base import Grads, Ops, at_every_site
from lgkernels.formulas.gauge import smearing
from lgkernels.geometry.loops import wilson_loops
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula

# Lüscher's three stages, as x ← keep·x + push·ε·Z and U ← exp(x)·U.
_STAGES = (0.0, 1 / 4), (-17 / 9, 8 / 9), (-1.0, 3 / 4)


class SmearingOps(Ops):
    def stout(self, links: Tensor, rho: Tensor, group: Group) -> Tensor:
        return self._smear(smearing.stout, [links, rho[..., None]], [self._like(links)], group)[0]

    def stout_backward(self, grad: Tensor, links: Tensor, rho: Tensor, group: Group) -> Grads:
        grads = self._like(links), self._like(rho)
        outputs = [grads[0], grads[1][..., None]]
        self._pull_back(smearing.stout_backward, [grad], [links, rho[..., None]], outputs, group)
        return grads

    def stout_layer(self, links: Tensor, rho: Tensor, group: Group, *board: int) -> tuple[Tensor, Tensor]:
        inputs = [links, _for_each_link(rho, links)]
        outputs = [self._like(links).copy_(links), self._like(inputs[1]).zero_()]
        smeared, log_dets = self._smear(smearing.stout_layer, inputs, outputs, group, only=Checkerboard(*board))
        return smeared, self._lattice_sum(log_dets, links)

    def stout_layer_backward(
        self, grad: Tensor, grad_log_det: Tensor, links: Tensor, rho: Tensor, group: Group, *board: int
    ) -> Grads:
        grads = [grad, at_every_site(grad_log_det, links, links.shape[-3])]
        return self._layer_backward(smearing.stout_layer_backward, grads, links, rho, Checkerboard(*board), group)

    def unsmear(self, links: Tensor, rho: Tensor, group: Group, *board: int) -> Tensor:
        inputs, outputs = [links, _for_each_link(rho, links)], [self._like(links).copy_(links)]
        return self._smear(smearing.unsmear, inputs, outputs, _staple_count(links), group, only=Checkerboard(*board))[0]

    def unsmear_backward(self, grad: Tensor, links: Tensor, rho: Tensor, group: Group, *board: int) -> Grads:
        settings = _staple_count(links), group
        return self._layer_backward(smearing.unsmear_backward, [grad], links, rho, Checkerboard(*board), *settings)

    def gradient_flow(self, links: Tensor, step: float, steps: int, group: Group) -> Tensor:
        state = [links, self._reals(links, *links.shape[:-2], group.dimension).zero_()]
        for keep, push in _STAGES * steps:
            state = self._stage(state, keep, push * step, group)
        return state[0]

    def gradient_flow_backward(self, grad: Tensor, links: Tensor, step: float, steps: int, group: Group) -> Grads:
        """The flow is run again by halves, so that only one field is kept for each halving."""
        if early := steps // 2:
            middle = self.gradient_flow(links, step, early, group)
            (grad,) = self.gradient_flow_backward(grad, middle, step, steps - early, group)
            del middle
            return self.gradient_flow_backward(grad, links, step, early, group)
        states = [[links, self._reals(links, *links.shape[:-2], group.dimension).zero_()]]
        for keep, push in _STAGES[:-1]:
            states.append(self._stage(states[-1], keep, push * step, group))
        grads = [grad, states[0][1]]
        for keep, push in reversed(_STAGES):
            outputs = list(map(self._like, grads))
            self._pull_back(smearing.flow_stage_backward, grads, states.pop(), outputs, keep, push * step, group)
            grads = outputs
        return (grads[0],)

    def _stage(self, state: list[Tensor], *settings: Any) -> list[Tensor]:
        return self._smear(smearing.flow_stage, state, list(map(self._like, state)), *settings)

    def _layer_backward(
        self, formula: Formula, grads: list[Tensor], links: Tensor, rho: Tensor, only: Checkerboard, *settings: Any
    ) -> Grads:
        inputs = [links, _for_each_link(rho, links)]
        outputs = [self._like(links).copy_(grads[0]), self._like(inputs[1]).zero_()]
        self._pull_back(formula, grads, inputs, outputs, *settings, only=only)
        return outputs[0], self._like(rho).copy_(outputs[1][..., only.direction, 0])

    def _smear(
        self, formula: Formula, inputs: list[Tensor], outputs: list[Tensor], *settings: Any, **only: Checkerboard
    ) -> list[Tensor]:
        """Apply a formula of each link and its staples. The links must be the first of the inputs."""
        staples = wilson_loops(inputs[0].shape[-3]).staples
        self._kernels.along_paths(formula, staples, inputs[0], inputs, outputs, *settings, **only)
        return outputs

    def _pull_back(
        self,
        formula: Formula,
        grads: list[Tensor],
        inputs: list[Tensor],
        outputs: list[Tensor],
        *settings: Any,
        **only: Checkerboard,
    ) -> None:
        """Fill `outputs` with the gradients of the inputs of `_smear`."""
        links, staples = inputs[0], wilson_loops(inputs[0].shape[-3]).staples
        grad_staples = self._like(links).zero_() if only else self._like(links)
        self._kernels.along_paths(formula, staples, links, grads + inputs, [*outputs, grad_staples], *settings, **only)
        outputs[0] += self._kernels.paths_backward(grad_staples, staples, links, **only)


def _for_each_link(per_site: Tensor, links: Tensor) -> Tensor:
    return per_site[..., None, None].expand(*links.shape[:-2], 1)


def _staple_count(links: Tensor) -> int:
    return 2 * (links.shape[-3] - 1)
