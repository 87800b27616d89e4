"""Training, whole runs and starting up. A run is timed once, and its result is checked afterwards."""

import subprocess
import sys
from functools import partial

import pytest

import lgmodel


@pytest.mark.long
def test_a_whole_training(stopwatch, device, fast_backend):
    train = partial(
        lgmodel.train, group="U2", beta=2, lattice=(16, 16), hidden=4, seed=0, device=device, progress=False
    )
    train(steps=1)
    steps, error = (None, 0.03) if stopwatch.timed else (200, 0.5)
    model = stopwatch.time("training `u2-small`, with its data", partial(train, steps=steps), once=True)
    assert model.history[-1]["force_error"] < error


@pytest.mark.long
@pytest.mark.parametrize("method", ["maala", "hmc", "langevin", "reverse-sde"])
def test_each_method(method, stopwatch, device, any_backend):
    # Small, and with a coarser Langevin step than the default, so that the reference ends in seconds.
    schedule = lgmodel.LangevinSchedule(steps=1000, step_size=0.005) if method == "langevin" else None
    theory = {"group": "U2", "beta": 2, "lattice": (8, 8), "method": method, "schedule": schedule}
    sample = partial(lgmodel.sample, **theory, n=32, seed=0, device=device, progress=False)
    if not any_backend.startswith("reference"):
        sample()
    ensemble = stopwatch.time(f"32 configurations of 8×8, `{method}`", sample, once=True)
    assert not ensemble.measure().warnings


@pytest.mark.long
def test_ten_thousand_configurations(stopwatch, device, fast_backend):
    sample = partial(lgmodel.sample, group="U2", beta=18, lattice=(16, 16), seed=0, device=device, progress=False)
    sample(n=1)
    run = partial(sample, n=10_000 if stopwatch.timed else 100)
    ensemble = stopwatch.time("10,000 U(2) configurations of 16×16 at β=18", run, once=True)
    assert not ensemble.measure().warnings


FIRST_OP = """
import time, torch
start = time.perf_counter()
import lgkernels
result = lgkernels.expm(torch.zeros(2, 2, dtype=torch.complex64))
print(time.perf_counter() - start)
assert torch.equal(result, torch.eye(2).to(result))
"""


@pytest.mark.long
def test_starting_up(stopwatch):
    times = []

    def start():
        times.append(float(subprocess.run([sys.executable, "-c", FIRST_OP], capture_output=True, check=True).stdout))

    # The first start may have to compile.
    for _ in range(2 if stopwatch.timed else 0):
        start()
    stopwatch.time("Python, torch and a first op", start, once=True)
    stopwatch.figure("`import lgkernels` and a first op, beyond torch", min(times), "{:.2f} s")
