import json
import os
from pathlib import Path

import pytest
import torch

import lgkernels

pytest.register_assert_rewrite("benchmarks.stopwatch")

from benchmarks.machine import EventClock  # noqa: E402
from benchmarks.stopwatch import Stopwatch  # noqa: E402
from lgkernels.chains import survey  # noqa: E402

CPU = torch.device("cpu")
# Each contender's back end and device. Triton's interpreter is never one.
CONTENDERS = {"cpu": ("cpu", CPU), "reference": ("reference", CPU)}
if any(each.name == "triton" and each.device and not each.interpreted for each in survey()):
    CONTENDERS |= {"triton": ("triton", torch.device("cuda")), "reference, GPU": ("reference", torch.device("cuda"))}
# A round is many calls, so that their launches hide behind the kernels.
ON_A_GPU = [pytest.mark.gpu, pytest.mark.benchmark(timer=EventClock(), min_time=0.005)]

# Some sites make TF32 the default, which would round the reference and raise the peak.
torch.set_float32_matmul_precision("highest")


def pytest_addoption(parser):
    parser.addoption("--baseline", type=Path, help="saved results: fail each benchmark that has become slower")
    parser.addoption("--tolerance", type=float, default=0.3, help="the slowdown that still passes (default 0.3)")


def pytest_configure(config):
    config.baseline = {}
    if path := config.getoption("baseline"):
        if not path.exists():
            raise pytest.UsageError(f"there are no saved results at {path}: run `make bench-save` first")
        saved = json.loads(path.read_bytes())["benchmarks"]
        config.baseline = {each["fullname"]: each["extra_info"] for each in saved}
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
def baseline(request):
    saved = request.config.baseline.get(request.node.nodeid)
    if request.config.getoption("baseline") and saved is None:
        pytest.skip("the saved results lack this benchmark")
    return saved


@pytest.fixture
def stopwatch(baseline, benchmark, request, contender, device):
    """`baseline` comes first: if it skipped a test that had its `benchmark` already, the plugin would warn."""
    return Stopwatch(benchmark, contender, device, baseline, request.config.getoption("tolerance"))
