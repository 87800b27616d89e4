"""Stout smearing and the gradient flow. Links are `[*batch, *lattice, D, N, N]`.

Both move a link along Z, the anti-Hermitian part of `staples(links)` · U†, without its trace for SU(N). Their
`staple_weights` are those of `staples`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lgkernels.ops import checks
from lgkernels.ops.binding import bind, bind_check, empty_like_first, empty_per_lattice
from lgkernels.ops.lines import for_staples

_LAYER = "Tensor links, Tensor rho, Tensor weights, str group, int direction, int parity"

_stout = bind("stout", "Tensor links, Tensor rho, Tensor weights, int steps, str group", empty_like_first)
_layer = bind("stout_layer", _LAYER, empty_like_first, empty_per_lattice)
_unsmear = bind("unsmear", _LAYER, empty_like_first)
_flow = bind("gradient_flow", "Tensor links, Tensor weights, float step, int steps, str group", empty_like_first)

# The largest stable step times D. Third-order Runge-Kutta is stable up to a decay of 2.51 per step, and the fastest
# rate is 4D.
_STABLE_STEP = 0.625
_TOO_LARGE = "but a stout_layer can be inverted only while |rho|·2(D - 1) < 1"


def _zeros_if_below_one(name: str, refusal: str) -> Callable[[Tensor], Tensor]:
    """A check of sizes, whose `refusal` is formatted with the largest. A compiler would drop one that had no result."""

    def zeros_or_refusal(sizes: Tensor) -> Tensor:
        if checks.may_look_at(sizes) and sizes.numel() and not (largest := sizes.max().item()) < 1:
            raise ValueError(refusal.format(largest))
        return torch.zeros_like(sizes)

    return bind_check(name, zeros_or_refusal, torch.zeros_like)


_zeros_if_contracting = _zeros_if_below_one(
    "zeros_if_contracting", f"rho reaches |rho|·2(D - 1) = {{:.4g}}, {_TOO_LARGE}"
)
_zeros_if_weights_contract = _zeros_if_below_one(
    "zeros_if_weights_contract",
    "rho and staple_weights reach |rho|·Σ|w| = {:.4g}, but a stout_layer can be inverted only while that is below 1",
)
_zeros_if_stable = _zeros_if_below_one(
    "zeros_if_stable", "with these staple_weights, step is {:.3g} times the largest for which the flow is stable"
)


def stout(
    links: Tensor, rho: float | Tensor, group: str, *, steps: int = 1, staple_weights: Tensor | None = None
) -> Tensor:
    """U ← exp(ρZ)·U on all links at once, `steps` times. A tensor `rho` broadcasts to `[*batch, *lattice, D]`."""
    checks.links(links, fewest_dims=2)
    rho, weights = _checked(rho, links, links.shape[:-2]).expand(links.shape[:-2]), for_staples(staple_weights, links)
    return _stout(links, rho, weights, checks.count("steps", steps), checks.group(group, "links", links))


def stout_layer(
    links: Tensor,
    rho: float | Tensor,
    group: str,
    *,
    direction: int,
    parity: int,
    inverse: bool = False,
    staple_weights: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Smear one direction's links, on the sites whose coordinates sum to `parity` modulo 2.

    Args:
        links: in the group, on a lattice with even extents. Those that the layer leaves alone may be multiplied by
            numbers from -1 to 1, which weighs the staples that they lie in.
        rho: a number, or a tensor that broadcasts to `[*batch, *lattice]`, with `|ρ|·2(D - 1) < 1`. The Jacobian
            takes it as given, so it may depend only on the links that this layer leaves alone.
        inverse: undo the layer.
        staple_weights: broadcasting to `[*batch, *lattice, 2(D - 1)]`, in the order of `staples`. They are taken as
            given too, and the bound is then `|ρ|·Σ|w| < 1` at every site.

    Returns:
        The links, and the logarithm of the Jacobian of the map applied, for the Haar measure: `[*batch]`.
    """
    dims = checks.links(links, fewest_dims=2)
    board = checks.choice("direction", direction, dims), checks.choice("parity", parity, 2)
    given, rho, count = rho, _checked(rho, links, links.shape[:-3]), 2 * (dims - 1)
    weights = for_staples(staple_weights, links, has_directions=False)
    if staple_weights is not None:
        totals = _sums_of_sizes(staple_weights, links)
        rho = rho + _zeros_if_weights_contract(rho.detach().abs() * totals)
        if inverse:
            # The iteration expects the sizes to add up to the number of staples. This leaves ρ·w as it is.
            scale = (totals / count).where(totals > 0, 1)
            rho, weights = rho * scale, weights / scale[..., None, None, None]
    elif isinstance(given, Tensor):
        rho = rho + _zeros_if_contracting(count * rho.detach().abs())
    elif abs(given) * count >= 1:
        raise ValueError(f"rho is {float(given)}, {_TOO_LARGE}: here, below {1 / count:.4g}")
    return bounded_layer(links, rho.expand(links.shape[:-3]), weights, group, *board, inverse)


