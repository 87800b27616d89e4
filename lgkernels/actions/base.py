"""Actions as objects that add up."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lgkernels.geometry.paths import LoopSet
from lgkernels.groups import group_named
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.matrix import matmul

# What a user may give as an action: `action(links, beta)` returns S for each lattice.
ActionFunction = Callable[..., Tensor]


class Action(ABC):
    """An action, or one term of it. `+` adds another, or any function `action(links, beta)`."""

    @abstractmethod
    def __call__(self, links: Tensor, beta: float | Tensor) -> Tensor:
        """The action S of each lattice, `[*batch]`."""

    @abstractmethod
    def force(self, links: Tensor, beta: float | Tensor, group: str) -> Tensor:
        """The force -DᵃS, in the form of `wilson_force`."""

    @abstractmethod
    def weighted(self, weights: Tensor) -> "Action":
        """The action with a weight for each link, in all its sums of loops."""

    def __add__(self, other: ActionFunction) -> "Action":
        return Sum(as_action(self)._summands + as_action(other)._summands) if callable(other) else NotImplemented

    def __radd__(self, other: ActionFunction | int) -> "Action":
        if callable(other):
            return as_action(other) + self
        # Python's `sum` begins with zero.
        return self if other == 0 else NotImplemented

    # What the samplers ask of an action

    @property
    def _summands(self) -> tuple["Action", ...]:
        return (self,)

    @property
    def _is_of_loops(self) -> bool:
        """Whether it is known to consist of closed loops alone. A function may hold Polyakov loops or fermions."""
        return True

    @property
    def _link_weights(self) -> Tensor | None:
        """The weights that go with `_loops_in`."""
        return None

    def _loops_in(self, dims: int) -> LoopSet | None:
        """The table of its loops, if one table describes it."""
        return None

    def _with_numbers(self) -> "Action":
        """The action as it is now, with numbers in place of coefficients that are tensors."""
        return self

    def _precise(self, links: Tensor, beta: float | Tensor) -> Tensor:
        """The value for a Metropolis test, which needs the digits of double precision."""
        return self(links.to(torch.complex128), beta)


@dataclass(frozen=True)
class Function(Action):
    """A user's function as a term. Its force comes from autograd."""

    function: ActionFunction

    def __call__(self, links: Tensor, beta: float | Tensor) -> Tensor:
        return self.function(links, beta)

    def force(self, links: Tensor, beta: float | Tensor, group: str) -> Tensor:
        wants_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            variable = links if wants_graph and links.requires_grad else links.detach().clone().requires_grad_()
            (grad,) = torch.autograd.grad(self(variable, beta).sum(), variable, create_graph=wants_graph)
        return (
            from_anti_hermitian(matmul(links, grad.mH), checks.group(group, "links", links)) * group_named(group).norm
        )

    def weighted(self, weights: Tensor) -> Action:
        """A function has no loops to weigh."""
        return self

    @property
    def _is_of_loops(self) -> bool:
        return False

    def _precise(self, links: Tensor, beta: float | Tensor) -> Tensor:
        """The function may write into the links, and hold tensors in their precision. So it gets a plain copy."""
        return self(links.clone(), beta)


@dataclass(frozen=True)
class Sum(Action):
    """Terms that do not fit into one table of loops."""

    summands: tuple[Action, ...]

    def __call__(self, links: Tensor, beta: float | Tensor) -> Tensor:
        return _total([term(links, beta) for term in self.summands])

    def force(self, links: Tensor, beta: float | Tensor, group: str) -> Tensor:
        return _total([term.force(links, beta, group) for term in self.summands])

    def weighted(self, weights: Tensor) -> Action:
        return Sum(tuple(term.weighted(weights) for term in self.summands))

    @property
    def _summands(self) -> tuple[Action, ...]:
        return self.summands

    @property
    def _is_of_loops(self) -> bool:
        return all(term._is_of_loops for term in self.summands)

    def _with_numbers(self) -> Action:
        return Sum(tuple(term._with_numbers() for term in self.summands))

    def _precise(self, links: Tensor, beta: float | Tensor) -> Tensor:
        return _total([term._precise(links, beta) for term in self.summands])


def as_action(action: ActionFunction) -> Action:
    """Wrap a function. A user's subclass counts as one, since it may compute something other than its loops."""
    if isinstance(action, Action) and type(action).__module__.startswith("lgkernels."):
        return action
    if not callable(action):
        raise TypeError(f"action is {action!r}, but must be a LoopAction or a function action(links, beta)")
    return Function(action)


def _total(values: list[Tensor]) -> Tensor:
    # Unlike a stack, a sum would broadcast a term of the wrong shape.
    return torch.stack(values).sum(0)
