"""Stout smearing and the gradient flow. Each is a formula of a link and its staples.

The staples' `weights` are those of `weighted_lines`, or have no paths if all are 1.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from lgkernels.backends.compiled.arguments import Operand, Packed, like_of, plain
from lgkernels.backends.compiled.base import Grads, Ops, at_every_site
from lgkernels.formulas.gauge import smearing
from lgkernels.geometry.paths import staple_sums
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula

# Lüscher's three stages, as x ← keep·x + push·ε·Z and U ← exp(x)·U.
_STAGES = (0.0, 1 / 4), (-17 / 9, 8 / 9), (-1.0, 3 / 4)


class SmearingOps(Ops):
    def stout(self, links: Tensor, rho: Tensor, weights: Tensor, steps: int, group: Group) -> Tensor:
        state = [self._packed(links), plain(rho[..., None]) if steps > 1 else rho[..., None]]
        return self._in_turn(smearing.stout, state, weights, [(group,)] * steps, results=1)

    def stout_backward(
        self, grad: Tensor, links: Tensor, rho: Tensor, weights: Tensor, steps: int, group: Group
    ) -> Grads:
        def step_backward(grad: Tensor, links: Tensor) -> Grads:
            grads, inputs = (self._like(links), self._like(rho)), [self._packed(links), rho[..., None]]
            outputs = [grads[0], grads[1][..., None]]
            return *grads, self._pull_back(smearing.stout_backward, [grad], inputs, weights, outputs, group)

        return _by_halves(lambda links, n: self.stout(links, rho, weights, n, group), step_backward, grad, links, steps)

    def gradient_flow(self, links: Tensor, weights: Tensor, step: float, steps: int, group: Group) -> Tensor:
        stages = [(keep, push * step, group) for keep, push in _STAGES] * steps
        return self._in_turn(smearing.flow_stage, self._with_exponents(self._packed(links), group), weights, stages, 2)

    def gradient_flow_backward(
        self, grad: Tensor, links: Tensor, weights: Tensor, step: float, steps: int, group: Group
    ) -> Grads:
        def step_backward(grad: Tensor, links: Tensor) -> Grads:
            states = [self._with_exponents(self._packed(links), group)]
            for keep, push in _STAGES[:-1]:
                states.append(self._with_exponents(self._empty_as(states[0][0]), group))
                self._smear(smearing.flow_stage, states[-2], weights, states[-1], keep, push * step, group)
            grads, of_weights = [grad, self._reals(links, *links.shape[:-2], group.dimension).zero_()], []
            for keep, push in reversed(_STAGES):
                outputs, settings = list(map(self._like, grads)), (keep, push * step, group)
                of_weights += [
                    self._pull_back(smearing.flow_stage_backward, grads, states.pop(), weights, outputs, *settings)
                ]
                grads = outputs
            return grads[0], sum(of_weights[1:], of_weights[0])

        def run(links: Tensor, steps: int) -> Tensor:
            return self.gradient_flow(links, weights, step, steps, group)

        return _by_halves(run, step_backward, grad, links, steps)

    def stout_layer(
        self, links: Tensor, rho: Tensor, weights: Tensor, group: Group, *board: int
    ) -> tuple[Tensor, Tensor]:
        inputs = [links, _for_each_link(rho, links)]
        smeared, log_dets = self._like(links).copy_(links), self._like(inputs[1]).zero_()
        self._smear(smearing.stout_layer, inputs, weights, [smeared, log_dets], group, only=Checkerboard(*board))
        return smeared, self._lattice_sum(log_dets, links)

    def stout_layer_backward(
        self, grad: Tensor, grad_log_det: Tensor, links: Tensor, rho: Tensor, weights: Tensor, group: Group, *board: int
    ) -> Grads:
        grads, only = [grad, at_every_site(grad_log_det, links, links.shape[-3])], Checkerboard(*board)
        return self._layer_backward(smearing.stout_layer_backward, grads, links, rho, weights, only, group)

    def unsmear(self, links: Tensor, rho: Tensor, weights: Tensor, group: Group, *board: int) -> Tensor:
        """The sizes of the weights may add up to the number of staples at most."""
        inputs, out = [links, _for_each_link(rho, links)], self._like(links).copy_(links)
        self._smear(smearing.unsmear, inputs, weights, [out], _staple_count(links), group, only=Checkerboard(*board))
        return out

    def unsmear_backward(
        self, grad: Tensor, links: Tensor, rho: Tensor, weights: Tensor, group: Group, *board: int
    ) -> Grads:
        settings = Checkerboard(*board), _staple_count(links), group
        return self._layer_backward(smearing.unsmear_backward, [grad], links, rho, weights, *settings)

    def _packed(self, links: Operand) -> Operand:
        return self._kernels.packed(links, 3 * _staple_count(like_of(links)))

    def _empty_as(self, links: Operand) -> Operand:
        return self._kernels.empty_as(links, like_of(links).shape, like_of(links).dtype)

    def _with_exponents(self, links: Operand, group: Group) -> list[Operand]:
        """The links, and memory for the flow's x. The first stage ignores what that holds."""
        like = like_of(links)
        return [links, self._kernels.empty_as(links, (*like.shape[:-2], group.dimension), like.dtype.to_real())]

    def _in_turn(
        self, formula: Formula, state: list[Operand], weights: Tensor, stages: list[tuple[Any, ...]], results: int
    ) -> Tensor:
        """Smear with each stage's settings in turn, between two packed fields. A second result is updated in place.

        The `state` must be the only holder of its packed links, so that they are freed in time.
        """
        spare = None
        for k, settings in enumerate(stages, 1):
            if k == len(stages):
                del spare
                out: Any = self._like(like_of(state[0]))
            else:
                out = self._empty_as(state[0]) if spare is None else spare
            self._smear(formula, state, weights, [out, *state[1:results]], *settings)
            # Links that were not packed are the caller's own.
            state[0], spare = out, state[0] if k > 1 or isinstance(state[0], Packed) else None
        return out

    def _layer_backward(
        self,
        formula: Formula,
        grads: list[Tensor],
        links: Tensor,
        rho: Tensor,
        weights: Tensor,
        only: Checkerboard,
        *settings: Any,
    ) -> Grads:
        inputs = [links, _for_each_link(rho, links)]
        outputs = [self._like(links).copy_(grads[0]), self._like(inputs[1]).zero_()]
        of_weights = self._pull_back(formula, grads, inputs, weights, outputs, *settings, only=only)
        return outputs[0], self._like(rho).copy_(outputs[1][..., only.direction, 0]), of_weights

    def _smear(
        self,
        formula: Formula,
        inputs: Sequence[Operand],
        weights: Tensor,
        outputs: Sequence[Operand],
        *settings: Any,
        grads: Sequence[Tensor] = (),
        only: Checkerboard | None = None,
    ) -> None:
        """Apply a formula of any `grads`, the inputs and the staples. The links must be the first of the inputs."""
        staples, given = staple_sums(like_of(inputs[0]).shape[-3]), weights if weights.shape[-2] else None
        self._kernels.along_paths(
            formula, staples, inputs[0], [*grads, *inputs], outputs, *settings, only=only, weights=given
        )

    def _pull_back(
        self,
        formula: Formula,
        grads: list[Tensor],
        inputs: Sequence[Operand],
        weights: Tensor,
        outputs: list[Tensor],
        *settings: Any,
        only: Checkerboard | None = None,
    ) -> Tensor:
        """Fill `outputs` with the gradients of the inputs of `_smear`, and return that of the weights."""
        links, staples = inputs[0], staple_sums(outputs[0].shape[-3])
        grad_staples = self._like(outputs[0]).zero_() if only else self._empty_as(links)
        self._smear(formula, inputs, weights, [*outputs, grad_staples], *settings, grads=grads, only=only)
        if not weights.shape[-2]:
            outputs[0] += self._kernels.paths_backward(grad_staples, staples, links, only)
            return self._like(weights)
        of_links, of_weights = self._kernels.weighted_paths_backward(grad_staples, staples, links, weights, only)
        outputs[0] += of_links
        return of_weights


def _by_halves(
    run: Callable[[Tensor, int], Tensor],
    step_backward: Callable[[Tensor, Tensor], Grads],
    grad: Tensor,
    links: Tensor,
    steps: int,
) -> Grads:
    """The gradients through many steps. They are run again by halves, so that one field is kept for each halving."""
    if not (early := steps // 2):
        return step_backward(grad, links)
    grad, *of_late = _by_halves(run, step_backward, grad, run(links, early), steps - early)
    grad, *of_early = _by_halves(run, step_backward, grad, links, early)
    return grad, *map(Tensor.add_, of_early, of_late)


def _for_each_link(per_site: Tensor, links: Tensor) -> Tensor:
    return per_site[..., None, None].expand(*links.shape[:-2], 1)


def _staple_count(links: Tensor) -> int:
    return 2 * (links.shape[-3] - 1)
