"""Training, whole runs and starting up. A run is timed once, and its result is checked afterwards."""

import subprocess
import sys
import time
from functools import partial

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.models.diffusion import noise_scale, score_matching_loss
from tests.lgkernels.cases import assert_near, normal


@pytest.mark.parametrize("name", ["u2-paper", "u2-small"])
def test_gradient_of_the_loss(name, stopwatch, device, any_backend):
    """A step of training without its optimizer, on the default batch of 1,024 sites with both signs of the noise."""
    model, t = lgmodel.load_model(name).to(device), torch.logspace(-3, 0, 8, device=device)
    links = lg.layouts.random_links((16, 16), "U2", batch=8, seed=0, device=device)
    noise = normal(8, 16, 16, 2, 4, dtype=torch.float32).to(device)

    def gradient():
        loss = score_matching_loss(model, links, t, noise_scale(t), noise).mean()
        return torch.autograd.grad(loss, list(model.parameters()))

    with lg.use_backend("reference"):
        wanted = gradient()
    assert_near(gradient(), wanted, ulp=1000)
    stopwatch.time(f"the loss and its gradient, `{name}`", gradient)


@pytest.mark.long
def test_training(stopwatch, device, fast_backend):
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
    start, run = time.perf_counter(), partial(sample, n=10_000 if stopwatch.timed else 100)
    ensemble = stopwatch.time("10,000 configurations of 16×16 at β=18", run, once=True)
    stopwatch.figure("10,000 U(2) configurations of 16×16 at β=18", time.perf_counter() - start, "{:.0f} s")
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
