"""Runs the Triton back end on a GPU for tests that keep their tensors on the CPU."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch
from torch.utils._pytree import tree_map_only

from lgkernels.backends import triton


def moved(values, device):
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), values)


def op_on(device, op):
    return lambda *args: moved(op(*moved(args, device)), args[0].device)


def homeward(method):
    return lambda chains, *args, **kwargs: method(chains, *args, **kwargs).to(chains.home)


@contextmanager
def round_trips(device="cuda"):
    class Chains(triton.Chains):
        def __init__(self, batch):
            super().__init__(replace(batch, device=torch.device(device)))
            self.home = batch.device

    for name in "links", "noise", "metropolis", "hmc", "wind":
        setattr(Chains, name, homeward(getattr(Chains, name)))
    with pytest.MonkeyPatch.context() as patch:
        for name in triton.__all__:
            patch.setattr(triton, name, Chains if name == "Chains" else op_on(device, getattr(triton, name)))
        yield
