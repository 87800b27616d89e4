"""Weighted sums of Wilson lines."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from lgkernels.geometry.paths import Hops, Path, end_of, hops_of, lines_shape
from lgkernels.ops import checks
from lgkernels.ops.binding import bind


def _empty_lines(links: Tensor, weights: Tensor, hops: Any, channels: int, as_lattices: bool) -> Tensor:
    return links.new_empty(lines_shape(links.shape, channels, weights.shape[-3] // channels, as_lattices))


# The reference defines it.
weighted_lines = bind(
    "weighted_lines",
    "Tensor links, Tensor weights, int[][] hops, int channels, bool as_lattices",
    _empty_lines,
    is_selective=True,
)


def path_sum(links: Tensor, paths: Iterable[Path], weights: Tensor) -> Tensor:
    """Σ_p w_op · line_p from every site, `[*batch, *lattice, outputs, N, N]`. It transforms as each of its lines.

    Args:
        links: `[*batch, *lattice, D, N, N]`.
        paths: as for `wilson_line`, and all with the same end.
        weights: real or complex, and broadcasting to `[*batch, *lattice, outputs, paths]`.
    """
    hops = _with_one_end(paths, checks.links(links))
    checks.any_weights("weights", weights, links)
    axes = {"outputs": weights.shape[-2] if weights.ndim > 1 else 1, "paths": len(hops)}
    return weighted_lines(links, for_lines("weights", weights, links, axes), hops, 1, False)


def _with_one_end(paths: Iterable[Path], dims: int) -> tuple[Hops, ...]:
    checked = checks.paths(paths, dims)
    for k, path in enumerate(checked):
        if end_of(path, dims) != end_of(checked[0], dims):
            raise ValueError(
                f"paths have different ends: path 0 leads to {end_of(checked[0], dims)}, but path {k}, {list(path)}, "
                f"to {end_of(path, dims)}. Their sum would not be gauge covariant."
            )
    return tuple([hops_of(path) for path in checked])


def for_lines(name: str, weights: Tensor, links: Tensor, axes: dict[str, int]) -> Tensor:
    """Weights that broadcast to the sites and these last `axes`, in the form that `weighted_lines` takes."""
    checks.any_weights(name, weights, links)
    if not checks.broadcasts(weights.shape, shape := (*links.shape[:-3], *axes.values())):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, but must broadcast to [*batch, *lattice, {', '.join(axes)}], "
            f"which is {tuple(shape)}"
        )
    weights = weights.reshape((*[1] * (len(shape) - weights.ndim), *weights.shape))
    channels, paths = (1, *axes.values())[-2:]
    return spread_over(links, (weights if len(axes) > 1 else weights.unsqueeze(-2))[..., None], (channels, paths, 1))


def spread_over(links: Tensor, weights: Tensor, inner: Sequence[int]) -> Tensor:
    """Expand weights to the batch and their `inner` axes. They are expanded to the sites only if they vary there."""
    dims = links.shape[-3]
    is_uniform = all(extent == 1 for extent in weights.shape[-3 - dims : -3])
    sites = [1] * dims if is_uniform else links.shape[-3 - dims : -3]
    return weights.to(links.dtype).expand(*links.shape[: -3 - dims], *sites, *inner)


def for_staples(staple_weights: Tensor | None, links: Tensor, has_directions: bool = True) -> Tensor:
    """The staples' weights as `for_lines` gives them. If there are none, they have no paths."""
    dims = links.shape[-3]
    if staple_weights is None:
        return links.new_empty((*links.shape[: -3 - dims], *[1] * dims, 1, 0, 1))
    axes = {"D": dims, "2(D - 1)": 2 * dims - 2} if has_directions else {"2(D - 1)": 2 * dims - 2}
    return for_lines("staple_weights", staple_weights, links, axes)
