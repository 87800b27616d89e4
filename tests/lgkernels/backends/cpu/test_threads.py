"""Calls from several threads and from forked workers."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import lgkernels as lg
from lgkernels import backends
from lgkernels.backends.cpu.runtime import openmp
from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.threads import barrier, run_tasks, run_team
from tests.lgkernels.cases import assert_near, case, normal, value_and_gradients


@pytest.mark.parametrize("name", ["expm", "transport", "bilinear_conv"])
def test_python_threads(name, threads):
    threads(2)
    function, inputs = case(name, (2,), (100, 100))
    jobs = [[factor * tensor for tensor in inputs] for factor in (0.5, 0.7, 0.9, 1.1) * 2]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: value_and_gradients(function, *job), jobs))
    for job, result in zip(jobs, results, strict=True):
        assert_near(result, value_and_gradients(function, *job))


@kernel
def meet(team):
    barrier(team)


@pytest.mark.parametrize("borrowed", [True, False], ids=["torch's threads", "our own"])
@pytest.mark.parametrize("failing", [0, 1])
def test_a_team_does_not_wait_for_a_member_that_has_failed(failing, borrowed, threads, monkeypatch):
    threads(2)
    if not borrowed:
        monkeypatch.setattr(openmp, "is_usable", lambda: False)

    def work(team):
        if team.rank == failing:
            raise KeyboardInterrupt
        meet(team)

    with pytest.raises(KeyboardInterrupt):
        run_team(work, 2)
    done = []
    run_tasks(done.append, 5)
    assert sorted(done) == list(range(5))


def test_a_forced_back_end_stays_in_its_thread():
    with lg.use_backend("reference"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(backends.select, torch.device("cpu")).result() == "cpu"
        assert backends.select(torch.device("cpu")) == "reference"


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("worker_threads", [1, 2])
def test_forked_workers(worker_threads, threads):
    threads(2)
    data = list(normal(2, 50_000, 2, 2))
    wanted = [lg.expm(a) for a in data]

    def in_worker(a):
        torch.set_num_threads(worker_threads)
        result = lg.expm(a)
        # torch's own threads do not survive the fork.
        torch.set_num_threads(1)
        return result

    loader = torch.utils.data.DataLoader(data, batch_size=None, num_workers=1, timeout=120, collate_fn=in_worker)
    assert_near(list(loader), wanted)


NEW_THREADS = """
import os, torch, lgkernels
from lgkernels.backends.cpu.runtime.threads import run_tasks
torch.set_num_threads(2)
a = torch.ones(200_000, 2, 2, dtype=torch.complex64) + 1
before = set(os.listdir("/proc/self/task"))
lgkernels.expm(a), run_tasks(int, 2)
print(len(set(os.listdir("/proc/self/task")) - before))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it preloads a library")
def test_kernels_borrow_the_threads_of_a_preloaded_openmp(tmp_path):
    """A copy of torch's own under another name stands for Intel's, which torch's launcher preloads."""
    own = Path(re.search(r"/.*/libgomp\S*", Path("/proc/self/maps").read_text())[0])
    (other := tmp_path / "other.so").write_bytes(own.read_bytes().replace(b"libgomp.so", b"libgamp.so"))
    variables = os.environ | {"LD_PRELOAD": str(other)}
    run = subprocess.run([sys.executable, "-c", NEW_THREADS], env=variables, capture_output=True, text=True)
    assert run.stdout == "0\n", run.stderr


def test_importing_loads_no_compiler():
    script = "import sys, lgkernels; sys.exit(bool({'numba', 'triton', 'lgmodel'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
