"""Wilson lines and parallel transport."""

from torch import Tensor

from lgkernels.geometry.paths import Path
from lgkernels.ops import checks
from lgkernels.ops.binding import bind

_wilson_line = bind("wilson_line", "Tensor links, int[][] path", lambda u, _: u.new_empty(u.shape[:-3] + u.shape[-2:]))
_transport = bind("transport", "Tensor links, Tensor field, int[][] path", lambda _, w, __: w.new_empty(w.shape))
_transport_columns = bind(
    "transport_columns", "Tensor links, Tensor columns, int[][] path", lambda _, v, __: v.new_empty(v.shape)
)


def wilson_line(links: Tensor, path: Path) -> Tensor:
    """The ordered product of the links along `path` from every site, `[*batch, *lattice, N, N]`.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        path: `(direction, steps)` pairs; negative steps go backwards.
    """
    return _wilson_line(links, checks.path(path, checks.links(links)))


def transport(links: Tensor, field: Tensor, path: Path) -> Tensor:
    """Carry `field` from where `path` ends to where it starts: line(x) · field(end) · line(x)†.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        field: `[*batch, *lattice, channels, N, N]`. Its batch axes broadcast with those of `links`.
        path: `(direction, steps)` pairs; negative steps go backwards.
    """
    path = checks.path(path, checks.links(links))
    return _transport(*checks.field_on(links, field), path)


def transport_vectors(links: Tensor, vectors: Tensor, path: Path) -> Tensor:
    """Carry `vectors` from where `path` ends to where it starts: line(x) · vectors(end).

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        vectors: `[*batch, *lattice, channels, N]`. Its batch axes broadcast with those of `links`.
        path: `(direction, steps)` pairs; negative steps go backwards.
    """
    dims = checks.links(links)
    checks.tensor("vectors", vectors, (links.dtype,), links)
    lattice, size = tuple(links.shape[-3 - dims : -3]), links.shape[-1]
    if vectors.shape[-2 - dims : -2] != lattice or vectors.shape[-1] != size:
        raise ValueError(
            f"vectors has shape {tuple(vectors.shape)}, but needs [*batch, *lattice, channels, {size}] "
            f"on the lattice {lattice}"
        )
    pair = checks.broadcast("links", links, "vectors, as columns,", vectors.unsqueeze(-1), dims + 3)
    return _transport_columns(*pair, checks.path(path, dims)).squeeze(-1)
