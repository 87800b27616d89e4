"""Keeping the caller's modes of torch, and the habits of the user's own code, from changing a result."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


@contextmanager
def ordinary_torch() -> Iterator[None]:
    """Switch off autocast, which would round an action, and `inference_mode`, which would forbid its force."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for device_type in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def evaluating(network: torch.nn.Module) -> Iterator[None]:
    """Put a network into evaluation mode. Dropout or a batch norm would make a drift depend on other chains."""
    before = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in before.items():
            module.training = training


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the user's function of the links, which may write into them, reuse its result, or belong to a module."""
    inner = getattr(function, "func", function)
    owner = inner if isinstance(inner, torch.nn.Module) else getattr(inner, "__self__", None)

    def call(links: Tensor, *rest: Any, **named: Any) -> Any:
        with evaluating(owner) if isinstance(owner, torch.nn.Module) else nullcontext():
            result = function(links.clone(), *rest, **named)
        return result.clone() if isinstance(result, Tensor) else result

    return call


def uncompiled(module: Any) -> Any:
    """What `torch.compile` has wrapped. Anything else is returned as it is."""
    return getattr(module, "_orig_mod", module)
