"""Dynamical quarks as a term of an action."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import NoReturn

from torch import Tensor

from lgkernels.actions.base import Action
from lgkernels.ops import checks


@dataclass(frozen=True)
class TwoFlavours(Action):
    """S = -log det D†D, for two flavours with the `WilsonDirac` operator D, which is antiperiodic in time.

    Add it to a gauge action, and give the sum to `Chains` or to `lgmodel.sample`, which draw its pseudofermions.
    It has no value outside them. β and link weights do not reach it.

    Args:
        kappa: the hopping parameter.
        csw: the coefficient of the clover term.
    """

    kappa: float
    csw: float = 0.0

    def __post_init__(self) -> None:
        for name in "kappa", "csw":
            # Adding zero turns -0 into 0, so that equal terms have one name.
            object.__setattr__(self, name, checks.number(name, getattr(self, name)) + 0.0)
        if self.kappa <= 0:
            raise ValueError(f"kappa is {self.kappa:g}, but must be positive: leave the term out for a quenched theory")

    def __call__(self, links: Tensor, beta: float | Tensor) -> NoReturn:
        raise TypeError(
            "an action with fermions has a value and a force only within lgkernels.Chains, which draws its "
            "pseudofermions: use Chains(links, group, action=action), or call its gauge terms alone"
        )

    def force(self, links: Tensor, beta: float | Tensor, group: str) -> NoReturn:
        """Refused, as a call is."""
        self(links, beta)

    def weighted(self, weights: Tensor) -> Action:
        """Quarks see no weights."""
        return self

    @property
    def _is_of_loops(self) -> bool:
        return False


def gauge_and_fermions(action: Action, dims: int) -> tuple[Action, tuple[TwoFlavours, ...]]:
    """The sum of an action's gauge terms, and its other terms."""
    fermions = tuple(term for term in action._summands if isinstance(term, TwoFlavours))
    if not fermions:
        return action, ()
    if not (gauge := [term for term in action._summands if not isinstance(term, TwoFlavours)]):
        raise ValueError("the action has only fermions: add a gauge term, as in LoopAction.wilson() + TwoFlavours(…)")
    if dims > 4:
        raise ValueError(f"the lattice has {dims} dimensions, but fermions need 2, 3 or 4")
    return reduce(operator.add, gauge), fermions
