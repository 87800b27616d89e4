"""The pilot run that tunes HMC for a sum of terms: its step, its nested time scales, and Hasenbusch's splitting.

It counts the solvers' iterations and reads no clock, and it is the same for every seed and every n.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lgkernels.chains import Batch, Chains, Integrator
from lgmodel.sampling import starts
from lgmodel.sampling.scales import scales_of
from lgmodel.support.progress import show_progress
from lgmodel.theory.theory import Theory

_ACCEPTANCE, _LOWEST_ACCEPTANCE = 0.8, 0.5
# The shifts that are tried beside none, in units of the operator's diagonal 1/2κ.
_SPLITTINGS = (0.25,), (0.05, 0.3), (0.01, 0.06, 0.3)
# Iterations are not all that a further factor costs, so it must save this share of them.
_GAIN = 0.15
# The loops are cheap, so their step is only this share of what they could take alone.
_LOOPS_SHARE = 0.7
_FEWEST_STEPS, _MOST_STEPS = 3, 2000
# Trajectories: from the start, then with a step that adapts, for each splitting, and for the best at the end.
_WARMUP, _SETTLING, _PER_SPLITTING, _FINAL = 10, 12, 4, 6
# It takes as many chains as fit into so many sites, within these bounds.
_SITES, _FEWEST_CHAINS, _MOST_CHAINS = 2**14, 4, 32


class Tuned(NamedTuple):
    integrator: Integrator
    steps: int
    step_size: float


class _Trial(NamedTuple):
    shifts: tuple[float, ...]
    step_size: float  # the one that would have the wanted acceptance
    iterations: float  # for a trajectory with that step
    acceptance: float


def tuned(theory: Theory, length: float, batch: Batch, progress: bool) -> Tuned:
    """The cheapest way to take trajectories of up to this length, of which most are accepted."""
    with show_progress("pilot run, step sizes", _WARMUP + _SETTLING + 4 * _PER_SPLITTING + _FINAL, progress) as advance:
        pilot = _Pilot(theory, length, batch, advance)
        best = pilot.cheapest()
    if best.acceptance < _LOWEST_ACCEPTANCE:
        raise ValueError(
            f"hmc rejects most trajectories of the action {theory.action_name}, even with the step_size "
            f"{best.step_size:.3g}: see to it that the action is smooth and has the right gradient, lower any kappa, "
            "or give a schedule"
        )
    return pilot.schedule(best.shifts, best.step_size)


class _Pilot:
    def __init__(self, theory: Theory, length: float, batch: Batch, advance: Callable[[int], object]) -> None:
        self._theory, self._length, self._advance = theory, length, advance
        self._loops_step = scales_of(theory.group.name, theory.stiffness, theory.lattice).omelyan_step
        size = int(np.clip(_SITES // math.prod(theory.lattice), _FEWEST_CHAINS, _MOST_CHAINS))
        self._chains = Chains.blank(replace(batch, seed=0, first=0, size=size), theory.action)
        starts.begin(self._chains, "mixed")

    def cheapest(self) -> _Trial:
        diagonal = 0.5 / self._theory.quarks.kappa if self._theory.quarks else 0
        first, *further = [tuple(_rounded(diagonal * x) for x in each) for each in _SPLITTINGS] if diagonal else [()]
        step_size = self._loops_step * (2 if diagonal else 1)
        for _ in range(_WARMUP):
            self._trajectory(self.schedule(first, step_size), adjust=False)
        settled = self._trial(first, step_size, _SETTLING, adjust=False)
        best = self._trial(settled.shifts, settled.step_size, _PER_SPLITTING)
        if diagonal:
            whole = self._trial((), best.step_size / 2, _PER_SPLITTING)
            for shifts in further if _is_better(best, whole) else ():
                if not _is_better(trial := self._trial(shifts, best.step_size, _PER_SPLITTING), best):
                    break
                best = trial
            best = best if _is_better(best, whole) else whole
        return self._trial(best.shifts, best.step_size, _FINAL)

    def schedule(self, shifts: tuple[float, ...], step_size: float) -> Tuned:
        """The ratios take the outer scale, the heaviest factor of a splitting the next, and the loops the finest."""
        steps, step_size = math.ceil(self._length / step_size), _rounded(step_size)
        middle = (1,) if shifts else ()
        finest = math.ceil(step_size / 2 ** (1 + len(middle)) / (_LOOPS_SHARE * self._loops_step))
        return Tuned(Integrator("omelyan", (*middle, finest), shifts), steps, step_size)

    def _trial(self, shifts: tuple[float, ...], step_size: float, count: int, adjust: bool = True) -> _Trial:
        """Move the step towards the wanted acceptance, and average over the second half of the trajectories."""
        rows = []
        for _ in range(count):
            schedule, before = self.schedule(shifts, step_size), self._chains.solver_iterations
            acceptance = self._trajectory(schedule, adjust)
            # The spread of ΔH grows as the square of the step, until the integration becomes unstable.
            step_size *= float(np.clip(math.sqrt(_spread(_ACCEPTANCE) / _spread(acceptance)), 0.6, 1.3))
            step_size = float(np.clip(step_size, self._length / _MOST_STEPS, self._length / _FEWEST_STEPS))
            rows.append((step_size, (self._chains.solver_iterations - before) / schedule.steps, acceptance))
        steps, per_step, acceptances = np.array(rows[count // 2 :]).T
        step_size = float(np.exp(np.log(steps).mean()))
        return _Trial(shifts, step_size, per_step.mean() * self._length / step_size, acceptances.mean())

    def _trajectory(self, schedule: Tuned, adjust: bool) -> float:
        """The mean acceptance, from |ΔH| alone. That has less noise, and holds before equilibrium too."""
        chains, (integrator, steps, step_size) = self._chains, schedule
        chains.trajectory(self._theory.beta, step_size, steps, None, adjust, integrator)
        self._advance(1)
        return 2 * (-chains.log_ratio.abs()).sigmoid().nan_to_num(0).mean().item()


def _is_better(split: _Trial, other: _Trial) -> bool:
    """Whether `split`, which has more factors than the `other`, saves enough iterations to be worth them."""
    return split.iterations / split.acceptance < (1 - _GAIN) * other.iterations / max(other.acceptance, 1e-3)


def _spread(acceptance: float) -> float:
    """Half the width of a normal ΔH that has this acceptance."""
    return -NormalDist().inv_cdf(float(np.clip(acceptance, 1e-6, 1 - 1e-6)) / 2)


def _rounded(number: float) -> float:
    """Two digits hide differences between machines."""
    return float(f"{number:.2g}")
