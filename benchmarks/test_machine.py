"""The limits that the other benchmarks are held against."""

import pytest
import torch

from benchmarks import limits
from lgbench import machine

pytestmark = pytest.mark.rival


def test_peak(stopwatch, device, fast_backend):
    call, count = machine.multiply_adds(device)
    assert (call() - 1).abs().max() < 1e-5
    stopwatch.time("multiply-adds", call, multiply_adds=count)


def test_bandwidth(stopwatch, device, fast_backend):
    copy = limits.copy(2**29, device)
    assert torch.all(copy() == 1)
    stopwatch.time("copy", copy, moved=2**29)
