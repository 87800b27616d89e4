"""Which of the samplers' kernels can run an action."""

from functools import reduce
from operator import add
from typing import Any, TypeGuard

from torch import Tensor

from lgkernels.actions.base import Action, as_action
from lgkernels.actions.fermions import gauge_and_fermions
from lgkernels.actions.loops import LoopAction
from lgkernels.geometry.paths import LoopSet
from lgkernels.geometry.sublattices import clashes

# The CPU's samplers lay out every loop while they compile, and the time for that grows with their number.
_MOST_FUSED_HOPS = 200


def is_loop_action(action: object) -> TypeGuard[LoopAction]:
    """Whether the action is a `LoopAction` of numbers. A subclass may compute something other than its loops."""
    return type(action) is LoopAction and not action._has_tensors


def with_numbers(action: Any) -> Any:
    """The action as it is now, if it has coefficients that are tensors. Anything else stays as it is."""
    return action._with_numbers() if isinstance(action, Action) and as_action(action) is action else action


def is_of_loops(action: Action) -> bool:
    """Whether the action consists of closed loops alone. It then has a force, and the centre is a symmetry."""
    return action._is_of_loops


def precise_value(action: Action, links: Tensor, beta: float | Tensor) -> Tensor:
    """The action for a Metropolis test or a weight. Loops are summed in double precision."""
    return action._precise(links, beta)


def separate_terms(action: Action) -> list[Action]:
    """The terms that may have time scales of their own: each function, and then all loops together."""
    loops = [term for term in action._summands if term._is_of_loops]
    return [term for term in action._summands if not term._is_of_loops] + ([reduce(add, loops)] if loops else [])


def fused_loops(action: Action, dims: int) -> LoopSet | None:
    """The action's loops if the back ends' samplers can run it in their kernels, and otherwise None."""
    loops = action._loops_in(dims)
    return loops if loops and sum(map(len, loops.hops)) <= _MOST_FUSED_HOPS else None


def linear_loops(action: Action, lattice: tuple[int, ...]) -> LoopSet:
    """The action's loops, for the heatbath. An action that is not linear in each link is refused."""
    if gauge_and_fermions(action, len(lattice))[1]:
        raise ValueError("the heatbath cannot serve fermions, whose determinant is not local: use hmc")
    if (loops := action._with_numbers()._loops_in(len(lattice))) is None:
        if action._is_of_loops:
            raise ValueError(
                "the heatbath needs one set of link weights: add the terms and then weigh them, or use hmc"
            )
        raise ValueError(
            "the heatbath needs an action that is linear in each link, and cannot tell that of a function: "
            "write it as an lgkernels.LoopAction, or use hmc"
        )
    if not loops.is_linear:
        raise ValueError("the heatbath needs an action that is linear in each link, but this one has powers: use hmc")
    clashes(loops.hops, lattice)
    return loops
