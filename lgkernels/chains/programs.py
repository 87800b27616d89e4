"""Running the samplers' programs of `Instruction`s: in the kernels if they know the drift, and else op by op."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lgkernels.actions.loops import WILSON
from lgkernels.backends import interface
from lgkernels.backends.eager import EagerRun, Ops
from lgkernels.backends.interface import ActionForce, Instruction, Program, Score, Sizes
from lgkernels.chains.state import ChainState
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.action import staples
from lgkernels.ops.matrix import group_exp, matmul, project
from lgkernels.ops.updates import unchecked_langevin_step, unchecked_log_acceptance

Drift = interface.Drift | Callable[[Tensor], Tensor]

_OPS = Ops(
    matmul,
    group_exp,
    lambda m, group: project(m, group.name),
    unchecked_langevin_step,
    unchecked_log_acceptance,
    staples,
    lambda m, group: from_anti_hermitian(m, group.name),
)


class Programs(ChainState):
    """A drift may also be an `ActionForce` or a `Score`, which run fused. Programs know only the gauge terms."""

    @torch.no_grad()
    def _run(
        self,
        program: Program,
        beta: float | Tensor,
        step_size: float,
        drift: Drift | None,
        allowance: float = 0.0,
        skew: float = 0.0,
    ) -> Any:
        """Run a program. If it has a test, return how many proposals each chain accepted."""
        sizes = Sizes(checks.number("step_size", step_size, lowest=0), self._coupling(beta), allowance, skew)
        drift = ActionForce(sizes.beta) if drift is None else drift
        if isinstance(drift, ActionForce) and not self._is_fused:
            drift = partial(self._gauge.force, beta=drift.strength, group=self.batch.group.name)
        if isinstance(drift, ActionForce | Score):
            assert self._is_fused or Instruction.DECIDE not in program
            accepted = self.packed.run(program, drift, sizes)
        else:
            is_plain = self._action == WILSON and not isinstance(sizes.beta, Tensor)
            value = None if is_plain else partial(self._value_of, beta=sizes.beta)
            run = EagerRun(self.packed, _OPS, self._as_function(drift), sizes, value)
            accepted = run.run(program)
            self.packed.load(run.links)
        self.step += program.count(Instruction.NEXT_STEP)
        return accepted

    def _as_function(self, drift: Drift) -> Callable[[Tensor], Tensor]:
        if not callable(drift):
            raise TypeError(f"drift is {drift!r}, but must be a function from links to algebra")
        return partial(self._checked, drift)

    def _checked(self, drift: Callable[[Tensor], Tensor], links: Tensor) -> Tensor:
        """The drift's value. The function may write into its argument, or reuse its result."""
        checks.reals("drift", value := drift(links.clone()), links, (*links.shape[:-2], self.batch.group.dimension))
        return value.clone()
