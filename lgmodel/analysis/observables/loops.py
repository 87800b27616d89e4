"""Wilson loops, and ratios of them such as Creutz's."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lgkernels.chains import Group
from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.analysis.observables.base import Measure, Observable
from lgmodel.analysis.observables.configurations import Configurations
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.statistics.autocorrelation import error_of_mean
from lgmodel.analysis.statistics.estimates import Estimate

# A loop's logarithm is taken only if its mean lies this many errors above zero.
_CLEAR_OF_ZERO = 3


@dataclass(frozen=True)
class Rectangular(Observable):
    """An observable of loops with sides up to a × b, averaged over the planes in which those fit."""

    a: int
    b: int

    def fits(self, group: Group, lattice: tuple[int, ...]) -> bool:
        return bool(self._planes(lattice))

    def wraps(self, lattice: tuple[int, ...]) -> bool:
        return not self._planes_within([extent - 1 for extent in lattice])

    def _planes(self, lattice: tuple[int, ...]) -> list[tuple[int, int]]:
        """The directions of the two sides. A loop that spans the lattice is another quantity, and the last resort."""
        return self._planes_within(list(lattice) if self.wraps(lattice) else [extent - 1 for extent in lattice])

    def _planes_within(self, longest: list[int]) -> list[tuple[int, int]]:
        planes = permutations(range(len(longest)), 2)
        return [(mu, nu) for mu, nu in planes if self.a <= longest[mu] and self.b <= longest[nu]]

    def _mean_loop(self, a: int, b: int, batch: Configurations) -> Tensor:
        shapes = dict.fromkeys(tuple(sorted([(mu, a), (nu, b)])) for mu, nu in self._planes(batch.lattice))
        return torch.stack([batch.rectangle(*shape) for shape in shapes]).mean(0)


class WilsonLoop(Rectangular):
    @property
    def name(self) -> str:
        return f"W{self.a}x{self.b}"

    def measures(self) -> dict[str, Measure]:
        return {self.name: partial(self._mean_loop, self.a, self.b)}

    def fits(self, group: Group, lattice: tuple[int, ...]) -> bool:
        # Round a whole plane, U(1) links cancel. That loop is 1, and its error would be mere rounding.
        planes = self._planes(lattice)
        return any(group.size > 1 or (self.a, self.b) != (lattice[mu], lattice[nu]) for mu, nu in planes)

    def exact(self, expansion: Expansion) -> float:
        return expansion.loop(self.a * self.b)


class Term(NamedTuple):
    a: int
    b: int
    sign: int


class LoopRatio(Observable):
    """Σ ±ln ⟨W⟩ over a few loops."""

    @property
    @abstractmethod
    def terms(self) -> dict[str, Term]:
        """Each loop's sides and sign, by the key of its series."""

    def values(self, draws: Draws) -> None:
        return None

    def samples(self, draws: Draws) -> np.ndarray:
        loops = [(term.sign, draws.reweighted(draws.series[key])) for key, term in self.terms.items()]
        with np.errstate(all="ignore"):
            return np.sum([sign * (np.log(loop.mean()) + loop / loop.mean() - 1) for sign, loop in loops], 0)

    def exact(self, expansion: Expansion) -> float | None:
        loops = [(sign, expansion.loop(a * b)) for a, b, sign in self.terms.values()]
        return sum(sign * math.log(loop) for sign, loop in loops) if all(loop > 0 for _, loop in loops) else None

    def why_withheld(self, estimate: Estimate, draws: Draws) -> str | None:
        if self.is_lost_in_noise(draws):
            return "one of its loops is lost in noise. Measure more configurations"
        return None

    def is_lost_in_noise(self, draws: Draws) -> bool:
        """Whether one of its loops may be zero, so that the logarithm could be anything."""
        loops = (draws.reweighted(draws.series[key]) for key in self.terms)
        return any(loop.mean() <= _CLEAR_OF_ZERO * np.nan_to_num(error_of_mean(loop, draws.chain)) for loop in loops)


class CreutzRatio(LoopRatio, Rectangular):
    """-ln [W(a, b) W(a - 1, b - 1) / W(a - 1, b) W(a, b - 1)], with all four loops in the same planes."""

    @property
    def name(self) -> str:
        return f"creutz{self.a}x{self.b}"

    @property
    def terms(self) -> dict[str, Term]:
        a, b = self.a, self.b
        terms = Term(a, b, -1), Term(a - 1, b - 1, -1), Term(a - 1, b, 1), Term(a, b - 1, 1)
        return {f"W{term.a}x{term.b} of {self.name}": term for term in terms if term.a and term.b}

    def measures(self) -> dict[str, Measure]:
        return {key: partial(self._mean_loop, term.a, term.b) for key, term in self.terms.items()}
