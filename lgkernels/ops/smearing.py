"""Stout smearing and the gradient flow. Links are `[*batch, *lattice, D, N, N]`.

Both move a link along Z, the anti-Hermitian part of `staples(links)` · U†, without its trace for SU(N).
"""

import math

import torch
from torch import Tensor

from lgkernels.ops import checks
from lgkernels.ops.binding import bind, bind_check, empty_like_first, empty_per_lattice

_LAYER = "Tensor links, Tensor rho, str group, int direction, int parity"

_stout = bind("stout", "Tensor links, Tensor rho, str group", empty_like_first)
_layer = bind("stout_layer", _LAYER, empty_like_first, empty_per_lattice)
_unsmear = bind("unsmear", _LAYER, empty_like_first)
_flow = bind("gradient_flow", "Tensor links, float step, int steps, str group", empty_like_first)

# The largest stable step times D. Third-order Runge-Kutta is stable up to a decay of 2.51 per step, and the fastest
# rate is 4D.
_STABLE_STEP = 0.625
_TOO_LARGE = "but a stout_layer can be inverted only while |rho|·2(D - 1) < 1"


def _zeros_if_contracting(rates: Tensor) -> Tensor:
    if checks.may_look_at(rates) and not (rates.abs() < 1).all():
        raise ValueError(f"rho reaches |rho|·2(D - 1) = {rates.abs().max().item():.4g}, {_TOO_LARGE}")
    return torch.zeros_like(rates)


_zeros_or_refusal = bind_check("zeros_if_contracting", _zeros_if_contracting, torch.zeros_like)


def stout(links: Tensor, rho: float | Tensor, group: str, *, steps: int = 1) -> Tensor:
    """U ← exp(ρZ)·U on all links at once, `steps` times. A tensor `rho` broadcasts to `[*batch, *lattice, D]`."""
    checks.links(links, fewest_dims=2)
    rho, group = _expanded(rho, links, links.shape[:-2]), checks.group(group, "links", links)
    for _ in range(checks.count("steps", steps)):
        links = _stout(links, rho, group)
    return links


def stout_layer(
    links: Tensor, rho: float | Tensor, group: str, *, direction: int, parity: int, inverse: bool = False
) -> tuple[Tensor, Tensor]:
    """Smear one direction's links, on the sites whose coordinates sum to `parity` modulo 2.

    Args:
        links: in the group, on a lattice with even extents. Those that the layer leaves alone may be multiplied by
            numbers from -1 to 1, which weighs the staples that they lie in.
        rho: a number, or a tensor that broadcasts to `[*batch, *lattice]`, with `|ρ|·2(D - 1) < 1`. The Jacobian
            takes it as given, so it may depend only on the links that this layer leaves alone.
        inverse: undo the layer.

    Returns:
        The links, and the logarithm of the Jacobian of the map applied, for the Haar measure: `[*batch]`.
    """
    dims = checks.links(links, fewest_dims=2)
    board = checks.choice("direction", direction, dims), checks.choice("parity", parity, 2)
    return bounded_layer(links, _expanded(rho, links, links.shape[:-3], 2 * (dims - 1)), group, *board, inverse)


def bounded_layer(
    links: Tensor, rho: Tensor, group: str, direction: int, parity: int, inverse: bool
) -> tuple[Tensor, Tensor]:
    """`stout_layer` for a `rho` that is known to be small enough. Checking it would wait for a GPU."""
    if any(extent % 2 for extent in links.shape[-3 - links.shape[-3] : -3]):
        raise ValueError(
            f"links has the lattice {tuple(links.shape[-3 - links.shape[-3] : -3])}, but stout_layer needs even "
            "extents: across an odd one, two links that it changes would be in each other's staples"
        )
    layer = rho, checks.group(group, "links", links), direction, parity
    if not inverse:
        return _layer(links, *layer)
    links = _unsmear(links, *layer)
    return links, -_layer(links, *layer)[1]


def gradient_flow(links: Tensor, time: float, group: str, *, step: float = 0.02) -> Tensor:
    """The links after dU/dt = Z·U for that `time`, by third-order Runge-Kutta in equal steps of at most `step`."""
    dims = checks.links(links, fewest_dims=2)
    time, group = checks.number("time", time, lowest=0), checks.group(group, "links", links)
    if not 0 < checks.number("step", step) <= _STABLE_STEP / dims:
        raise ValueError(
            f"step is {step}, but must be positive, and in {dims} dimensions the flow is stable only up to "
            f"{_STABLE_STEP / dims:.3g}"
        )
    steps = flow_steps(time, step)
    return _flow(links, time / steps, steps, group) if steps else links.clone()


def flow_steps(time: float, step: float) -> int:
    if time > step * checks.LARGEST_COUNT:
        raise ValueError(
            f"time is {time:g} and step {step:g}, but a flow may have at most {checks.LARGEST_COUNT:,} steps"
        )
    # A time that is a multiple of the step but for rounding takes no extra one.
    return math.ceil(time / step * (1 - 1e-12))


def _expanded(rho: float | Tensor, links: Tensor, shape: torch.Size, staples: int = 0) -> Tensor:
    """Check `rho` and expand it to `shape`. Given `staples`, it must keep a link with so many invertible."""
    if not isinstance(rho, Tensor):
        if abs(rho := checks.number("rho", rho)) * staples >= 1:
            raise ValueError(f"rho is {rho}, {_TOO_LARGE}: here, below {1 / staples:.4g}")
        return torch.full((), rho, dtype=checks.REAL[links.dtype], device=links.device).expand(shape)
    checks.tensor("rho", rho, (torch.float32, torch.float64), links if rho.ndim else None)
    if not checks.broadcasts(rho.shape, shape):
        raise ValueError(f"rho has shape {tuple(rho.shape)}, but must broadcast to {tuple(shape)}")
    rho = rho.to(links.device, checks.REAL[links.dtype])
    # A compiler would drop a check whose result goes unused.
    return (rho + _zeros_or_refusal(staples * rho.detach()) if staples else rho).expand(shape)
