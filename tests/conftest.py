import os
import random
import secrets
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import lgkernels
import lgmodel
from lgkernels.backends import HAS_TRITON
from lgkernels.backends.survey import why_no_gpu
from tests.marks import slow_case

HAS_GPU = torch.cuda.is_available()

# Triton reads this when it is first imported.
if not HAS_GPU:
    os.environ["TRITON_INTERPRET"] = "1"

# Some sites make TF32 the default, which would round the reference.
torch.set_float32_matmul_precision("highest")

collect_ignore = [] if HAS_TRITON else ["lgkernels/backends/triton"]

# Property-based tests draw the same examples on every run, and may wait for a kernel to compile.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run only the tests that use a GPU, and fail without one")
    parser.addoption("--quick", action="store_true", help="leave out the slow cases")


def pytest_configure(config):
    if config.getoption("gpu") and (problem := why_no_gpu()):
        raise pytest.UsageError(problem)


def pytest_collection_modifyitems(config, items):
    kept = quick_cases(items) if config.getoption("quick") else items
    kept = list(filter(uses_gpu, kept)) if config.getoption("gpu") else kept
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def parameters_of(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def is_quick(item):
    """Where a test or its file has `quick` marks, they name its quick cases. Otherwise all are quick but the `slow`."""
    marks = [mark for mark in item.own_markers if mark.name == "quick"] or list(item.iter_markers("quick"))
    if not marks:
        return not item.get_closest_marker("slow")
    return any(fits(parameters_of(item), mark.kwargs) for mark in marks)


def fits(parameters, wanted):
    """Each wanted value is one value, or a list of those that will do."""
    choices = {name: value if isinstance(value, list) else [value] for name, value in wanted.items()}
    return all(value in choices[name] for name, value in parameters.items() if name in choices)


def quick_cases(items):
    kept = list(filter(is_quick, items))
    marked = {item.function for item in items if item.get_closest_marker("quick")}
    if lost := marked - {item.function for item in kept}:
        raise pytest.UsageError(f"no case fits the quick marks of {', '.join(each.__name__ for each in lost)}")
    return kept


def uses_gpu(item):
    parameters = parameters_of(item)
    if item.get_closest_marker("cpu"):
        return False
    if backend := parameters.get("backend", parameters.get("fast_backend")):
        return backend == "triton"
    return item.path.is_relative_to(Path(__file__).with_name("lgmodel"))


@contextmanager
def running_on(name):
    """Forces a back end for the CPU tensors that tests make."""
    if name != "triton":
        with lgkernels.use_backend(name):
            yield name
        return
    if not HAS_TRITON:
        pytest.skip("Triton is not installed")
    from tests.lgkernels.backends.triton import gpu, interpreter

    with lgkernels.use_backend(name), gpu.round_trips() if HAS_GPU else interpreter.checked():
        yield name


@pytest.fixture(params=["reference", "cpu", "triton"])
def backend(request):
    with running_on(request.param) as name:
        yield name


@pytest.fixture(params=["cpu", "triton"])
def fast_backend(request):
    with running_on(request.param) as name:
        yield name


@pytest.fixture(autouse=True)
def repeatable(request, monkeypatch):
    """What a test leaves to chance follows from its name, so no test fails only now and then."""
    chance = random.Random(request.node.name + os.environ.get("TEST_SEED", ""))
    monkeypatch.setattr(secrets, "randbits", chance.getrandbits)
    torch.manual_seed(chance.getrandbits(32))


@pytest.fixture(autouse=True)
def cpu_where_marked(request, monkeypatch):
    """All other tests leave lgmodel its default, which is a GPU if there is one."""
    if request.node.get_closest_marker("cpu"):
        monkeypatch.setattr(lgmodel.support.checks, "default_device", lambda: torch.device("cpu"))


@pytest.fixture(params=[torch.complex64, torch.complex128], ids=["single", "double"])
def dtype(request):
    return request.param


# Each size of matrix compiles kernels of its own.
@pytest.fixture(params=["U2", "SU2", *map(slow_case, ["U1", "SU3", "U3"])])
def group(request):
    return request.param


@pytest.fixture(params=[2, slow_case(1), slow_case(3)], ids="N{}".format)
def size(request):
    return request.param


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
