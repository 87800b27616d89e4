"""What is sampled: a group, a lattice, and an action at a coupling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

import lgkernels
from lgkernels import LoopAction, layouts
from lgkernels.chains import Action, action_force, fused_loops, group_named, has_loops, seeded_generator
from lgmodel import _checks, _memory
from lgmodel._modes import guarded
from lgmodel.phases import Start, suitable_start

BUILT_IN: dict[str, Action | None] = {
    "wilson": None,
    "symanzik": LoopAction.symanzik(),
    "iwasaki": LoopAction.iwasaki(),
    "dbw2": LoopAction.dbw2(),
}
_NAMES = {action or LoopAction.wilson(): name for name, action in BUILT_IN.items()}
# A file tells these by their names alone. All other actions leave a probe, and must not pass for one of these.
_KNOWN_BY_NAME = "wilson", "symanzik", "iwasaki"


@dataclass(frozen=True)
class Theory:
    group: str
    beta: float
    lattice: tuple[int, ...]
    action: Action | None  # None for Wilson's
    action_name: str
    stiffness: float  # the Wilson coupling with the same curvature, which sets step sizes and rescales the score
    probe: list[float] | None = None  # the values of the user's action on fixed links, which tell it from another

    @property
    def start(self) -> Start:
        """For chains that have no pilot run to choose one."""
        return suitable_start(self.group, self.stiffness, self.lattice, self.action_name)

    @property
    def has_centre_symmetry(self) -> bool:
        """Whether that is known. A function may hold Polyakov loops or fermions."""
        return self.action is None or has_loops(self.action)

    @property
    def is_fused(self) -> bool:
        """Whether the packed samplers know the action."""
        return self.action is None or fused_loops(self.action, len(self.lattice)) is not None

    def force(self, links: Tensor) -> Tensor:
        if self.action is None:
            return lgkernels.wilson_force(links, self.beta, self.group)
        return action_force(self.action, links, self.beta, group_named(self.group))


def checked_theory(
    group: str,
    beta: float,
    lattice: Sequence[int] | str,
    action: Action | str | None,
    dtype: torch.dtype,
    device: torch.device,
) -> Theory:
    group, beta, lattice = group_named(group).name, _checks.beta(beta), _checks.lattice(lattice)
    if action is None or action is lgkernels.wilson_action:
        action = "wilson"
    if has_loops(action):
        action = _NAMES.get(action, action)
    if isinstance(action, str) and action.lower() in BUILT_IN:
        name, action = action.lower(), BUILT_IN[action.lower()]
    elif callable(action):
        name = _checks.function_name(action)
        name = f"own {name}" if name in _KNOWN_BY_NAME else name
        action = action if has_loops(action) else guarded(action)
    else:
        raise ValueError(f"action is {action!r}, but must be a function action(links, beta), or {', '.join(BUILT_IN)}")
    if action is None:
        return Theory(group, beta, lattice, None, name, beta)
    what = f"trying the action on {_checks.lattice_name(lattice)}"
    _memory.require(2048 * math.prod(lattice) * len(lattice), device, what, "use a smaller lattice")
    links = layouts.random_links(lattice, group, batch=3, seed=0, dtype=dtype, device=device)
    _check_action(action, name, links, beta, group)
    probe = None if name in _KNOWN_BY_NAME else _probe(action, links, beta, group)
    return Theory(group, beta, lattice, action, name, _stiffness(action, links, beta, group), probe)


@torch.no_grad()
def _check_action(action: Action, name: str, links: Tensor, beta: float, group: str) -> None:
    value = action(links, beta)
    if not isinstance(value, Tensor) or value.shape != (len(links),):
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise ValueError(f"the action {name} returns {got} for {len(links)} lattices, but must return S, [batch]")
    if value.dtype not in (torch.float32, torch.float64):
        hint = ": a complex action cannot be sampled, so take its real part" if value.is_complex() else ""
        raise ValueError(f"the action {name} returns {value.dtype}, but must return float32 or float64{hint}")
    if not value.isfinite().all():
        raise ValueError(f"the action {name} returns NaN or infinity for random links")
    require_own_links(lambda each: action(each, beta), f"the action {name}", links[:1], group)
    omega = layouts.random_elements(links.shape[:-3], group, seed=1, dtype=links.dtype, device=links.device)
    change = (action(layouts.gauge_transform(links, omega), beta) - value).abs().max().item()
    # Rounding of the total, and of its terms, which may cancel.
    terms = links[0].numel() ** 0.5 * max(1.0, beta)
    if not change <= 30 * torch.finfo(torch.float32).eps * (value.abs().max().item() + terms):
        raise ValueError(
            f"the action {name} is not gauge invariant: a random transformation changed it by {change:.3g}"
        )


@torch.no_grad()
def require_own_links(function: Callable[[Tensor], Tensor], what: str, links: Tensor, group: str) -> None:
    """Refuse a function whose value for this one lattice changes with the rest of its batch, or from call to call."""
    alone, among = (function(torch.cat((links, _noisy_links(links, group, size))))[0] for size in (10, 0.3))
    scale = alone.double().norm() + math.sqrt(links.numel())
    if not (among - alone).double().norm() <= 1e-4 * scale:
        raise ValueError(
            f"{what} gives other values for the same links, so a Metropolis test cannot be exact. "
            "If it calls a module with dropout or a norm over the batch, call that module's eval()"
        )


def require_force(theory: Theory, dtype: torch.dtype, device: torch.device) -> None:
    if theory.action is None or has_loops(theory.action):
        return
    links = layouts.random_links(theory.lattice, theory.group, batch=3, seed=0, dtype=dtype, device=device)
    name = theory.action_name
    try:
        finite = theory.force(links).isfinite().all()
    except RuntimeError as error:
        raise ValueError(f"the action {name} needs a gradient here, and torch cannot take it: {error}") from None
    if not finite:
        raise ValueError(f"the action {name} has a gradient that is NaN or infinite for random links")


@torch.no_grad()
def _stiffness(action: Action, like: Tensor, beta: float, group: str) -> float:
    """How much a small noise on unit links raises the action, over how much it raises Wilson's at β = 1."""
    warm, cold = _noisy_links(like, group, 0.1), _noisy_links(like, group, 0)
    ratio = ((action(warm, beta) - action(cold, beta)).sum() / lgkernels.wilson_action(warm, 1).sum()).item()
    # The rounding hides differences between machines.
    return float(f"{ratio:.3g}") if 0 < ratio < math.inf else beta


@torch.no_grad()
def _probe(action: Action, like: Tensor, beta: float, group: str) -> list[float]:
    values = torch.cat([action(_noisy_links(like, group, size), beta) for size in (0.3, 1, 10)])
    return values.nan_to_num(0, 0, 0).tolist()


def _noisy_links(like: Tensor, group: str, size: float) -> Tensor:
    """The same on every device."""
    shape = *like.shape[:-2], group_named(group).dimension
    x = size * torch.randn(shape, dtype=torch.float32, device="cpu", generator=seeded_generator(0))
    return lgkernels.group_exp(x.to(like.device, like.dtype.to_real()))
