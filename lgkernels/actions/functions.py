"""Actions as functions of the links, and what the samplers need of one."""

from collections.abc import Callable
from typing import TypeGuard

import torch
from torch import Tensor

from lgkernels.actions.loops import LoopAction
from lgkernels.geometry.paths import LoopSet
from lgkernels.geometry.sublattices import clashes
from lgkernels.groups import Group
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops.matrix import matmul

Action = Callable[[Tensor, float], Tensor]

_WILSON = LoopAction.wilson()
# The CPU's samplers lay out every loop while they compile, and the time for that grows with their number.
_MOST_FUSED_HOPS = 200


def has_loops(action: object) -> TypeGuard[LoopAction]:
    """Whether the action is a plain `LoopAction`. A subclass may compute something other than its loops."""
    return type(action) is LoopAction


def fused_loops(action: Action | None, dims: int) -> LoopSet | None:
    """The action's loops if the back ends' samplers can run it in their kernels, and otherwise None."""
    loops = action._loops_in(dims) if has_loops(action) else None
    return loops if loops and sum(map(len, loops.hops)) <= _MOST_FUSED_HOPS else None


def linear_loops(action: Action | None, lattice: tuple[int, ...]) -> LoopSet:
    """The action's loops, for the heatbath. An action that is not linear in each link is refused."""
    action = _WILSON if action is None else action
    if not has_loops(action):
        raise ValueError(
            "the heatbath needs an action that is linear in each link, and cannot tell that of a function: "
            "write it as an lgkernels.LoopAction, or use hmc"
        )
    loops = action._loops_in(len(lattice))
    if len(loops.weights) > len(loops.hops):
        raise ValueError("the heatbath needs an action that is linear in each link, but this one has powers: use hmc")
    clashes(loops.hops, lattice)
    return loops


def action_value(action: Action, links: Tensor, beta: float) -> Tensor:
    """The action for a Metropolis test. Loops are summed in double precision, since the test needs the digits."""
    return action(links.to(torch.complex128) if has_loops(action) else links, beta)


def action_force(action: Action, links: Tensor, beta: float, group: Group) -> Tensor:
    """The force -DᵃS, by autograd unless the action is a sum of loops."""
    if has_loops(action):
        return action.force(links, beta, group.name)
    with torch.enable_grad():
        variable = links.detach().requires_grad_()
        (grad,) = torch.autograd.grad(action(variable, beta).sum(), variable)
    return from_anti_hermitian(matmul(links, grad.mH), group.name) * group.norm
