"""Runs the Triton back end on a GPU for tests that keep their tensors on the CPU."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from lgkernels import backends


def moved(values, device):
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), values)


def op_on(device, op):
    return lambda *args: moved(op(*moved(args, device)), tree_leaves(args)[0].device)


def homeward(method):
    return lambda chains, *args, **kwargs: moved(method(chains, *args, **kwargs), chains.home)


@contextmanager
def round_trips(device="cuda"):
    triton = backends.load("triton")

    class BackendChains(triton.BackendChains):
        def __init__(self, batch, *loops):
            super().__init__(replace(batch, device=torch.device(device)), *loops)
            self.home = batch.device

        def run(self, *arguments):
            accepted = super().run(*arguments)
            self.log_ratio = self.log_ratio.to(self.home)
            return accepted

    for name in "links", "snapshot", "noise", "run", "wind":
        setattr(BackendChains, name, homeward(getattr(BackendChains, name)))
    with pytest.MonkeyPatch.context() as patch:
        for name in (name for name in dir(triton) if not name.startswith("_")):
            patch.setattr(
                triton, name, BackendChains if name == "BackendChains" else op_on(device, getattr(triton, name))
            )
        yield
