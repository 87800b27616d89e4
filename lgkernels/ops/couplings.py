"""The couplings of an action: a β for each lattice, and a weight for each link."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lgkernels.ops import checks
from lgkernels.ops.binding import bind_check


def finite_copy(name: str, may_vanish: bool = True) -> Callable[[Tensor], Tensor]:
    """A function that copies a tensor, keeps its gradient, and refuses it by this name if it is not finite."""

    def zeros_if_finite(values: Tensor) -> Tensor:
        zeros = 0 * values
        if checks.may_look_at(values) and math.isnan(zeros.sum().item()):
            raise ValueError(f"{name} has NaN or infinite entries, but must be finite")
        if not may_vanish and checks.may_look_at(values) and not values.all():
            raise ValueError(f"{name} has entries that are 0, but is to be divided by")
        return zeros

    zeros_or_refusal = bind_check(f"zeros_if_finite_{name}", zeros_if_finite, torch.zeros_like)
    # A compiler would drop a check whose result goes unused.
    return lambda values: values + zeros_or_refusal(values.detach())


_finite_beta, _finite_weights, finite_coefficients = map(finite_copy, ("beta", "weights", "coefficients"))


def checked_beta(
    beta: float | Tensor, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> float | Tensor:
    """A number, or a real tensor that broadcasts to `batch`."""
    if not isinstance(beta, Tensor):
        return checks.number("beta", beta)
    return _finite_beta(with_shape_checked(beta, batch).to(dtype=dtype)).to(device)


def with_shape_checked(beta: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The tensor β, which must broadcast to `batch`. One number loses its axes."""
    beta = beta.reshape(()) if beta.numel() == 1 else beta
    if beta.is_complex() or not checks.broadcasts(beta.shape, batch):
        raise ValueError(
            f"beta is a {beta.dtype} tensor of shape {tuple(beta.shape)}, but must be one real number, "
            f"or one for each lattice: {tuple(batch)}"
        )
    return beta


def times_beta(beta: float | Tensor, links: Tensor, value: Tensor) -> Tensor:
    """Multiply each lattice's part of `value`, which begins with the batch axes of the links, by its β."""
    batch = links.shape[: -3 - links.shape[-3]]
    beta = checked_beta(beta, batch, value.dtype, value.device)
    if isinstance(beta, Tensor):
        beta = beta.reshape((*beta.shape, *[1] * (value.ndim - len(batch))))
    return beta * value


def copy_of_weights(weights: Tensor) -> Tensor:
    """Check link weights, and return a copy in floating point that passes gradients on."""
    if not isinstance(weights, Tensor) or weights.is_complex():
        kind = weights.dtype if isinstance(weights, Tensor) else type(weights).__name__
        raise TypeError(f"weights is a {kind}, but must be a real tensor that broadcasts to [*batch, *lattice, D]")
    return _finite_weights(weights if weights.is_floating_point() else weights.float())


def check_weights_fit(weights: Tensor, links_shape: tuple[int, ...]) -> None:
    if not checks.broadcasts(weights.shape, links_shape[:-2]):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but must broadcast to [*batch, *lattice, D], "
            f"which is {tuple(links_shape[:-2])}"
        )
