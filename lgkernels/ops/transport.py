"""Wilson lines and parallel transport."""

from torch import Tensor

from lgkernels.geometry.paths import Path
from lgkernels.ops import checks
from lgkernels.ops.binding import bind

_wilson_line = bind("wilson_line", "Tensor links, int[][] path", lambda u, _: u.new_empty(u.shape[:-3] + u.shape[-2:]))
_transport = bind("transport", "Tensor links, Tensor field, int[][] path", lambda _, w, __: w.new_empty(w.shape))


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
