"""Wilson lines along the paths of a table, and their gradients."""

import math
from collections.abc import Sequence
from typing import Any

import triton.language as tl
from torch import Tensor

from lgkernels.backends.compiled.arguments import (
    Dual,
    Operand,
    Packed,
    as_batch,
    extents_of,
    item_length,
    like_of,
    rows_per_output,
    site_count,
)
from lgkernels.backends.triton.fields import (
    Field,
    field_of,
    index_of,
    load,
    load_each,
    new_field,
    store,
    store_each,
    zeros,
)
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    hop_count,
    lattice_of,
    move,
    row_among,
    row_of,
    site_at,
    sites_on,
    span,
    table_on,
    walk,
    walk_between,
    weight_of,
)
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.ops.elementwise import elementwise, numbers_in_use, with_settings
from lgkernels.backends.triton.ops.packing import operand_of, packed, to_gather
from lgkernels.backends.triton.ops.weighted_paths import mix, mix_backward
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
    weights: Field | None,
    sharing: tl.int64,
    paths: tl.int64,
    channels: tl.int64,
    places: tl.tensor | None,
    direction: tl.int64,
    inputs: tl.tuple,
    outputs: tl.tuple,
) -> None:
    """Apply the formula to each sum of lines. Given `places`, take only those sites, and the channel `direction`.

    Any `weights` have a row for every `sharing` sites, with an item for each of the `paths` that are taken.
    """
    row, live = items(count)
    if places is not None:
        row = row_among(lattice, places, lattice.volume // 2, row)
    site, numbers = site_at(lattice, row), numbers_in_use(used, first, second, links)
    if weights is not None:
        first_weight = row // sharing * paths - tl.load(table.channel_starts + direction)
    for channel in range(direction, channels if places is None else direction + 1):
        start, stop = span(table.channel_starts, channel)
        total = zeros(links, row)
        for path in range(start, stop):
            line = walk(lattice, links, site, table, path)[0]
            if weights is None:
                total = formulas.add_weighted(total, weight_of(table, path, links), line)
            else:
                total = formulas.add_multiple(total, load(weights, first_weight + path), line)
        results = apply(formula, *load_each(inputs, row, channel, channels), total, *numbers, constant)
        store_each(outputs, row, channel, channels, results, live)


@kernel
def _paths_backward(
    count: tl.int64,
    grad: Field,
    links: Field,
    lattice: Lattice,
    table: Table,
    weights: Field | None,
    sharing: tl.int64,
    paths: tl.int64,
    channels: tl.int64,
    out: Field,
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
                        if weights is None:
                            line = walk(lattice, links, source, table, path)[0] if len(table.weights) > 1 else g
                            g = formulas.weighted_gradient(g, weight_of(table, path, links), line)
                        else:
                            line = walk(lattice, links, source, table, path)[0] if weights[0].length > 2 else g
                            weight = load(weights, row_of(source) // sharing * paths + path)
                            g = formulas.multiple_backward(g, weight, line)[1]
                        g = formulas.matmul(before, g)
                        share = formulas.oriented(formulas.matmul(g, formulas.dagger(after)), forwards)
                        total = formulas.add(total, share)
        store(out, row * lattice.dims + mu, total, live)


def _weights(weights: Tensor | None, links: Tensor) -> tuple[Field | None, int, int]:
    """A kernel's `weights, sharing, paths`."""
    if weights is None:
        return None, 1, 0
    sites = extents_of(links.shape)
    sharing = math.prod(sites) // weights.shape[-3 - len(sites) : -3].numel()
    return field_of(weights[..., None]), sharing, weights.shape[-3:-1].numel()


def _one_line_each(sums: Sums, links: Tensor) -> tuple[Sums, Packed]:
    """Each path as a sum of its own, and a sorted field with a channel for each."""
    apart = tuple((term,) for terms in sums for term in terms)
    like, is_dual = as_batch(links).real, isinstance(links, Dual)
    field = new_field(site_count(links), item_length(links), like, len(apart), is_sorted=True, is_dual=is_dual)
    return apart, Packed(links, field)


def _mix(sums: Sums, links: Operand, weights: Tensor, out: Operand) -> None:
    """Registers cannot hold all lines, so those that several outputs share go through memory."""
    like = like_of(links)
    apart, each_line = _one_line_each(sums, like)
    along_paths(lines.itself, apart, links, [], [each_line])
    sizes = len(sums), weights.shape[-3] // len(sums), weights.shape[-2], rows_per_output(out, like)
    count = site_count(like) * weights.shape[-3]
    launch(mix, count, each_line.data, *_weights(weights, like)[:2], *sizes, operand_of(out))


def along_paths(
    formula: Formula,
    sums: Sums,
    links: Operand,
    inputs: Sequence[Operand],
    outputs: Sequence[Operand],
    *settings: Any,
    only: Checkerboard | None = None,
    weights: Tensor | None = None,
) -> None:
    if weights is not None and not only and weights.shape[-3] != len(sums):
        assert formula is lines.itself
        _mix(sums, links, weights, outputs[0])
        return
    like = like_of(links)
    table = table_on(sums, like.device)
    gathered = to_gather(links, like.shape[-3], hop_count(table) / like.shape[-3] / (2 * len(sums) if only else 1))
    walks = lattice_of(like), gathered, table, *_weights(weights, like), len(sums)
    chosen = (sites_on(only, extents_of(like.shape), like.device), only.direction) if only else (None, 0)
    count = site_count(like) // (2 if only else 1)
    fields = tuple(gathered if each is links else operand_of(each) for each in inputs), tuple(map(operand_of, outputs))
    launch(_along_paths, count, *with_settings(formula, settings), *walks, *chosen, *fields)


def _taken(sums: Sums, only: Checkerboard | None) -> Sums:
    return tuple(each if mu == only.direction else () for mu, each in enumerate(sums)) if only else sums


def paths_backward(
    grad: Operand, sums: Sums, links: Operand, only: Checkerboard | None = None, weights: Tensor | None = None
) -> Tensor:
    sums, like = _taken(sums, only), like_of(links)
    match sums:
        case ((((1.0,), hops),),) if len(hops) > _LONGEST_WALK and weights is None and isinstance(grad, Tensor):
            return _by_halves(grad.reshape(like.shape[:-3] + like.shape[-2:]), hops, like)
    out, table = like.new_empty(like.shape), table_on(sums, like.device)
    # Each hop reads its channel's gradient, and the other links of its path.
    count, paths, dims = hop_count(table), max(1, len(table.path_starts) - 1), like.shape[-3]
    fields = (
        to_gather(grad, len(sums), count / max(1, len(sums))),
        to_gather(links, dims, count * (count / paths - 1) / dims),
    )
    walks = lattice_of(like), table, *_weights(weights, like), len(sums)
    launch(_paths_backward, site_count(like), *fields, *walks, field_of(out))
    return out


def weighted_paths_backward(
    grad: Operand,
    sums: Sums,
    links: Operand,
    weights: Tensor,
    only: Checkerboard | None = None,
    of_links: bool = True,
) -> tuple[Tensor, Tensor]:
    like, channels = like_of(links), 1 if only else len(sums)
    table, outputs, dims = table_on(_taken(sums, only), like.device), weights.shape[-3] // channels, like.shape[-3]
    links, shares = packed(links, hop_count(table) / dims), weights.new_empty((*like.shape[:-3], *weights.shape[-3:]))
    apart, grad_lines = _one_line_each(sums, like) if of_links and outputs != 1 else (sums, None)
    source = operand_of(grad), len(sums), only.direction if only else 0
    walks = lattice_of(like), operand_of(links), table, *_weights(weights, like)[:2]
    sizes = channels, outputs, weights.shape[-2], rows_per_output(grad, like)
    results = field_of(shares[..., None]), grad_lines.data if grad_lines else None
    launch(mix_backward, site_count(like), *source, *walks, *sizes, *results)
    grad_weights = shares if shares.shape == weights.shape else shares.sum(list(range(-3 - dims, -3)), keepdim=True)
    if not of_links:
        return like, grad_weights
    return paths_backward(grad_lines or grad, apart, links, only, None if grad_lines else weights), grad_weights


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
