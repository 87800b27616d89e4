"""Sums of lines whose weights come from a field: mixing the lines into several outputs, and the gradients of that."""

import triton.language as tl

from lgkernels.backends.triton.fields import Field, index_of, load, store, zeros
from lgkernels.backends.triton.lattice import Lattice, site_at, walk
from lgkernels.backends.triton.launch import items, kernel
from lgkernels.backends.triton.runtime.translation import formulas
from lgkernels.geometry.paths import Table


@kernel
def mix(
    count: tl.int64,
    lines: Field,
    weights: Field,
    sharing: tl.int64,
    channels: tl.int64,
    outputs: tl.int64,
    paths: tl.int64,
    run: tl.int64,
    out: Field,
) -> None:
    """Each channel's lines give so many `outputs`. In `out`, a `run` of rows belongs to one output.

    `sharing` sites in a row have the same weights.
    """
    index, live = items(count)
    channel, runs = index % channels, index // channels // run
    row, output = runs // outputs * run + index // channels % run, runs % outputs
    first_weight, total = ((row // sharing * channels + channel) * outputs + output) * paths, zeros(out, index)
    for k in range(paths):
        line = load(lines, index_of(lines, row, channel * paths + k, channels * paths))
        total = formulas.add_multiple(total, load(weights, first_weight + k), line)
    store(out, index, total, live)


@kernel
def mix_backward(
    count: tl.int64,
    grad: Field,
    all_channels: tl.int64,
    first_channel: tl.int64,
    lattice: Lattice,
    links: Field,
    table: Table,
    weights: Field,
    sharing: tl.int64,
    channels: tl.int64,
    outputs: tl.int64,
    paths: tl.int64,
    run: tl.int64,
    grad_weights: Field,
    grad_lines: Field | None,
) -> None:
    """Each site's share of the gradient by the weights, and the gradient by each line. The rest is as for `mix`."""
    row, live = items(count)
    site, per_site = site_at(lattice, row), channels * outputs * paths
    first_weight, first_row = row // sharing * per_site, row + row // run * (outputs - 1) * run
    for path in range(channels * paths):
        line, total, channel = walk(lattice, links, site, table, path)[0], zeros(links, row), path // paths
        for output in range(outputs):
            g = load(grad, index_of(grad, first_row + output * run, first_channel + channel, all_channels))
            which = (channel * outputs + output) * paths + path % paths
            of_weight, of_line = formulas.multiple_backward(g, load(weights, first_weight + which), line)
            store(grad_weights, row * per_site + which, of_weight, live)
            total = formulas.add(total, of_line)
        if grad_lines is not None:
            store(grad_lines, index_of(grad_lines, row, path, channels * paths), total, live)
