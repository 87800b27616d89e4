"""Tempering on the boundary condition. docs/topology.md has the method.

Each chain is a set of replicas, one on every rung of a ladder of the defect's weights. A swap exchanges the weights of
two replicas, so no link moves. Only the replica on the last rung, which is periodic, is ever kept.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from lgkernels.chains import Action, Batch, Chains, Defect, is_loop_action
from lgmodel.sampling.stages import Plan, Stage
from lgmodel.support import checks
from lgmodel.theory.theory import Theory

MOST_REPLICAS = 1000
# Where a replica is on its round trip.
_NOT_BEGUN, _GOING_DOWN, _COMING_BACK = range(3)
_STATE = "holders", "origins", "legs", "round_trips", "accepted", "offers"


def checked_defect(side: int, theory: Theory) -> int:
    if not is_loop_action(theory.gauge):
        raise ValueError(
            f"a defect needs an lgkernels.LoopAction without weights, but the action is {theory.action_name}"
        )
    if (side := checks.integer("defect", side)) > (most := min(theory.lattice[:-1])):
        raise ValueError(
            f"defect is {side}, which is larger than the lattice {checks.lattice_name(theory.lattice)}: "
            f"its side must be at most {most}"
        )
    return side


def checked_ladder(ladder: Sequence[float]) -> list[float]:
    """The weights in rising order."""
    if isinstance(ladder, str) or not hasattr(ladder, "__iter__"):
        raise TypeError(f"ladder is {ladder!r}, but must list the replicas' weights, such as [0, 0.3, 0.6, 1]")
    rungs = sorted(checks.number("a weight of the ladder", weight) for weight in ladder)
    if not 2 <= len(rungs) <= MOST_REPLICAS or rungs[-1] != 1 or any(a == b for a, b in pairwise(rungs)):
        raise ValueError(
            f"ladder is {rungs}, but needs 2 to {MOST_REPLICAS:,} different weights, of which 1 is the largest"
        )
    return rungs


class Replicas(Chains):
    """The replicas of a batch of chains. Row k·R + r holds replica r of chain k.

    Attributes:
        holders: `[chains, rungs]`, the replica on each rung.
        origins: `[rows, D]`, where each replica has its defect.
        legs, round_trips: `[chains, replicas]`. A round trip leads from the last rung to the first, and back.
        accepted, offers: the swaps of each pair of rungs, `[chains, rungs - 1]`, and how many each has been offered.
    """

    holders: Tensor
    origins: Tensor
    legs: Tensor
    round_trips: Tensor
    accepted: Tensor
    offers: Tensor
    _defect: Defect
    _quarks: tuple[Action, ...]  # They do not see the defect, so a swap takes no solve.
    _beta: float
    _ladder: Tensor

    @classmethod
    def on_ladder(cls, batch: Batch, theory: Theory, side: int, ladder: Sequence[float]) -> Self:
        """Replicas without links yet, for the chains of `batch`."""
        gauge = theory.gauge
        assert is_loop_action(gauge)
        size, count, device = batch.size, len(ladder), batch.device
        replicas = cls.blank(replace(batch, size=size * count, first=batch.first * count), theory.action)
        replicas._defect, replicas._beta = Defect(gauge, side, theory.lattice, device), theory.beta
        replicas._quarks = theory.fermions
        replicas.holders = torch.arange(count, device=device).repeat(size, 1)
        replicas.origins = replicas.holders.new_zeros(size * count, len(theory.lattice))
        replicas.legs, replicas.round_trips = (torch.zeros_like(replicas.holders) for _ in range(2))
        replicas.forget_swaps()
        replicas.set_ladder(ladder)
        return replicas

    @property
    def periodic(self) -> Tensor:
        """The row of each chain's periodic replica."""
        return self._rows[:, -1]

    @property
    def swap_rates(self) -> Tensor:
        return self.accepted.double() / self.offers

    def set_ladder(self, ladder: Sequence[float]) -> None:
        # The swaps must see the weights as the kernels do, after rounding.
        self._ladder = (
            torch.tensor(ladder, dtype=self.batch.dtype.to_real(), device="cpu").double().to(self.batch.device)
        )
        self._weigh_defects()

    def forget_swaps(self) -> None:
        self.accepted, self.offers = torch.zeros_like(self.holders[:, 1:]), self.holders.new_zeros(())

    def temper(self, local_sweeps: int) -> None:
        """Offer swaps, and again after each of so many sweeps round the defect."""
        self.swap()
        for _ in range(local_sweeps):
            self.heatbath(self._beta, 1, self._defect.surroundings(self.origins))
            self.swap()

    def swap(self) -> Tensor:
        """Offer the even pairs of rungs a swap and then the odd ones, and move the periodic replica's defect.

        Taking the pairs in turn keeps a replica going one way while it is accepted. Returns the work of each swap.
        """
        polynomial, noise = self._defect.polynomial(self, self.origins), self.uniforms(1 + len(self.batch.lattice))
        steps = self._powers(polynomial).diff(dim=0)
        log_uniforms, work = (
            noise[:, 0].view_as(self.holders).log(),
            torch.empty_like(self.accepted, dtype=torch.float64),
        )
        for first in 0, 1:
            lower, upper = slice(first, -1, 2), slice(first + 1, None, 2)
            rows, pairs = self._rows, slice(first, None, 2)
            difference = polynomial[rows[:, lower]] - polynomial[rows[:, upper]]
            work[:, pairs] = self._beta * (difference * steps[pairs]).sum(-1)
            passes = log_uniforms[:, lower] < -work[:, pairs]
            below, above = self.holders[:, lower], self.holders[:, upper]
            self.holders[:, lower], self.holders[:, upper] = above.where(passes, below), below.where(passes, above)
            self.accepted[:, pairs] += passes
            self._count_round_trips()
        self.offers += 1
        # At the weight 1 the action does not know where the defect is, so any place is as good.
        rows = self.periodic
        for mu, extent in enumerate(self.batch.lattice):
            self.origins[rows, mu] = (extent * noise[rows, 1 + mu]).long() % extent
        self._weigh_defects()
        return work

    def slopes(self) -> Tensor:
        """dS/dc on each rung, `[chains, rungs]`. Its spread says how close the rungs must lie."""
        polynomial = self._defect.polynomial(self, self.origins)
        orders = torch.arange(1, polynomial.shape[1], device=polynomial.device)
        return self._beta * (polynomial[self._rows][..., 1:] * orders * self._powers(polynomial)[:, :-1]).sum(-1)

    def ladder_state(self) -> dict[str, Tensor]:
        """All that the replicas need to go on, beside their links and their noise."""
        return {name: getattr(self, name).clone() for name in _STATE}

    def restore_ladder(self, state: dict[str, Tensor]) -> None:
        for name in _STATE:
            setattr(self, name, state[name].to(self.batch.device, copy=True))
        self._weigh_defects()

    @property
    def _rows(self) -> Tensor:
        """The row of the replica on each rung."""
        size, count = self.holders.shape
        return self.holders + torch.arange(0, size * count, count, device=self.holders.device)[:, None]

    def _powers(self, polynomial: Tensor) -> Tensor:
        """The powers of each rung's weight, `[rungs, powers]`."""
        return self._ladder[:, None] ** torch.arange(polynomial.shape[1], device=polynomial.device)

    def _weigh_defects(self) -> None:
        weights = self._ladder[self.holders.argsort(1)].flatten().to(self.batch.dtype.to_real())
        self.action = sum(self._quarks, self._defect.weighted_action(self.origins, weights))

    def _chain_of(self, row: int) -> int:
        return super()._chain_of(row) // self.holders.shape[1]

    def _count_round_trips(self) -> None:
        first, last = self.holders[:, :1], self.holders[:, -1:]
        self.round_trips.scatter_add_(1, last, (self.legs.gather(1, last) == _COMING_BACK).long())
        self.legs.scatter_(1, last, _GOING_DOWN)
        self.legs.scatter_(1, first, torch.where(self.legs.gather(1, first) == _NOT_BEGUN, _NOT_BEGUN, _COMING_BACK))


def local_sweeps(theory: Theory, side: int) -> int:
    """How many sweeps round the defect follow an update. Together they cost about as much as it does."""
    sites = 3 * (side + 2) ** (len(theory.lattice) - 1)
    return min(8, math.prod(theory.lattice) // (12 * sites))


def with_swaps(plan: Plan, local_sweeps: int) -> Plan:
    """Insert the swaps into a plan, after every update."""

    def temper(replicas: Chains) -> None:
        assert isinstance(replicas, Replicas)
        replicas.temper(local_sweeps)

    def stages() -> Iterator[Stage]:
        for stage in plan.stages():
            if stage.report:
                yield Stage(temper)
            yield stage

    return plan._replace(stages=stages)
