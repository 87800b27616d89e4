"""The sites and channels that a kernel takes: all of them, or those of a `Checkerboard`."""

from typing import NamedTuple

from lgkernels.backends.cpu.ops.places import Grid, Sites, placed
from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.simd.fields import Field, at, prefetch, width
from lgkernels.backends.cpu.simd.lanes import Lanes
from lgkernels.backends.cpu.simd.rows import quotient, rows_from
from lgkernels.backends.cpu.simd.translation import compiled
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.tracing.reals import Real, real


class Selection(NamedTuple):
    """Some channels, at all rows or at those of one parity."""

    first: int
    stop: int
    spacing: int  # 2 for one parity
    parity: int
    grain: int  # packed links are shared out in whole registers
    ahead: int  # so many rows on lie the ordinary links to prefetch, or 0


def selection_of(channels: int, only: Checkerboard | None, grain: int, ahead: int) -> Selection:
    if only:
        return Selection(only.direction, only.direction + 1, 2, only.parity, grain, ahead)
    return Selection(0, channels, 1, 0, grain, ahead)


@inline
def counted(chosen: Selection, rows: tuple[int, int]) -> tuple[int, int]:
    """A task's start and stop, if only the selected rows count."""
    return rows[0] // chosen.spacing & -chosen.grain, rows[1] // chosen.spacing & -chosen.grain


@compiled
def _with_coordinate(total: Real, pairs: Real, per_stride: Real) -> Real:
    return total + quotient(2 * pairs, per_stride)


@compiled
def _within_pair(pairs: Real, total: Real, parity: Real) -> Real:
    return 2 * pairs + (total + parity) - 2 * quotient(total + parity, real(0.5))


@inline
def selected(grid: Grid, chosen: Selection, first: int, stop: int, links: Field) -> tuple[Sites, Lanes]:
    """The lanes' sites from the selected row `first` on, and which of them exist."""
    rows, exists = rows_from(first, stop, links)
    if chosen.spacing == 2:
        # All extents are even, so only the parity of each coordinate is left in the sum.
        total = _with_coordinate(0.0, rows, at(grid.periods, 2, 2))
        for hop in range(4, len(grid.periods), 2):
            total = _with_coordinate(total, rows, at(grid.periods, hop, 2))
        rows = _within_pair(rows, total, float(chosen.parity))
    if chosen.ahead:
        for channel in range(chosen.spacing * links.channels):
            prefetch(links, chosen.spacing * first + chosen.ahead, channel * width(links))
    return placed(grid, rows, first, chosen.spacing, links), exists
