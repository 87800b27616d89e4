"""lgbench's benchmarks, on the two batches of the manual."""

import pytest

from lgbench import machine, setting
from lgbench.test_ops import test_backward, test_forward
from lgbench.test_solver import test_solve
from lgbench.test_training import test_training_step
from lgbench.test_updates import test_annealing, test_two_flavours, test_update

pytestmark = pytest.mark.suite

__all__ = [
    "test_annealing",
    "test_backward",
    "test_forward",
    "test_solve",
    "test_training_step",
    "test_two_flavours",
    "test_update",
]


@pytest.fixture(params=["U2", pytest.param("SU3", marks=pytest.mark.slow)])
def batch(request, device, stopwatch):
    if request.param == "U2":
        lattice, size = "16x16", None if stopwatch.timed else 2
    else:
        lattice, size = "8x8x8x8" if stopwatch.timed else "4x4x4x4", 1 if device.type == "cpu" else 16
    stopwatch.batch = setting.batch_of(request.param, lattice, size, "single", str(device))
    with machine.steady(stopwatch.batch.device, threads=1):
        yield stopwatch.batch


@pytest.fixture
def backend(any_backend):
    return any_backend
