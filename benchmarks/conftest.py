import os

import pytest
import torch

import lgkernels
from benchmarks.stopwatch import Stopwatch
from lgbench.machine import clock
from lgkernels.chains import survey

CPU = torch.device("cpu")
# Each contender's back end and device. Triton's interpreter is never one.
CONTENDERS = {"cpu": ("cpu", CPU), "reference": ("reference", CPU)}
if any(each.name == "triton" and each.device and not each.interpreted for each in survey()):
    CONTENDERS |= {"triton": ("triton", torch.device("cuda")), "reference, GPU": ("reference", torch.device("cuda"))}
ON_A_GPU = [pytest.mark.gpu, pytest.mark.benchmark(timer=clock(torch.device("cuda")))]

# Some sites make TF32 the default, which would round the reference and raise the peak.
torch.set_float32_matmul_precision("highest")


def pytest_configure(config):
    if os.environ.get("LGKERNELS_BACKEND"):
        raise pytest.UsageError("the benchmarks choose their own back ends: unset LGKERNELS_BACKEND")


def _contenders(references):
    def fixture(request):
        with lgkernels.use_backend(CONTENDERS[request.param][0]):
            yield request.param

    params = [
        pytest.param(name, marks=[pytest.mark.rival] * (backend == "reference") + ON_A_GPU * (device != CPU))
        for name, (backend, device) in CONTENDERS.items()
        if backend in references
    ]
    return pytest.fixture(params=params)(fixture)


any_backend = _contenders(("cpu", "triton", "reference"))
fast_backend = _contenders(("cpu", "triton"))
reference = _contenders(("reference",))


@pytest.fixture
def contender(request):
    """The back end that the benchmark asks for by one of the three fixtures above, or else the CPU's."""
    asked = {"any_backend", "fast_backend", "reference"} & set(request.fixturenames)
    return request.getfixturevalue(asked.pop()) if asked else "cpu"


@pytest.fixture
def device(contender):
    return CONTENDERS[contender][1]


@pytest.fixture
def stopwatch(benchmark, request, contender, device):
    return Stopwatch(benchmark, request, CONTENDERS[contender][0], device)
