"""Wilson lines and parallel transport."""

import triton.language as tl
from torch import Tensor

from lgkernels._paths import Path
from lgkernels.backends.triton.entries import dagger, diagonal, load_matrix, plus, product, sandwich, store_matrix
from lgkernels.backends.triton.lattice import Lattice, lattice_of, row_of, site_at, site_count
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.walks import Hops, Paths, hops_of, lines, lines_backward, paths_on, span, walk


@kernel
def _transport(
    count: tl.int64,
    lattice: Lattice,
    links: tl.tensor,
    field: tl.tensor,
    channels: tl.int64,
    paths: Paths,
    out: tl.tensor,
) -> None:
    index, live = items(count)
    start, stop = span(paths, 0)
    line, end = walk(lattice, links, site_at(lattice, index // channels), paths, start, stop, False)
    store_matrix(out, index, sandwich(line, load_matrix(field, row_of(end) * channels + index % channels)), live)


@kernel
def _field_gradient(
    count: tl.int64,
    grad: tl.tensor,
    lattice: Lattice,
    links: tl.tensor,
    channels: tl.int64,
    paths: Paths,
    out: tl.tensor,
) -> None:
    """Each site fetches from where the paths that end on it begin."""
    index, live = items(count)
    site, channel = site_at(lattice, index // channels), index % channels
    total = diagonal(links, index, 0.0)
    for path in range(paths.number):
        start, stop = span(paths, path)
        line, source = walk(lattice, links, site, paths, start, stop, True)
        g = load_matrix(grad, (row_of(source) * paths.number + path) * channels + channel)
        total = plus(total, sandwich(line, g))
    store_matrix(out, index, total, live)


@kernel
def _line_gradient(
    count: tl.int64,
    grad: tl.tensor,
    lattice: Lattice,
    links: tl.tensor,
    field: tl.tensor,
    channels: tl.int64,
    paths: Paths,
    out: tl.tensor,
) -> None:
    row, live = items(count)
    site = site_at(lattice, row)
    for path in range(paths.number):
        start, stop = span(paths, path)
        line, end = walk(lattice, links, site, paths, start, stop, False)
        total = diagonal(links, row, 0.0)
        for channel in range(channels):
            g = load_matrix(grad, (row * paths.number + path) * channels + channel)
            w = load_matrix(field, row_of(end) * channels + channel)
            total = plus(total, plus(product(product(g, line), dagger(w)), product(product(dagger(g), line), w)))
        store_matrix(out, row * paths.number + path, total, live)


def transports_backward(grad: Tensor, links: Tensor, field: Tensor, paths: tuple[Hops, ...]) -> tuple[Tensor, Tensor]:
    """From `grad`, `[*batch, *lattice, paths · channels, 2, 2]`, to the gradients of `links` and `field`."""
    lattice, tables, channels = lattice_of(links), paths_on(paths, links.device), field.shape[-3]
    grad_field, grad_lines = field.new_empty(field.shape), links.new_empty((*links.shape[:-3], len(paths), 2, 2))
    launch(_field_gradient, field.numel() // 4, grad, lattice, links, channels, tables, grad_field)
    launch(_line_gradient, site_count(links), grad, lattice, links, field, channels, tables, grad_lines)
    return lines_backward(grad_lines, links, paths), grad_field


def wilson_line(links: Tensor, path: Path) -> Tensor:
    return lines(links, (hops_of(path),), ())


def wilson_line_backward(grad: Tensor, links: Tensor, path: Path) -> tuple[Tensor]:
    return (lines_backward(grad, links, (hops_of(path),)),)


def transport(links: Tensor, field: Tensor, path: Path) -> Tensor:
    out, paths = field.new_empty(field.shape), paths_on((hops_of(path),), links.device)
    launch(_transport, field.numel() // 4, lattice_of(links), links, field, field.shape[-3], paths, out)
    return out


def transport_backward(grad: Tensor, links: Tensor, field: Tensor, path: Path) -> tuple[Tensor, Tensor]:
    return transports_backward(grad, links, field, (hops_of(path),))
