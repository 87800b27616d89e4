"""Runs that write a file: stopped, continued, extended and shared among ranks."""

import multiprocessing
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.sampling.run import store
from tests import FILES
from tests.lgkernels.cases import assert_near
from tests.marks import quick, slow

RUNS = {
    "maala": {
        "n": 70,
        "schedule": lgmodel.Schedule(levels=60, steps_per_level=60, winding=True, metropolis_fraction=0.5),
    },
    "heatbath": {"n": 20, "draws": 200, "thin": 2, "schedule": lgmodel.HeatbathSchedule(sweeps=9, overrelaxations=60)},
    "hmc": {
        "n": 20,
        "draws": 200,
        "thin": 2,
        "schedule": lgmodel.HMCSchedule(trajectories=9, steps=99, step_size=0.02),
    },
}
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def forks(test):
    """CUDA does not survive a fork."""
    return pytest.mark.cpu(pytest.mark.skipif(sys.platform != "linux", reason="these fork")(test))


def sample(**options):
    return lgmodel.sample(
        **{"group": "U2", "beta": 6, "lattice": (4, 6), "n": 5, "seed": 1, "progress": False} | options
    )


def assert_same(ensemble, wanted):
    assert torch.equal(ensemble.links.cpu(), wanted.links.cpu())
    assert torch.equal(ensemble.chain, wanted.chain)
    assert (ensemble.acceptance, ensemble.schedule, ensemble.seed) == (wanted.acceptance, wanted.schedule, wanted.seed)


def in_child(function):
    def alone():
        torch.set_num_threads(1)
        function()

    child = multiprocessing.get_context("fork").Process(target=alone)
    child.start()
    return child


def stopped(after, **options):
    calls = iter(range(after))

    def callback(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sample(**options, callback=callback)


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 0)
    return tmp_path / "an ensemble [β=6].h5"


@forks
@pytest.mark.parametrize("method", RUNS)
@quick(method="maala")
def test_twenty_kills_change_nothing(method, out, monkeypatch):
    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 0.002)
    settings, chance, kills = RUNS[method] | {"method": method, "batch_size": 16}, random.Random(0), 0
    wanted = sample(**settings)
    while kills < 20:
        pieces = set(out.parent.glob("*/[0-9]*"))
        child = in_child(lambda: sample(**settings, out=out))
        while child.is_alive() and set(out.parent.glob("*/[0-9]*")) <= pieces:
            time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.01))
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        kills += 1
    assert not out.exists()
    assert_same(sample(**settings | {"batch_size": 7}, out=out), wanted)
    assert list(out.parent.iterdir()) == [out]


def test_a_run_continues_in_the_middle_of_its_schedule_with_its_own_seed(out):
    stopped(40, seed=None, out=out)
    with pytest.raises(FileNotFoundError, match="not finished"):
        lgmodel.load(out)
    steps = []
    ensemble = sample(seed=None, out=out, callback=lambda step, *_: steps.append(step))
    assert steps[0] == 41 * ensemble.schedule.steps_per_level
    assert_same(ensemble, sample(seed=ensemble.seed))


def test_a_larger_n_extends_a_file_and_the_same_n_leaves_it(out):
    first = sample(out=out)
    stopped(3, n=9, out=out)
    assert_same(lgmodel.load(out), first)
    assert_same(sample(n=12, out=out), sample(n=12))
    assert_same(first, sample())
    assert len(sample(n=12, out=out, callback=lambda *_: pytest.fail("it ran again"))) == 12


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"beta": 7}, "beta 6.0 there, and 7.0 here"),
        ({"seed": 2}, "seed 1 there"),
        ({"n": 4}, "n 5 there"),
        ({"model": "u2-paper"}, "another model"),
        ({"dtype": torch.complex128}, "dtype"),
        ({"schedule": lgmodel.Schedule(levels=3)}, "the schedule's levels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_settings_are_refused_unless_forced(change, named, finished, out, monkeypatch):
    sample(out=out) if finished else stopped(3, out=out)
    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 100)
    before = {path: path.read_bytes() for path in out.parent.rglob("*.*") if path.is_file()}
    with pytest.raises(FileExistsError, match=named):
        sample(**change, out=out)
    assert all(path.read_bytes() == data for path, data in before.items())
    assert_same(sample(**change, out=out, force=True), sample(**change))


def test_a_forced_run_keeps_the_old_file_until_it_ends_and_continues_too(out):
    out.write_text("notes")
    with pytest.raises(FileExistsError, match="--force"):
        sample(out=out)
    stopped(30, out=out, force=True)
    assert out.read_text() == "notes"
    steps = []
    assert_same(sample(out=out, force=True, callback=lambda step, *_: steps.append(step)), sample())
    assert steps[0] > 300


def test_a_second_run_on_the_path_is_refused(out):
    def intrude(step, *_):
        if step == 100:
            with pytest.raises(OSError, match="another run is writing"):
                sample(out=out, force=True)

    assert_same(sample(out=out, callback=intrude), sample())


