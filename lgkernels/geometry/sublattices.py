"""Sublattices: sets of links that can be updated at once, since none is in another's staples."""

from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from lgkernels.geometry.paths import Hops, path_of


class Checkerboard(NamedTuple):
    """One direction's links, on the sites whose coordinates sum to `parity` modulo 2."""

    direction: int
    parity: int

    def sites(self, lattice: tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(np.indices(lattice).sum(0) % 2 == self.parity)


@lru_cache(maxsize=8)
def sublattice_numbers(loops: tuple[Hops, ...], lattice: tuple[int, ...]) -> np.ndarray:
    """Each link's sublattice, `[volume, D]`. The links of one have one direction, and share no loop."""
    sublattices, used = [], 0
    for offsets in clashes(loops, lattice):
        sublattices.append(used + _site_sublattices(offsets, lattice).ravel())
        used = sublattices[-1].max() + 1
    return np.stack(sublattices, 1)


def by_sublattice(loops: tuple[Hops, ...], lattice: tuple[int, ...]) -> list[tuple[int, np.ndarray]]:
    """Each sublattice's direction and sites."""
    sublattices = sublattice_numbers(loops, lattice).T
    return [
        (mu, np.flatnonzero(each == sublattice))
        for mu, each in enumerate(sublattices)
        for sublattice in np.unique(each)
    ]


@lru_cache(maxsize=8)
def clashes(loops: tuple[Hops, ...], lattice: tuple[int, ...]) -> list[set[tuple[int, ...]]]:
    """For each direction, the offsets between links that share a loop. A loop that holds a link twice is refused."""
    return [_offsets(loops, lattice, mu) for mu in range(len(lattice))]


def _offsets(loops: tuple[Hops, ...], lattice: tuple[int, ...], mu: int) -> set[tuple[int, ...]]:
    """The offsets from a link along `mu` to the other links along `mu` in its loops."""
    offsets = set()
    for hops in loops:
        steps = np.array([[(hop >> 1 == nu) * (1 if hop & 1 else -1) for nu in range(len(lattice))] for hop in hops])
        tails = (steps.cumsum(0) - steps.clip(min=0))[steps[:, mu] != 0]
        for a, b in permutations(tails, 2):
            if not ((a - b) % lattice).any():
                raise ValueError(
                    f"the heatbath needs an action that is linear in each link, but on the lattice {lattice} the loop "
                    f"{list(path_of(hops))} passes through a link twice: use hmc"
                )
            offsets.add(tuple((a - b).tolist()))
    return offsets


def _site_sublattices(offsets: set[tuple[int, ...]], lattice: tuple[int, ...]) -> np.ndarray:
    """Number the sites greedily. Those with the same labels on all axes never clash, and so share a number."""
    axes = range(len(lattice))
    labels = [_labels(lattice[nu], max((abs(offset[nu]) for offset in offsets), default=0)) for nu in axes]
    classes = np.ravel_multi_index(np.ix_(*labels), [each.max() + 1 for each in labels])
    clash = np.zeros((classes.max() + 1,) * 2, bool)
    for offset in offsets:
        clash[classes, np.roll(classes, offset, axes)] = True
    sublattices = np.zeros(len(clash), np.int64)
    for k, row in enumerate(clash):
        sublattices[k] = np.setdiff1d(range(k + 1), sublattices[:k][row[:k]])[0]
    return sublattices[classes]


def _labels(extent: int, reach: int) -> np.ndarray:
    """Each site's place in a stretch longer than `reach`. Equal stretches suit a lattice that is cut into domains."""
    period = next((n for n in range(reach + 1, 2 * reach + 3) if extent % n == 0), reach + 1)
    return np.concatenate([np.arange(len(each)) for each in np.array_split(range(extent), max(1, extent // period))])
