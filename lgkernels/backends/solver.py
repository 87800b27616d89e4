"""What every back end's solver of D x = b shares: corrections until the true residual is small, or an error."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

# The iterations in which a method's residual must make progress. Conjugate gradients cannot break down, and on a
# nearly singular system they stand still for long before they converge.
PATIENCE = {"bicgstab": 100, "cg": 5000}


class SolveFailed(FloatingPointError):
    """A system has no solution to show. `system` is its index in the batch."""

    def __init__(self, system: tuple[int, ...], cause: str) -> None:
        super().__init__(system, cause)
        self.system, self.cause = system, cause

    def __str__(self) -> str:
        return f"the solve {f'of system {list(self.system)} ' if self.system else ''}{self.cause}"


class Solver(ABC):
    """Systems D x = scale · b, along a first axis, where x begins as zero.

    Attributes:
        stages: the number of methods that it has, from the fastest to the safest.
        iterations: those of the last solution, summed over the systems.
    """

    stages: int
    iterations = 0

    def __init__(self, source: Tensor) -> None:
        self.source, self.x = source, source.new_empty(source.shape)

    @abstractmethod
    def residuals(self, is_first: bool = False) -> np.ndarray:
        """Compute each system's residual from x, and return its norm. The first is the scaled source itself."""

    @abstractmethod
    def improve(self, stage: int, norms: np.ndarray, goals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Correct x for those residuals, where their `norms` exceed the `goals`.

        Returns where the method converged, and the norms that its own recursion has reached.
        """

    def solution(self, tolerance: float, places: np.ndarray, is_verified: bool = True) -> Tensor:
        """x for what the source holds now. `places` `[systems, batch axes]` names each system for an error.

        Unless it `is_verified`, a system also ends when a method's own residual is small enough.
        """
        sources = norms = lowest = self.begin()
        stages, is_trusted = np.zeros(len(norms), int), np.zeros(len(norms), bool)
        while (is_open := ~(is_trusted | (np.isfinite(norms) & (norms <= tolerance * sources)))).any():
            for k in np.flatnonzero(is_open & ~(np.isfinite(norms) & (stages < self.stages))):
                raise SolveFailed(tuple(places[k].tolist()), _cause(float(lowest[k]), float(sources[k]), tolerance))
            # A system's corrections depend on itself alone, whichever others take the same round.
            is_due = is_open & (stages == (stage := stages[is_open].min()))
            converged, reached = self.improve(stage, norms, np.where(is_due, tolerance * sources / 2, np.inf))
            if not is_verified and (is_trusted := is_trusted | (is_due & (reached <= tolerance * sources))).all():
                break
            before, norms = norms, self.residuals()
            lowest = np.minimum(lowest, norms)
            stages += is_due & ~(converged & (norms < before / 2))
        torch.view_as_real(self.x).div_(self.per_system(self.scale)[..., None])
        return self.x

    def begin(self) -> np.ndarray:
        """Start from zero, and return the norms of the scaled sources."""
        reals = torch.view_as_real(self.source).flatten(1)
        largest = torch.maximum(reals.amax(1), -reals.amin(1)).double().numpy(force=True)
        # Squares of the source's own numbers could leave the range of the precision.
        reach = math.frexp(torch.finfo(self.source.dtype).max)[1] - 2
        self.scale = np.ldexp(1.0, -np.frexp(largest)[1].clip(-reach, reach))
        self.x.zero_()
        self.iterations = 0
        return self.residuals(is_first=True)

    def per_system(self, numbers: np.ndarray) -> Tensor:
        """The numbers as a real tensor that broadcasts to x."""
        return torch.from_numpy(numbers).to(self.x.real).view(-1, *[1] * (self.x.ndim - 1))


def _cause(residual: float, source: float, tolerance: float) -> str:
    if not math.isfinite(residual):
        return "reached the residual NaN: its source or its links have NaN or infinite entries"
    return (
        f"stalled at the relative residual {residual / source:.1e}, above the tolerance {tolerance:g}. The operator "
        "may be singular there: lower kappa, raise the tolerance, or use complex128"
    )
