"""Wilson lines along the paths of a table, and their gradients."""

from collections.abc import Sequence
from typing import Any

import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of
from lgkernels.backends.triton.fields import Field, field_of, load, load_each, store, store_each, zeros
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    lattice_of,
    move,
    row_among,
    row_of,
    site_at,
    site_count,
    sites_on,
    span,
    table_on,
    walk,
    walk_between,
    weight_of,
)
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.ops.elementwise import elementwise, numbers_in_use, with_settings
from lgkernels.backends.triton.runtime.translation import apply, formulas
from lgkernels.formulas import lines
from lgkernels.formulas.records import Formula
from lgkernels.geometry.colours import Checkerboard
from lgkernels.geometry.paths import ONE, Hops, Sums, Table

# The gradient's kernel walks a whole path for each of its links, so a longer line is halved first.
_LONGEST_WALK = 8


@kernel
def _along_paths(
    count: tl.int64,
    formula: tl.constexpr,
    constant: tl.constexpr,
    used: tl.constexpr,
    first: tl.float64,
    second: tl.float64,
    lattice: Lattice,
    links: Field,
    table: Table,
    channels: tl.int64,
    places: tl.tensor | None,
    direction: tl.int64,
    inputs: tl.tuple,
    outputs: tl.tuple,
) -> None:
    """With `places`, which are half of the sites, it takes only the channel `direction`."""
    row, live = items(count)
    if places is not None:
        row = row_among(lattice, places, lattice.volume // 2, row)
    site, numbers = site_at(lattice, row), numbers_in_use(used, first, second, links)
    for channel in range(direction, channels if places is None else direction + 1):
        start, stop = span(table.channel_starts, channel)
        total, index = zeros(links, row), row * channels + channel
        for path in range(start, stop):
            line = walk(lattice, links, site, table, path)[0]
            total = formulas.add_weighted(total, weight_of(table, path, links), line)
        store_each(outputs, index, apply(formula, *load_each(inputs, index), total, *numbers, constant), live)


@kernel
def _paths_backward(
    count: tl.int64, grad: Field, lattice: Lattice, links: Field, table: Table, channels: tl.int64, out: Field
) -> None:
    """Each link collects from every line that crosses it."""
    row, live = items(count)
    tail = site_at(lattice, row)
    for mu in range(lattice.dims):
        head, total = move(lattice, tail, 2 * mu + 1), zeros(links, row)
        for channel in range(channels):
            first_path, last_path = span(table.channel_starts, channel)
            for path in range(first_path, last_path):
                start, stop = span(table.path_starts, path)
                for k in range(start, stop):
                    hop = tl.load(table.hops + k)
                    if hop >> 1 == mu:
                        forwards = (hop & 1) == 1
                        entry = Site(tail.origin, tl.where(forwards, tail.place, head.place))
                        leaving = Site(tail.origin, tl.where(forwards, head.place, tail.place))
                        before, source = walk_between(lattice, links, entry, table, start, k, True)
                        after = walk_between(lattice, links, leaving, table, k + 1, stop, False)[0]
                        g = load(grad, row_of(source) * channels + channel)
                        line = walk(lattice, links, source, table, path)[0] if len(table.weights) > 1 else g
                        g = formulas.matmul(before, formulas.weighted_gradient(g, weight_of(table, path, links), line))
                        share = formulas.oriented(formulas.matmul(g, formulas.dagger(after)), forwards)
                        total = formulas.add(total, share)
        store(out, row * lattice.dims + mu, total, live)


def along_paths(
    formula: Formula,
    sums: Sums,
    links: Tensor,
    inputs: Sequence[Tensor],
    outputs: list[Tensor],
    *settings: Any,
    only: Checkerboard | None = None,
    layers: int = 1,
) -> None:
    walks = lattice_of(links, layers), field_of(links), table_on(sums, links.device), len(sums)
    chosen = (sites_on(only, extents_of(links.shape), links.device), only.direction) if only else (None, 0)
    count, fields = site_count(links) // (2 if only else 1), (tuple(map(field_of, side)) for side in (inputs, outputs))
    launch(_along_paths, count, *with_settings(formula, settings), *walks, *chosen, *fields)


def paths_backward(
    grad: Tensor, sums: Sums, links: Tensor, only: Checkerboard | None = None, layers: int = 1
) -> Tensor:
    if only:
        sums = tuple(each if mu == only.direction else () for mu, each in enumerate(sums))
    match sums:
        case ((((1.0,), hops),),) if len(hops) > _LONGEST_WALK:
            return _by_halves(grad.reshape(links.shape[:-3] + links.shape[-2:]), hops, links)
    out, table = links.new_empty(links.shape), table_on(sums, links.device)
    launch(
        _paths_backward,
        site_count(links),
        field_of(grad),
        lattice_of(links, layers),
        field_of(links),
        table,
        len(sums),
        field_of(out),
    )
    return out


def _by_halves(grad: Tensor, hops: Hops, links: Tensor) -> Tensor:
    dims, early = links.shape[-3], hops[: len(hops) // 2]
    axes, middle = list(range(-2 - dims, -2)), [early.count(2 * mu + 1) - early.count(2 * mu) for mu in range(dims)]
    halves = [(((ONE, half),),) for half in (early, hops[len(early) :])]
    first, second, grad_first, grad_second = (grad.new_empty(grad.shape) for _ in range(4))
    for sums, out in zip(halves, (first, second), strict=True):
        along_paths(lines.itself, sums, links, [], [out])
    second = second.roll([-steps for steps in middle], axes)
    elementwise(lines.matmul_backward, [grad, first, second], [grad_first, grad_second])
    return paths_backward(grad_first, halves[0], links) + paths_backward(
        grad_second.roll(middle, axes), halves[1], links
    )
