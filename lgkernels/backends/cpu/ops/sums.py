"""The kernels for sums of Wilson lines. The weights are those of the table, or come from a field."""

from typing import Any, NamedTuple

from lgkernels.backends.cpu.ops.places import Grid, Place, Sites, put_each, take, take_each
from lgkernels.backends.cpu.ops.selection import Selection, counted, selected
from lgkernels.backends.cpu.ops.walks import add_staple, lay_trail, paths_in, retrace, spare_links, square, walk
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.scratch import PerTask, cleared, own
from lgkernels.backends.cpu.runtime.tasks import Task, fork
from lgkernels.backends.cpu.simd.fields import Field, each_at, load, store, width, zeros
from lgkernels.backends.cpu.simd.lanes import Item, Lanes, any_lane
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import add_each_lane, quotient, read, rows_from
from lgkernels.backends.cpu.simd.translation import apply, compiled, formulas
from lgkernels.geometry.paths import Table
from lgkernels.tracing.reals import Real


class Walks(NamedTuple):
    grid: Grid
    links: Field
    table: Table
    chosen: Selection


class Weights(NamedTuple):
    """For each selected channel, a weight for each of its outputs and paths."""

    field: Field
    per_site: float  # the field's rows for each site: 1, or 1 / volume
    outputs: int
    paths: int
    rows_per_output: float


@inline
def _add_line(
    total: Item, walks: Walks, squares: bool | None, staples: bool | None, place: Place, path: int, spare: Field
) -> Item:
    grid, links, table, _ = walks
    if staples is not None:
        return add_staple(total, grid, links, place, table, path, spare)
    line = walk(grid, links, place, table, path)[0] if squares is None else square(grid, links, place, table, path)
    return formulas.add_weighted(total, each_at(table.weights, path), line)


@kernel
def along_paths(
    task: Task,
    formula: Static,
    settings: tuple[float, ...],
    walks: Walks,
    squares: bool | None,
    staples: bool | None,
    inputs: tuple[Any, ...],
    outputs: tuple[Any, ...],
) -> None:
    start, stop = counted(walks.chosen, fork(task))
    (grid, links, table, chosen), spare = walks, spare_links(walks.links)
    for first in range(start, stop, width(links)):
        sites = selected(grid, chosen, first, stop, links)[0]
        for channel in range(chosen.first, chosen.stop):
            total = zeros(links)
            for path in paths_in(table, channel):
                total = _add_line(total, walks, squares, staples, sites.place, path, spare)
            results = apply(formula, take_each(grid, inputs, sites, channel), (total,), settings)
            put_each(grid, outputs, sites, channel, results)


@kernel
def paths_backward(task: Task, grad: Any, walks: Walks, trails: PerTask, grad_links: PerTask) -> None:
    start, stop = counted(walks.chosen, fork(task))
    (grid, links, table, chosen), trail, out = walks, own(trails, task), cleared(grad_links, task)
    for first in range(start, stop, width(links)):
        sites, exists = selected(grid, chosen, first, stop, links)
        for channel in range(chosen.first, chosen.stop):
            g = formulas.choose(exists, take(grid, grad, sites, channel), zeros(links))
            for path in paths_in(table, channel):
                line, end = lay_trail(grid, links, sites.place, table, path, trail, len(table.weights) > 1)
                grad_line = formulas.weighted_gradient(g, each_at(table.weights, path), line)
                retrace(grad_line, grid, end, table, path, trail, out)


@compiled
def _weight_rows(rows: Real, per_site: Real) -> Real:
    return quotient(rows, per_site)


@compiled
def _differ(rows: Real, others: Real) -> Real:
    return ~rows.equals(others)


@compiled
def _output_rows(rows: Real, output: Real, outputs: Real, run: Real) -> Real:
    return rows + (quotient(rows, 1 / run) * (outputs - 1) + output) * run


@inline
def _for_output(sites: Sites, weights: Weights, output: int) -> Sites:
    """Where an output of these sites lies. Several outputs are never packed."""
    rows = _output_rows(sites.rows, float(output), float(weights.outputs), weights.rows_per_output)
    return Sites(sites.place, rows, sites.ahead * (weights.outputs if weights.rows_per_output == 1 else 1))


@inline
def _hold(weights: Weights, rows: Lanes, held: Field) -> None:
    """Pack the weights of these rows. Those that a lattice's sites share serve until the next lattice."""
    for k in range(weights.field.channels):
        store(held, k, 0, read(weights.field, rows, k))


