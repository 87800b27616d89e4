"""Wilson lines and parallel transport."""

from torch import Tensor

from lgkernels.backends.reference.matrix import matmul, unit_like
from lgkernels.geometry.paths import Path, end_of


def wilson_line(links: Tensor, path: Path) -> Tensor:
    dims = links.shape[-3]
    offset = [0] * dims
    line = None
    for mu, steps in path:
        for _ in range(abs(steps)):
            if steps < 0:
                offset[mu] -= 1
            link = _shifted(links[..., mu, :, :], offset, inner_axes=2)
            if steps > 0:
                offset[mu] += 1
            else:
                link = link.mH
            line = link if line is None else matmul(line, link)
    if line is None:
        line = unit_like(links).expand(*links.shape[:-3], -1, -1)
    # A line of one link would otherwise be a view of the input.
    return line if sum(abs(steps) for _, steps in path) > 1 else line.clone().contiguous()


def transport(links: Tensor, field: Tensor, path: Path) -> Tensor:
    line = wilson_line(links, path).unsqueeze(-3)
    return matmul(matmul(line, at_end(field, path, links.shape[-3])), line.mH)


def transport_columns(links: Tensor, columns: Tensor, path: Path) -> Tensor:
    return matmul(wilson_line(links, path).unsqueeze(-3), at_end(columns, path, links.shape[-3]))


def at_end(field: Tensor, path: Path, dims: int) -> Tensor:
    """A field with channels, where the path from each site ends."""
    return _shifted(field, list(end_of(path, dims)), inner_axes=3)


def _shifted(field: Tensor, offset: list[int], inner_axes: int) -> Tensor:
    """field(x + offset) at every x."""
    for mu, steps in enumerate(offset):
        if steps:
            field = field.roll(-steps, mu - len(offset) - inner_axes)
    return field