def bounded_layer(
    links: Tensor, rho: Tensor, weights: Tensor, group: str, direction: int, parity: int, inverse: bool
) -> tuple[Tensor, Tensor]:
    """`stout_layer` for a `rho` that is known to be small enough. Checking it would wait for a GPU."""
    if any(extent % 2 for extent in links.shape[-3 - links.shape[-3] : -3]):
        raise ValueError(
            f"links has the lattice {tuple(links.shape[-3 - links.shape[-3] : -3])}, but stout_layer needs even "
            "extents: across an odd one, two links that it changes would be in each other's staples"
        )
    layer = rho, weights, checks.group(group, "links", links), direction, parity
    if not inverse:
        return _layer(links, *layer)
    links = _unsmear(links, *layer)
    return links, -_layer(links, *layer)[1]


def gradient_flow(
    links: Tensor, time: float, group: str, *, step: float = 0.02, staple_weights: Tensor | None = None
) -> Tensor:
    """The links after dU/dt = Z·U for that `time`, by third-order Runge-Kutta in equal steps of at most `step`.

    The step must be stable: at most 0.625/D, and with `staple_weights` that times 2(D - 1) / Σ|w| for every link.
    """
    dims = checks.links(links, fewest_dims=2)
    time, group = checks.number("time", time, lowest=0), checks.group(group, "links", links)
    weights, largest = for_staples(staple_weights, links), _STABLE_STEP / dims
    if not 0 < checks.number("step", step) <= (largest if staple_weights is None else math.inf):
        raise ValueError(
            f"step is {step}, but must be positive, and in {dims} dimensions the flow is stable only up to "
            f"{largest:.3g}"
        )
    if staple_weights is not None:
        # Rounding may not refuse weights of 1 at the largest step.
        shares = (1 - 1e-6) * step / largest / (2 * dims - 2) * _sums_of_sizes(staple_weights, links)
        weights = weights + _zeros_if_stable(shares)[..., None, None]
    steps = flow_steps(time, step)
    return _flow(links, weights, time / steps, steps, group) if steps else links.clone()


def flow_steps(time: float, step: float) -> int:
    if time > step * checks.LARGEST_COUNT:
        raise ValueError(
            f"time is {time:g} and step {step:g}, but a flow may have at most {checks.LARGEST_COUNT:,} steps"
        )
    # A time that is a multiple of the step but for rounding takes no extra one.
    return math.ceil(time / step * (1 - 1e-12))


def _checked(rho: float | Tensor, links: Tensor, shape: torch.Size) -> Tensor:
    """ρ as a tensor in the links' precision, which broadcasts to `shape`."""
    if not isinstance(rho, Tensor):
        return torch.full((), checks.number("rho", rho), dtype=checks.REAL[links.dtype], device=links.device)
    checks.tensor("rho", rho, (torch.float32, torch.float64, *checks.HALVES), links if rho.ndim else None)
    if not checks.broadcasts(rho.shape, shape):
        raise ValueError(f"rho has shape {tuple(rho.shape)}, but must broadcast to {tuple(shape)}")
    return rho.to(links.device, checks.REAL[links.dtype])


def _sums_of_sizes(staple_weights: Tensor, links: Tensor) -> Tensor:
    """Σ|w| over a link's staples."""
    weights = staple_weights.detach()
    sizes = weights.to(links.dtype if weights.is_complex() else checks.REAL[links.dtype]).abs()
    return sizes.expand(*sizes.shape[:-1], 2 * links.shape[-3] - 2).sum(-1)
