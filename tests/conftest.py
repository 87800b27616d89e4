import pytest
import torch
from hypothesis import settings

import lgkernels

# Property-based tests draw the same examples on every run, and may wait for a kernel to compile.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["reference", "cpu"])
def backend(request):
    with lgkernels.use_backend(request.param):
        yield request.param


@pytest.fixture(params=["cpu"])
def fast_backend(request):
    with lgkernels.use_backend(request.param):
        yield request.param


@pytest.fixture(params=[torch.complex64, torch.complex128], ids=["single", "double"])
def dtype(request):
    return request.param


@pytest.fixture(params=["U2", "SU2"])
def group(request):
    return request.param


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
