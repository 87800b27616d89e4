"""A method is a sequence of stages, so that a run can stop after any of them and continue later."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from torch import Tensor

from lgkernels.chains import Chains, group_named
from lgmodel.theory import Theory

# A stage of this much work on all sites takes a few seconds.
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
    steps: int  # of the last report
    proposals: int = 0  # of all stages


def pieces(steps: int, work_per_step: int, theory: Theory) -> Iterator[int]:
    """`steps` cut into stages. The cuts depend on the lattice alone, like all that may affect rounding.

    The work of a step is its cost in Wilson forces.
    """
    sites = max(2**16, math.prod(theory.lattice)) * (len(theory.lattice) - 1) ** 2
    longest = max(1, _LONGEST_STAGE // (sites * work_per_step))
    return (min(longest, steps - done) for done in range(0, steps, longest))


def winding_sweep(theory: Theory, wanted: bool) -> Iterator[Stage]:
    """A stage, or none."""
    if wanted and group_named(theory.group).has_charge(len(theory.lattice)):
        yield Stage(partial(Chains.wind, beta=theory.beta, stiffness=theory.stiffness, counted=False))


def pause(step: int, t: float, *, halfway: bool = False, keeps: bool = False) -> Stage:
    """A moment at which the links are looked at."""
    return Stage(lambda chains: None, report=(step, t), halfway=halfway, keeps=keeps)
