"""The fixtures: the batch that the options ask for, each back end, and the stopwatch."""

from collections.abc import Iterator

import pytest
from pytest_benchmark.fixture import BenchmarkFixture

import lgkernels as lg
from lgbench import machine, setting
from lgbench.comparison import refuse
from lgbench.stopwatch import Stopwatch
from lgkernels.chains import Batch
from lgmodel.support import checks, memory

_LESS = "lower --lg-batch or --lg-lattice, or choose fewer benchmarks, as by -k 'kernels and not backward'"
# The reference's networks and gradients take several times the memory of its other work.
_HEAVY = "test_backward", "test_annealing", "test_training_step"


@pytest.fixture(scope="package")
def batch(request: pytest.FixtureRequest) -> Iterator[Batch]:
    option = request.config.getoption
    try:
        found = setting.batch_of(
            *(option(f"lg_{name}") for name in ("group", "lattice", "batch", "precision", "device"))
        )
        setting.backend_for(found.device)
        threads = checks.integer("threads", option("lg_threads"), highest=1024)
        _require_memory(found, request.session.items)
    except (ValueError, MemoryError) as error:
        refuse(error)
    with machine.steady(found.device, threads):
        yield found


def _require_memory(batch: Batch, items: list[pytest.Item]) -> None:
    ours = (item for item in items if isinstance(item, pytest.Function) and item.module.__package__ == __package__)
    needs = (
        setting.needed_memory(batch, str(each.callspec.params["backend"]), each.originalname in _HEAVY) for each in ours
    )
    what = f"benchmarks on a batch of {batch.size:,} on {checks.lattice_name(batch.lattice)}"
    memory.require(max(needs), batch.device, what, _LESS)


@pytest.fixture(params=["kernels", "reference"])
def backend(request: pytest.FixtureRequest, batch: Batch) -> Iterator[str]:
    name = setting.backend_for(batch.device) if request.param == "kernels" else "reference"
    request.applymarker(pytest.mark.benchmark(timer=machine.clock(batch.device)))
    with lg.use_backend(name):
        yield name


@pytest.fixture
def stopwatch(backend: str, benchmark: BenchmarkFixture, request: pytest.FixtureRequest, batch: Batch) -> Stopwatch:
    """`backend` comes first, since it gives `benchmark` its clock."""
    return Stopwatch(benchmark, request, backend, batch.device, batch)
