"""A method is a sequence of stages, so that a run can stop after any of them and continue later."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from torch import Tensor

from lgkernels.chains import Chains
from lgmodel.theory.theory import Theory

# The cost that is assumed for the force of another action than Wilson's, in Wilson forces.
COST_OF_ANY_ACTION = 40
# This many Wilson forces at single sites take a few seconds.
_LONGEST_STAGE = 2**27


class Stage(NamedTuple):
    update: Callable[[Chains], Tensor | None]  # returns how many proposals each chain accepted
    proposals: int = 0
    report: tuple[int, float] | None = None  # the step and the t that the callback is given afterwards
    halfway: bool = False  # from here to the first draw, the plaquette should no longer change
    keeps: bool = False  # the links afterwards are a draw
    weighs: bool = False  # `update` returns what each chain's log weight gains


class Plan(NamedTuple):
    """The stages are made as they are needed, so that a run of any length begins at once."""

    stages: Callable[[], Iterator[Stage]]
    steps: int  # the step of the last report
    proposals: int = 0  # the sum over all stages


def stretches(steps: int, cost: int, theory: Theory) -> Iterator[int]:
    """Cut `steps` steps, each of which costs so many Wilson forces, into stages of a few seconds.

    The cuts depend on the lattice alone, like all that may affect rounding. Stored runs number their stages, so the
    cuts must not change.
    """
    sites = max(2**16, math.prod(theory.lattice)) * (len(theory.lattice) - 1) ** 2
    longest = max(1, _LONGEST_STAGE // (sites * cost))
    return (min(longest, steps - done) for done in range(0, steps, longest))


def winding_sweep(theory: Theory, wanted: bool, is_quenched: bool = False) -> Iterator[Stage]:
    """Yield a winding sweep if it is wanted and the theory has a charge."""
    if wanted and theory.group.has_charge(len(theory.lattice)):
        yield Stage(partial(Chains.wind_tiles, beta=theory.beta, stiffness=theory.stiffness, is_quenched=is_quenched))


def is_draw(update: int, first: int, thin: int) -> bool:
    """Whether the links are kept after this update: at the `first` draw, and then after every `thin` more."""
    return update >= first and (update - first) % thin == 0


def pause(step: int, t: float, *, halfway: bool = False, keeps: bool = False) -> Stage:
    """A stage that changes nothing: the callback sees the links, and they may be kept as a draw."""
    return Stage(lambda chains: None, report=(step, t), halfway=halfway, keeps=keeps)
