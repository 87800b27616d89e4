"""An action as a table of loops, and the sums of lines that its value and its force need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import permutations, product
from typing import Any, NamedTuple

from lgkernels.geometry.paths import Hops, Sum, Sums, Weight, retraced, wilson_set


class Crossing(NamedTuple):
    """A loop that passes through a link, retraced if it would run against the link."""

    loop: int
    is_retraced: bool
    before: Hops  # from the loop's start to the link
    after: Hops  # from the link back to the start, the link included


@dataclass(frozen=True)
class Loops:
    """S = β Σ weight(d) · d with d = 1 - Re Tr L / N, over these closed paths from every site."""

    dims: int
    terms: Sum

    @cached_property
    def hops(self) -> tuple[Hops, ...]:
        return tuple(hops for _, hops in self.terms)

    @cached_property
    def is_linear(self) -> bool:
        return all(len(weight) == 1 for weight, _ in self.terms)

    @cached_property
    def slopes(self) -> list[Weight]:
        """The derivative of each term by its d."""
        return [slope_of(weight) for weight, _ in self.terms]

    @cached_property
    def crossings(self) -> list[list[Crossing]]:
        """The loops that pass through a link, for each direction."""
        found: list[list[Crossing]] = [[] for _ in range(self.dims)]
        for loop, (_, hops) in enumerate(self.terms):
            for is_retraced, way in (False, hops), (True, retraced(hops)):
                for k, hop in enumerate(way):
                    if hop & 1:
                        found[hop >> 1].append(Crossing(loop, is_retraced, way[:k], way[k:]))
        return found

    @cached_property
    def density(self) -> Sum:
        """Lines whose Re Tr / N sums to a site's action.

        Each loop cancels its own unit matrix, which limits rounding.
        """
        return tuple(term for weight, hops in self.terms for term in zip(density_of(weight), ((), hops), strict=True))

    @cached_property
    def through_links(self) -> Sums:
        """For each direction, the loops that contain the link, turned so as to begin with it, and their slopes."""
        return tuple(tuple((self.slopes[c.loop], c.after + c.before) for c in each) for each in self.crossings)

    @cached_property
    def staples(self) -> Sums:
        """The other ways from one end of a link to the other, round the loops of a linear action."""
        return tuple(tuple((weight, retraced(hops[1:])) for weight, hops in loops) for loops in self.through_links)


def slope_of(weight: tuple[Any, ...]) -> tuple[Any, ...]:
    """The derivative of weight(d) · d. The coefficients may be numbers or tensors."""
    return tuple([k * c for k, c in enumerate(weight, 1)])


def density_of(weight: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The weights of the unit matrix and of the loop, with which their Re Tr / N adds up to weight(d) · d."""
    # dᵏ = 1 - (1 + d + … + dᵏ⁻¹) · Re Tr L / N
    return (sum(weight),), tuple([-sum(weight[k:]) for k in range(len(weight))])


@cache
def wilson_loops(dims: int) -> Loops:
    return loops_from(dims, *wilson_set(dims))


def loops_from(dims: int, hops: Sequence[Sequence[int]], weights: Sequence[float]) -> Loops:
    """The table of loops, from the fields of a `LoopSet`."""
    return _loops_from(dims, tuple(map(tuple, hops)), tuple(weights))


@lru_cache(maxsize=64)
def _loops_from(dims: int, hops: tuple[Hops, ...], weights: tuple[float, ...]) -> Loops:
    degree = len(weights) // len(hops)
    return Loops(dims, tuple((weights[k * degree : (k + 1) * degree], loop) for k, loop in enumerate(hops)))


def without_backtracks(loop: Hops) -> Hops:
    kept: list[int] = []
    for hop in loop:
        kept = kept[:-1] if kept and kept[-1] == hop ^ 1 else [*kept, hop]
    while kept and kept[0] == kept[-1] ^ 1:
        kept = kept[1:-1]
    return tuple(kept)


def images(loop: Hops, dims: int) -> list[Hops]:
    """A loop's images under the lattice's rotations and reflections, each once whatever its start and its sense."""
    used = 1 + max(loop) // 2
    moves = product(permutations(range(dims), used), product((0, 1), repeat=used))
    moved = {tuple(2 * axes[hop >> 1] + (hop & 1 ^ flips[hop >> 1]) for hop in loop) for axes, flips in moves}
    return sorted(set(map(_standard, moved)))


def _standard(loop: Hops) -> Hops:
    """The way round that goes forwards first, as `rectangle` does."""
    ways = [(bytes(~hop & 1 for hop in way), bytes(way)) for way in (loop, retraced(loop))]
    return tuple(min((back[k:] + back[:k], way[k:] + way[:k]) for back, way in ways for k in range(len(loop)))[1])
