"""What Triton's sampler costs the host. The kernels are compiled, and their launches do nothing: no GPU is needed."""

from functools import partial

import pytest

pytest.importorskip("triton")

from benchmarks import limits
from benchmarks.test_steps import BETA, score_of
from lgkernels.chains import GROUPS, Batch
from tests.lgkernels.backends.triton import stubs
from tests.lgkernels.backends.triton.launches import triton_chains

STEPS = 20
# name: the update, and its launches
UPDATES = {
    "Langevin steps, `u2-small`": (lambda chains, score: chains.langevin(0.0, 0.01, STEPS, drift=score), 4 * STEPS),
    "adjusted steps": (lambda chains, _: chains.adjusted_steps(BETA, 0.01, STEPS), 3 * STEPS + 1),
    "leapfrog steps": (lambda chains, _: chains.hmc(BETA, 0.01, STEPS), STEPS + 2),
}


@pytest.mark.parametrize("name", UPDATES)
def test_launches_without_graphs(name, stopwatch):
    """On a lattice that is too large for all steps to be one launch."""
    update, launches = UPDATES[name]
    with stubs.idle_gpu() as driver:
        call = partial(
            update, triton_chains(Batch(group=GROUPS["U2"], lattice=(32, 32), seed=0, size=4)), score_of("u2-small")[0]
        )
        call()
        assert driver.launches == launches
        stopwatch.time(f"the host's part of {STEPS} {name}", call)
        seconds = limits.fastest(call, stopwatch.device, seconds=0.2 * stopwatch.timed)
    stopwatch.figure(f"the host's time for a Triton launch, {name}", 1e6 * seconds / launches, "{:.1f} µs")


@pytest.mark.long
def test_calls_with_graphs(stopwatch):
    calls = stopwatch.time("counting the main job's calls", stubs.host_calls_of_the_main_job, once=True)
    stopwatch.figure("the host's calls to a GPU for a batch of U(2) on 16×16 at β=18", len(calls), "{:.0f}")
