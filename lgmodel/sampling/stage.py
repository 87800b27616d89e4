"""What a method reports each time it has moved the chains."""

from typing import NamedTuple

from torch import Tensor


class Stage(NamedTuple):
    steps: int  # Langevin steps or trajectories so far
    t: float
    work: int  # its share of the run's time, for the progress bar
    proposed: int = 0
    accepted: Tensor | int = 0
