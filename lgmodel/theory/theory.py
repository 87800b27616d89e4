"""What is sampled: a group, a lattice, and an action at a coupling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import lgkernels
from lgkernels import LoopAction, TwoFlavours, layouts
from lgkernels.chains import (
    Action,
    ActionFunction,
    Group,
    as_action,
    fused_loops,
    gauge_and_fermions,
    group_named,
    has_cheap_determinant,
    is_loop_action,
    is_of_loops,
    separate_terms,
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
# The force of fermions is a mean over so many pseudofermions. A splitting at these shares of 1/2κ makes it quieter.
_FORCE_DRAWS, _FORCE_SHIFTS = 8, (0.05, 0.3)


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

    @property
    def gauge(self) -> Action:
        """The action without its fermions."""
        return gauge_and_fermions(self.action, len(self.lattice))[0]

    @property
    def fermions(self) -> tuple[TwoFlavours, ...]:
        return gauge_and_fermions(self.action, len(self.lattice))[1]

    @property
    def quarks(self) -> TwoFlavours | None:
        """The lightest of its fermions, if it has any."""
        return max(self.fermions, key=lambda term: term.kappa, default=None)

    @property
    def has_cheap_value(self) -> bool:
        """Whether the action can judge any proposal. With fermions that takes their exact determinant."""
        return not self.fermions or has_cheap_determinant(self.group, self.lattice)

    @torch.no_grad()
    def force(self, links: Tensor) -> Tensor:
        """The part of any fermions has the noise of their pseudofermions."""
        if not self.quarks:
            return self.action.force(links, self.beta, self.group.name)
        chains = lgkernels.Chains(links, self.group.name, seed=0, action=self.action)
        return chains.mean_force(self.beta, _FORCE_DRAWS, [share / (2 * self.quarks.kappa) for share in _FORCE_SHIFTS])


def names_fermions(action_name: str) -> bool:
    return f" + {TwoFlavours.__name__}(" in action_name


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
    gauge, fermions = gauge_and_fermions(action, len(lattice)) if isinstance(action, Action) else (action, ())
    if fermions:
        # The name holds κ and c_sw in full, so whatever compares two theories by their names tells those too.
        quenched = checked_theory(group_name, beta, lattice, _unwrapped(gauge), dtype, device)
        name = " + ".join([quenched.action_name, *map(repr, fermions)])
        return replace(quenched, action=sum(fermions, quenched.action), action_name=name)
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
        action = _with_guarded_functions(as_action(action))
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


def _unwrapped(term: Any) -> Any:
    """The user's own function, if the term is one."""
    return getattr(term, "function", term)


def _with_guarded_functions(action: Action) -> Action:
    """The terms stay apart, so that each can have its own time scale."""
    if is_of_loops(action):
        return action
    terms = [term if is_of_loops(term) else as_action(guarded(_unwrapped(term))) for term in separate_terms(action)]
    return sum(terms[1:], terms[0])


def require_force(theory: Theory, dtype: torch.dtype, device: torch.device) -> None:
    """Refuse an action whose gradient torch cannot take."""
    if is_of_loops(theory.gauge):
        return
    links = layouts.random_links(theory.lattice, theory.group.name, batch=3, seed=0, dtype=dtype, device=device)
    name = theory.action_name
    try:
        with torch.no_grad():
            finite = theory.gauge.force(links, theory.beta, theory.group.name).isfinite().all()
    except RuntimeError as error:
        raise ValueError(f"the action {name} needs a gradient here, and torch cannot take it: {error}") from None
    if not finite:
        raise ValueError(f"the action {name} has a gradient that is NaN or infinite for random links")
