"""Leaving the modes of torch that the caller is in."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def ordinary_torch() -> Iterator[None]:
    """Autocast would round an action, and `inference_mode` forbids its force and training."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for device_type in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def evaluating(network: torch.nn.Module) -> Iterator[None]:
    """Dropout, or a norm over the batch, would make a drift depend on more than its own links."""
    before = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in before.items():
            module.training = training
