"""The Wilson line along one path of a table, and its gradient."""

import math
from itertools import pairwise
from typing import Any

from lgkernels.backends.cpu.ops.places import Grid, Place, add_at, address_of, item_at, look_ahead_from, step
from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.simd.fields import Field, at, load, parts_of, register_type, store, zeros
from lgkernels.backends.cpu.simd.lanes import Item
from lgkernels.backends.cpu.simd.macros import INT, macro, opaque
from lgkernels.backends.cpu.simd.translation import formulas, write
from lgkernels.formulas.gauge import lines
from lgkernels.geometry.paths import Table


@inline
def paths_in(table: Table, channel: int) -> range:
    return range(at(table.channel_starts, channel), at(table.channel_starts, channel + 1))


@inline
def _cross(grid: Grid, links: Field, place: Place, hop: int) -> tuple[Item, Place]:
    """The line of one hop, and its end."""
    end = step(grid, place, hop)
    link = item_at(grid, links, place if hop & 1 else end, hop >> 1)
    return (link if hop & 1 else formulas.dagger(link)), end


@inline
def walk(grid: Grid, links: Field, place: Place, table: Table, path: int) -> tuple[Item, Place]:
    """The Wilson line, and where it ends."""
    line, start = formulas.unit(zeros(links)), at(table.path_starts, path)
    for k in range(start, at(table.path_starts, path + 1)):
        link, place = _cross(grid, links, place, at(table.hops, k))
        line = formulas.matmul(line, link) if k > start else link
    return line, place


@inline
def square(grid: Grid, links: Field, place: Place, table: Table, path: int) -> Item:
    """A faster `walk` for a plaquette or an empty path: its loads are independent, and a trace skips most products."""
    start = at(table.path_starts, path)
    if start == at(table.path_starts, path + 1):
        return formulas.unit(zeros(links))
    mu, nu = at(table.hops, start), at(table.hops, start + 1)
    after_mu, after_nu = step(grid, place, mu), step(grid, place, nu)
    there = formulas.matmul(item_at(grid, links, place, mu >> 1), item_at(grid, links, after_mu, nu >> 1))
    back = formulas.matmul(item_at(grid, links, place, nu >> 1), item_at(grid, links, after_nu, mu >> 1))
    return formulas.matmul(there, formulas.dagger(back))


def _row_by_row(is_forwards: bool) -> Any:
    """A macro that adds a staple to a sum, from the addresses of its packed links.

    The sum and two rows of 3×3 matrices fill the registers. So each row loads its links anew, and the optimizer must
    not see that they are the same.
    """

    @macro
    def add(builder: Any, total: Item, like: Field, *addresses: tuple[Any, ...]) -> Item:
        def loaded(address: tuple[Any, ...]) -> Item:
            fields = (Field(opaque(builder, each), INT(1), like.zero) for each in address)
            parts = tuple(load.function(builder, field, INT(0), INT(0)) for field in fields)
            return parts if len(parts) > 1 else parts[0]

        for row in range(math.isqrt(len(like.zero) // 2)):
            total = write(builder, lines.add_staple_row, total, *map(loaded, addresses), row, is_forwards)
        return total

    return add


_add_forwards, _add_backwards = _row_by_row(True), _row_by_row(False)


@macro
def spare_links(builder: Any, like: Field) -> Field:
    """Memory on the kernel's stack for the three links of `add_staple`."""
    with builder.goto_entry_block():
        parts = [builder.alloca(register_type(like), 3 * len(like.zero)) for _ in parts_of(like)]
    address, *of_change = (builder.ptrtoint(part, INT) for part in parts)
    return type(like)(address, INT(1), like.zero, *of_change)


@inline
def add_staple(total: Item, grid: Grid, links: Field, place: Place, table: Table, path: int, spare: Field) -> Item:
    """A faster `walk` for three sides of a plaquette, which adds the line to `total`."""
    start = at(table.path_starts, path)
    side, mu = at(table.hops, start), at(table.hops, start + 1)
    beside = step(grid, place, side)
    corner = place if side & 1 else beside
    # These links are the first that a site meets of the next slice or row.
    look_ahead_from(grid, links, beside, mu >> 1)
    a = address_of(grid, links, corner, side >> 1, spare, 0)
    b = address_of(grid, links, beside, mu >> 1, spare, 1)
    c = address_of(grid, links, step(grid, corner, mu), side >> 1, spare, 2)
    return _add_forwards(total, links, a, b, c) if side & 1 else _add_backwards(total, links, a, b, c)


def trail_shape(table: Table) -> tuple[int, int]:
    """The scratch memory of `lay_trail`: for each hop of a path, its link and the line so far."""
    return max((stop - start for start, stop in pairwise(table.path_starts.tolist())), default=0), 2


@inline
def lay_trail(
    grid: Grid, links: Field, place: Place, table: Table, path: int, trail: Field, wants_line: bool
) -> tuple[Item, Place]:
    """A `walk` that notes what `retrace` needs. Unless it `wants_line`, it leaves out the last product."""
    line, start, stop = formulas.unit(zeros(links)), at(table.path_starts, path), at(table.path_starts, path + 1)
    for k in range(start, stop):
        link, place = _cross(grid, links, place, at(table.hops, k))
        store(trail, k - start, 0, link)
        if wants_line or k < stop - 1:
            line = formulas.matmul(line, link) if k > start else link
            store(trail, k - start, 1, line)
    return line, place


@inline
def retrace(grad: Item, grid: Grid, end: Place, table: Table, path: int, trail: Field, out: Field) -> None:
    """Add the gradient by the line of the trail to `out`, the gradient by the links."""
    start = at(table.path_starts, path)
    for k in range(at(table.path_starts, path + 1) - 1, start - 1, -1):
        hop, share = at(table.hops, k), grad
        before = step(grid, end, hop ^ 1)
        if k > start:
            grad, share = formulas.matmul_backward(grad, load(trail, k - start - 1, 1), load(trail, k - start, 0))
        add_at(grid, out, before if hop & 1 else end, hop >> 1, share if hop & 1 else formulas.dagger(share))
        end = before
