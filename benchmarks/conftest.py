import pytest
import torch

import lgkernels


@pytest.fixture(params=["cpu", "reference"] + ["triton", "reference on the GPU"] * torch.cuda.is_available())
def backend(request):
    with lgkernels.use_backend(request.param.split()[0]):
        yield request.param


@pytest.fixture
def device(backend):
    return torch.device("cpu" if backend in ("cpu", "reference") else "cuda")


@pytest.fixture
def measure(benchmark, request):
    """Times a function beside the other contenders for the same work."""
    settings = getattr(request.node, "callspec", None)
    work = [str(value) for name, value in (settings.params.items() if settings else ()) if name != "backend"]
    benchmark.group = " ".join([request.node.originalname.removeprefix("test_").split("_by_")[0], *work])

    def until_done(function):
        function()
        torch.cuda.synchronize()

    return lambda function: benchmark(until_done, function) if torch.cuda.is_available() else benchmark(function)
