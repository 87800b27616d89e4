"""The pilot run of tempering, which finds the ladder and the time that the charge needs.

Like the other pilot runs, it is the same for every seed and every n.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import Batch
from lgmodel.sampling import starts
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.pilot.equilibrium import MARGIN, update_once
from lgmodel.sampling.pilot.slow_modes import keeps_charge, rounded_charge, watches_charge
from lgmodel.sampling.stages import Stage
from lgmodel.sampling.tempering import MOST_REPLICAS, Replicas
from lgmodel.support.progress import show_progress
from lgmodel.theory.phases import Start
from lgmodel.theory.theory import Theory

_TRIAL_RUNGS = 16
# The updates of each round, after which the trial rungs are placed anew. The first quarter of a round is not measured.
_ROUNDS = 32, 32, 96
# Neighbours that lie so far apart in ∫ σ(dS/dc) dc swap with the rate erfc(1.2/2) = 40%.
_SPACING = 1.2
_LENGTHS = [2**k for k in range(5, 15)]
# The pilot waits until this length for a charge that moves slowly.
_WAIT_FOR_CHARGE = 1024
# It takes as many chains as fit into so many sites, within these bounds.
_SITES, _MOST_CHAINS = 2**17, 8


@dataclass(frozen=True)
class LadderPilot:
    theory: Theory
    side: int
    updates: Callable[[], Iterator[Stage]]  # the method's stages with swaps, without end
    start: Tensor | Start | None
    batch: Batch
    footprint: Footprint
    progress: bool

    def ladder(self) -> list[float]:
        """Weights from 0 to 1, between which swaps are equally likely."""
        rungs = np.linspace(0, 1, _TRIAL_RUNGS) ** 2
        replicas, stages = self._replicas(rungs.tolist()), self.updates()
        with show_progress("pilot run, ladder", sum(_ROUNDS), self.progress) as advance:
            for count in _ROUNDS:
                replicas.set_ladder(rungs.tolist())
                slopes = []
                for _ in range(count):
                    update_once(replicas, stages)
                    slopes.append(replicas.slopes())
                    advance(1)
                spread = torch.cat(slopes[count // 4 :]).std(0).numpy(force=True)
                if not np.isfinite(spread).all():
                    raise FloatingPointError(
                        "the pilot run's links have become NaN or infinite: give a smaller step_size"
                    )
                # The constant keeps the rungs apart where the action does not depend on the defect.
                distances = np.append(0, np.cumsum(np.diff(rungs) * (1e-3 + (spread[1:] + spread[:-1]) / 2)))
                rungs = np.interp(np.linspace(0, distances[-1], _TRIAL_RUNGS), distances, rungs)
        if (count := 1 + math.ceil(distances[-1] / _SPACING)) > MOST_REPLICAS:
            raise ValueError(f"the defect {self.side} would need {count:,} replicas: choose a smaller one")
        ladder = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, _TRIAL_RUNGS), rungs)
        # The rounding hides differences between machines.
        return [float(f"{weight:.4g}") for weight in ladder]

    def length(self, ladder: list[float]) -> tuple[int, bool | None]:
        """The updates after which the replicas have forgotten their start, and whether their charge is still frozen.

        In the second half of that time, they make a round trip each on average. In four dimensions, the charges that
        they bring to the last rung must also lose half of their correlation.
        """
        replicas, stages = self._replicas(ladder), self.updates()
        done, enough_trips = 0, None
        for length in _LENGTHS:
            with show_progress(f"pilot run, tempering to {length} updates", length - done, self.progress) as advance:
                self._watch(replicas, stages, length // 2 - done, advance)
                trips = replicas.round_trips.double().mean().item()
                charges = self._watch(replicas, stages, length // 2, advance)
            done = length
            if replicas.round_trips.double().mean().item() - trips < 1:
                continue
            enough_trips = enough_trips or length
            if not watches_charge(self.theory):
                return round(MARGIN * length), None
            if not keeps_charge(*np.array([(each[0], each[-1]) for each in charges.values()]).T):
                return round(MARGIN * length), False
            if length >= _WAIT_FOR_CHARGE:
                return round(MARGIN * enough_trips), True
        raise ValueError(
            f"the replicas hardly cross the ladder in {length:,} updates, with a lowest swap rate of "
            f"{replicas.swap_rates.mean(0).min():.1%}: give a ladder with more rungs or none, or a smaller defect"
        )

    def _watch(
        self, replicas: Replicas, stages: Iterator[Stage], count: int, advance: Callable[[int], object]
    ) -> dict[int, list[float]]:
        """Take so many updates. Returns the charges that each replica has had on the last rung, if any are watched."""
        charges: dict[int, list[float]] = {}
        for _ in range(count):
            update_once(replicas, stages)
            advance(1)
            if watches_charge(self.theory):
                rows = replicas.periodic
                found = rounded_charge(replicas.links[rows], self.theory.group)
                for row, charge in zip(rows.tolist(), found, strict=True):
                    charges.setdefault(row, []).append(charge)
        return charges

    def _replicas(self, ladder: list[float]) -> Replicas:
        size = int(np.clip(_SITES // (len(ladder) * math.prod(self.theory.lattice)), 1, _MOST_CHAINS))
        batch = replace(self.batch, seed=0, first=0, size=size)
        footprint = replace(self.footprint, kept=0, replicas=len(ladder))
        footprint.require(batch, "a pilot run with ", "use a smaller defect or lattice")
        replicas = Replicas.on_ladder(batch, self.theory, self.side, ladder)
        start = self.start.expand(batch.shape) if isinstance(self.start, Tensor) else self.start
        starts.begin(replicas, start, len(ladder))
        return replicas
