"""An action as a table of loops, and the sums of lines that its value and its force need."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations
from typing import NamedTuple

from lgkernels.geometry.paths import Hops, Sum, Sums, hops_of, planes, rectangle, retraced


class Crossing(NamedTuple):
    """A loop that passes through a link, retraced if it would run against the link."""

    loop: int
    weight: float
    is_retraced: bool
    before: Hops  # from the loop's start to the link
    after: Hops  # from the link back to the start, the link included


@dataclass(frozen=True)
class Loops:
    """S = β Σ weight · (1 - Re Tr L / N), over these closed paths from every site."""

    dims: int
    terms: Sum

    @cached_property
    def crossings(self) -> list[list[Crossing]]:
        """For the link in each direction."""
        found: list[list[Crossing]] = [[] for _ in range(self.dims)]
        for loop, (weight, hops) in enumerate(self.terms):
            for is_retraced, way in (False, hops), (True, retraced(hops)):
                for k, hop in enumerate(way):
                    if hop & 1:
                        found[hop >> 1].append(Crossing(loop, weight, is_retraced, way[:k], way[k:]))
        return found

    @cached_property
    def density(self) -> Sum:
        """Σ weight · (1 - L). Each loop cancels its own unit matrix, which keeps the rounding small."""
        return tuple(term for weight, hops in self.terms for term in ((weight, ()), (-weight, hops)))

    @cached_property
    def through_links(self) -> Sums:
        """For each direction, the loops that contain the link, turned so as to begin with it."""
        return tuple(tuple((c.weight, c.after + c.before) for c in crossings) for crossings in self.crossings)

    @cached_property
    def staples(self) -> Sums:
        """The other ways from one end of a link to the other, round those loops."""
        return tuple(tuple((weight, retraced(hops[1:])) for weight, hops in loops) for loops in self.through_links)


@cache
def wilson_loops(dims: int) -> Loops:
    return Loops(dims, tuple((1.0, hops_of(rectangle(mu, nu))) for mu, nu in planes(dims)))


@cache
def improved_loops(dims: int, rectangles: float) -> Loops:
    """Plaquettes and 2×1 rectangles, weighted so as to keep the continuum limit."""
    squares = [(1 - 8 * rectangles, hops) for _, hops in wilson_loops(dims).terms]
    oblongs = [(rectangles, hops_of(rectangle(mu, nu, 2))) for mu, nu in permutations(range(dims), 2)]
    return Loops(dims, (*squares, *oblongs))
