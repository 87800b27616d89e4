"""Runs the Triton back end on a GPU for tests that keep their tensors on the CPU."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch
from torch.utils._pytree import tree_map_only

from lgkernels.backends import triton


def there_and_back(function, device):
    def call(*args, **kwargs):
        result = function(*tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), args), **kwargs)
        return tree_map_only(torch.Tensor, torch.Tensor.cpu, result)

    return call


@contextmanager
def round_trips(device="cuda"):
    class Chains(triton.Chains):
        def __init__(self, batch):
            super().__init__(replace(batch, device=torch.device(device)))

    for name in "links", "metropolis", "hmc", "wind":
        setattr(Chains, name, there_and_back(getattr(Chains, name), device))
    with pytest.MonkeyPatch.context() as patch:
        for name in triton.__all__:
            patch.setattr(triton, name, Chains if name == "Chains" else there_and_back(getattr(triton, name), device))
        yield