@kernel
def along_weighted_paths(
    task: Task,
    formula: Static,
    settings: tuple[float, ...],
    walks: Walks,
    squares: bool | None,
    staples: bool | None,
    inputs: tuple[Any, ...],
    outputs: tuple[Any, ...],
    all_lines: PerTask,
    all_held: PerTask,
    weights: Weights,
) -> None:
    start, stop = counted(walks.chosen, fork(task))
    (grid, links, _, chosen), spare, lines, held = (
        walks,
        spare_links(walks.links),
        own(all_lines, task),
        own(all_held, task),
    )
    held_rows = rows_from(-1, 0, links)[0]
    for first in range(start, stop, width(links)):
        sites = selected(grid, chosen, first, stop, links)[0]
        if any_lane(_differ(_weight_rows(sites.rows, weights.per_site), held_rows)):
            held_rows = _weight_rows(sites.rows, weights.per_site)
            _hold(weights, held_rows, held)
        for channel in range(chosen.first, chosen.stop):
            for k in range(weights.paths):
                path = channel * weights.paths + k
                store(lines, k, 0, _add_line(zeros(links), walks, squares, staples, sites.place, path, spare))
            for output in range(weights.outputs):
                total, first_weight = (
                    zeros(links),
                    ((channel - chosen.first) * weights.outputs + output) * weights.paths,
                )
                for k in range(weights.paths):
                    total = formulas.add_multiple(total, load(held, first_weight + k, 0), load(lines, k, 0))
                results = apply(formula, take_each(grid, inputs, sites, channel), (total,), settings)
                put_each(grid, outputs, _for_output(sites, weights, output), channel, results)


@inline
def _hand_over(sums: Field, count: int, rows: Lanes, out: Field) -> None:
    """Add the gradients by the held weights to `out`, and start them anew."""
    for k in range(count):
        add_each_lane(out, rows, k, load(sums, k, 0))
        store(sums, k, 0, zeros(sums))


@kernel
def weighted_paths_backward(
    task: Task,
    grad: Any,
    walks: Walks,
    weights: Weights,
    of_links: bool,
    trails: PerTask,
    all_grads: PerTask,
    all_held: PerTask,
    all_sums: PerTask,
    grad_weights: PerTask,
    grad_links: PerTask,
) -> None:
    start, stop = counted(walks.chosen, fork(task))
    (grid, links, table, chosen), trail, grads = walks, own(trails, task), own(all_grads, task)
    held, sums = own(all_held, task), cleared(all_sums, task)
    out = cleared(grad_links, task) if of_links else own(grad_links, task)
    held_rows, count, per_channel = rows_from(-1, 0, links)[0], 0, weights.outputs * weights.paths
    for first in range(start, stop, width(links)):
        sites, exists = selected(grid, chosen, first, stop, links)
        if any_lane(_differ(_weight_rows(sites.rows, weights.per_site), held_rows)):
            _hand_over(sums, count, held_rows, own(grad_weights, task))
            held_rows, count = _weight_rows(sites.rows, weights.per_site), weights.field.channels
            _hold(weights, held_rows, held)
        for channel in range(chosen.first, chosen.stop):
            for output in range(weights.outputs):
                g = take(grid, grad, _for_output(sites, weights, output), channel)
                store(grads, output, 0, formulas.choose(exists, g, zeros(links)))
            for k in range(weights.paths):
                path, first_weight = channel * weights.paths + k, (channel - chosen.first) * per_channel + k
                line, end = lay_trail(grid, links, sites.place, table, path, trail, True)
                for output in range(weights.outputs):
                    which = first_weight + output * weights.paths
                    share = formulas.multiple_backward(load(grads, output, 0), load(held, which, 0), line)[0]
                    store(sums, which, 0, formulas.add(load(sums, which, 0), share))
                if of_links:
                    grad_line = zeros(links)
                    for output in range(weights.outputs):
                        weight = load(held, first_weight + output * weights.paths, 0)
                        share_of_line = formulas.multiple_backward(load(grads, output, 0), weight, line)[1]
                        grad_line = formulas.add(grad_line, share_of_line)
                    retrace(grad_line, grid, end, table, path, trail, out)
    _hand_over(sums, count, held_rows, own(grad_weights, task))
