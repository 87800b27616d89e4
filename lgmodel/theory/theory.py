"""What is sampled: a group, a lattice, and an action at a coupling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

import lgkernels
from lgkernels import LoopAction, layouts
from lgkernels.chains import (
    Action,
    ActionFunction,
    Group,
    as_action,
    fused_loops,
    group_named,
    is_loop_action,
    is_of_loops,
    with_numbers,
)
from lgmodel.support import checks, memory
from lgmodel.support.torch_modes import guarded
from lgmodel.theory.own_action import check_action, probe_of, stiffness_of
from lgmodel.theory.phases import Start, suitable_start

BUILT_IN: dict[str, Action] = {
    "wilson": LoopAction.wilson(),
    "symanzik": LoopAction.symanzik(),
    "iwasaki": LoopAction.iwasaki(),
    "dbw2": LoopAction.dbw2(),
}
_NAMES = {action: name for name, action in BUILT_IN.items()}
# Files tell these actions by their names alone. All others leave a probe, and must not pass for one of these.
_KNOWN_BY_NAME = "wilson", "symanzik", "iwasaki"


@dataclass(frozen=True)
class Theory:
    group: Group
    beta: float
    lattice: tuple[int, ...]
    action: Action
    action_name: str
    stiffness: float  # the Wilson coupling with the same curvature, which sets step sizes and rescales the score
    probe: list[float] | None = None  # the values of the user's action on fixed links, which tell it from another

    @property
    def start(self) -> Start:
        """The start of chains that have no pilot run to choose one."""
        return suitable_start(self.group, self.stiffness, self.lattice, self.action_name)

    @property
    def is_wilson(self) -> bool:
        """Whether it is the action for which the `fast` schedules were made and checked."""
        return self.action_name == "wilson"

    @property
    def has_centre_symmetry(self) -> bool:
        """Whether the action is known to be centre symmetric. A function may hold Polyakov loops or fermions."""
        return is_of_loops(self.action)

    @property
    def is_fused(self) -> bool:
        """Whether the fused kernels can run the action."""
        return fused_loops(self.action, len(self.lattice)) is not None

    @torch.no_grad()
    def force(self, links: Tensor) -> Tensor:
        return self.action.force(links, self.beta, self.group.name)


def checked_theory(
    group_name: str,
    beta: float,
    lattice: Sequence[int] | str,
    action: ActionFunction | str | None,
    dtype: torch.dtype,
    device: torch.device,
) -> Theory:
    """Check the user's group, coupling, lattice and action, and turn them into a `Theory`."""
    group = group_named(group_name)
    beta = checks.beta(beta)
    lattice = checks.lattice(lattice)
    if action is None or action is lgkernels.wilson_action:
        action = "wilson"
    # A run has one action, whatever an optimizer does to its coefficients later.
    action = with_numbers(action)
    if is_loop_action(action):
        action = _NAMES.get(action, action)
    if isinstance(action, str) and action.lower() in BUILT_IN:
        name = action.lower()
        action = BUILT_IN[name]
    elif callable(action):
        name = checks.function_name(action)
        name = f"own {name}" if name in _KNOWN_BY_NAME else name
        action = as_action(action if is_of_loops(as_action(action)) else guarded(action))
    else:
        raise ValueError(f"action is {action!r}, but must be a function action(links, beta), or {', '.join(BUILT_IN)}")
    if name == "wilson":
        return Theory(group, beta, lattice, action, name, beta)
    what = f"trying the action on {checks.lattice_name(lattice)}"
    memory.require(2048 * math.prod(lattice) * len(lattice), device, what, "use a smaller lattice")
    links = layouts.random_links(lattice, group.name, batch=3, seed=0, dtype=dtype, device=device)
    check_action(action, name, links, beta, group)
    probe = None if name in _KNOWN_BY_NAME else probe_of(action, links, beta, group)
    return Theory(group, beta, lattice, action, name, stiffness_of(action, links, beta, group), probe)


def require_force(theory: Theory, dtype: torch.dtype, device: torch.device) -> None:
    """Refuse an action whose gradient torch cannot take."""
    if is_of_loops(theory.action):
        return
    links = layouts.random_links(theory.lattice, theory.group.name, batch=3, seed=0, dtype=dtype, device=device)
    name = theory.action_name
    try:
        finite = theory.force(links).isfinite().all()
    except RuntimeError as error:
        raise ValueError(f"the action {name} needs a gradient here, and torch cannot take it: {error}") from None
    if not finite:
        raise ValueError(f"the action {name} has a gradient that is NaN or infinite for random links")
