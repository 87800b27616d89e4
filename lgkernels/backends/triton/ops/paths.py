"""Wilson lines along the paths of a table, and their gradients."""

from collections.abc import Sequence
from typing import Any

import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import extents_of
from lgkernels.backends.triton.fields import (
    Field,
    field_of,
    field_to_gather,
    index_of,
    load,
    load_each,
    store,
    store_each,
    zeros,
)
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    hop_count,
    lattice_of,
    links_to_walk,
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
from lgkernels.formulas.gauge import lines
from lgkernels.geometry.paths import ONE, Hops, Sums, Table
from lgkernels.geometry.sublattices import Checkerboard
from lgkernels.tracing.records import Formula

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
    """Apply the formula to each sum of lines. Given `places`, take only those sites, and the channel `direction`."""
    row, live = items(count)
    if places is not None:
        row = row_among(lattice, places, lattice.volume // 2, row)
    site, numbers = site_at(lattice, row), numbers_in_use(used, first, second, links)
    for channel in range(direction, channels if places is None else direction + 1):
        start, stop = span(table.channel_starts, channel)
        total = zeros(links, row)
        for path in range(start, stop):
            line = walk(lattice, links, site, table, path)[0]
            total = formulas.add_weighted(total, weight_of(table, path, links), line)
        results = apply(formula, *load_each(inputs, row, channel, channels), total, *numbers, constant)
        store_each(outputs, row * channels + channel, results, live)


@kernel
def _paths_backward(
    count: tl.int64, grad: Field, links: Field, lattice: Lattice, table: Table, channels: tl.int64, out: Field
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
                        g = load(grad, index_of(grad, row_of(source), channel, channels))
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
    table = table_on(sums, links.device)
    gathered = links_to_walk(links, hop_count(table) / (2 * len(sums) if only else 1))
    walks = lattice_of(links, layers), gathered, table, len(sums)
    chosen = (sites_on(only, extents_of(links.shape), links.device), only.direction) if only else (None, 0)
    count = site_count(links) // (2 if only else 1)
    fields = tuple(gathered if each is links else field_of(each) for each in inputs), tuple(map(field_of, outputs))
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
    # Each hop reads its channel's gradient, and the other links of its path.
    count, paths = hop_count(table), max(1, len(table.path_starts) - 1)
    fields = (
        field_to_gather(grad, len(sums), count / max(1, len(sums))),
        links_to_walk(links, count * (count / paths - 1)),
    )
    launch(_paths_backward, site_count(links), *fields, lattice_of(links, layers), table, len(sums), field_of(out))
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