@forks
@pytest.mark.parametrize("room", [2_000, 50_000], ids=["for no piece", "for the pieces alone"])
def test_a_full_disk_loses_nothing(room, out, monkeypatch):
    import resource

    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        with pytest.raises(OSError, match="cannot write"):
            sample(n=64, batch_size=16, out=out)

    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 100)
    wanted, child, steps = sample(n=64), in_child(with_little_room), []
    child.join()
    assert child.exitcode == 0
    assert_same(sample(n=64, out=out, callback=lambda step, *_: steps.append(step)), wanted)
    assert bool(steps) == (room < 10_000)


def test_running_out_of_memory_loses_nothing(out, monkeypatch):
    def greedy(step, t, links):
        if len(links) == 1:
            links.new_empty(2**50)

    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 100)
    with pytest.raises(MemoryError, match=r"^the device ran out of memory: lower the batch size.*$"):
        sample(batch_size=2, out=out, callback=greedy)
    sizes = set()
    assert_same(sample(out=out, callback=lambda step, t, links: sizes.add(len(links))), sample())
    assert sizes == {1}


def test_a_run_too_large_for_the_disk_is_refused(out):
    with pytest.raises(OSError, match="GB of disk"):
        sample(n=10**8, lattice=(512, 512), batch_size=100, out=out)


def test_an_unfinished_run_of_format_version_1_continues(tmp_path):
    shutil.copytree(FILES / "run-v1.h5.unfinished", tmp_path / "run.h5.unfinished")
    schedule = lgmodel.HMCSchedule(trajectories=2, steps=3, step_size=0.1)
    settings, steps = {"lattice": (2, 3), "n": 2, "method": "hmc", "schedule": schedule, "draws": 3}, []
    ensemble = sample(**settings, out=tmp_path / "run.h5", callback=lambda step, *_: steps.append(step))
    assert steps == [3, 4]
    # A new run also turns the centre of each draw.
    assert_near(lg.plaquettes(ensemble.links), lg.plaquettes(sample(**settings).links.cpu()))


def torchrun(*arguments):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--nproc-per-node",
        "2",
        *map(str, arguments),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


THEORY = ["--group", "U2", "--beta", "6", "--lattice", "4x6", "--seed", "1", "--device", "cpu"]
STOPPED_ON_TWO_RANKS = """
import os, signal, sys, lgmodel
from lgmodel.sampling.run import store
store.SECONDS_PER_PIECE = 0
settings = dict(group="U2", beta=6, lattice=(4, 6), n=5, seed=1, device="cpu", distributed=True)
lgmodel.sample(**settings).save(f"{sys.argv[1]}.{os.environ['RANK']}.h5")
die = lambda step, *_: step == 300 and os.kill(os.getpid(), signal.SIGKILL)
lgmodel.sample(**settings, out=sys.argv[1], callback=die)
"""


@forks
def test_two_ranks_write_one_file(out):
    wanted, run = sample(n=40), torchrun("-m", "lgmodel", "sample", *THEORY, "-n", 40, "--out", out)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("chi_top") == 1
    assert_same(lgmodel.load(out), wanted)
    assert list(out.parent.iterdir()) == [out]


@forks
@slow
def test_two_tasks_of_slurm_write_one_file(out):
    with socket.create_server(("127.0.0.1", 0)) as free:
        job = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    command = [sys.executable, "-m", "lgmodel", "sample", *THEORY, "-n", "40", "--out", out]
    tasks = [
        subprocess.Popen(command, env=job | {"SLURM_PROCID": task, "SLURM_LOCALID": task}, stdout=subprocess.PIPE)
        for task in "01"
    ]
    try:
        assert [task.communicate(timeout=300)[0].count(b"chi_top") for task in tasks] == [1, 0]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [0, 0]
    assert_same(lgmodel.load(out), sample(n=40))


@forks
@slow
def test_a_run_begun_on_two_ranks_ends_on_one(out):
    script, steps = out.with_name("script.py"), []
    script.write_text(STOPPED_ON_TWO_RANKS)
    assert torchrun(script, out).returncode != 0
    assert_same(sample(out=out, callback=lambda step, *_: steps.append(step)), sample())
    assert 300 in steps and len(steps) < 2 * sample().schedule.levels
    for rank in 0, 1:
        assert_same(lgmodel.load(f"{out}.{rank}.h5"), sample())


@forks
def test_two_ranks_train_the_model_of_one(out):
    run = torchrun("-m", "lgmodel", "train", *THEORY, "--hidden", 2, "--steps", 20, "--out", out)
    assert run.returncode == 0, run.stderr
    wanted = lgmodel.train(group="U2", beta=6, lattice=(4, 6), seed=1, hidden=2, steps=20)
    # Not the weights: where one has no effect, its gradient is rounding, which Adam scales up.
    links = sample().links
    torch.testing.assert_close(lgmodel.load_model(out)(links, 0.1), wanted(links, 0.1), rtol=0, atol=1e-4)
