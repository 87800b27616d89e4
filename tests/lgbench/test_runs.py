"""lgbench as a user runs it. No timing decides anything here: a saved run is edited to be far faster or slower."""

import json
import os
import subprocess
import sys

import pytest
import torch

from lgbench import machine, setting
from lgbench.agreement import assert_agree
from lgbench.stopwatch import Yardstick

SMALL = "--lg-device=cpu", "--lg-lattice=4x4", "--lg-batch=2"
EXPM = "-k", "test_forward and expm", "--benchmark-max-time=0.02"
COMPARE = "--benchmark-compare=saved.json", "--benchmark-compare-fail=min:8%"
# The patience for a slow benchmark would be a minute.
SCRIPT = "import sys, pytest, lgbench.stopwatch as s; s._PATIENT_SECONDS = 0.2; {}; sys.exit(pytest.main())"


def lgbench(folder, *arguments, before="pass", start=None):
    command = sys.executable, *(start or ("-c", SCRIPT.format(before))), "-q", "--pyargs", "lgbench", *SMALL, *arguments
    # pytest-benchmark times nothing in what it takes for a worker of xdist.
    env = {name: value for name, value in os.environ.items() if name != "PYTEST_XDIST_WORKER"}
    return subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    run = lgbench(folder := tmp_path_factory.mktemp("saved"), *EXPM, "--benchmark-save=first")
    assert run.returncode == 0, run.stdout
    (file,) = folder.glob(".benchmarks/*/0001_first.json")
    return file.read_bytes()


def compare(folder, saved, *arguments, time=1.0, yardstick=1.0, start=None, **changes):
    """With a saved run whose times and yardstick are scaled, and whose setting is changed."""
    record = json.loads(saved)
    for each in record["benchmarks"]:
        each["stats"]["min"] *= time if each["extra_info"]["backend"] == "cpu" else 1e-3
        each["extra_info"]["yardstick"] *= yardstick
        each["extra_info"]["setting"] |= changes
    (folder / "saved.json").write_text(json.dumps(record))
    return lgbench(folder, *EXPM, *COMPARE, *arguments, start=start)


def test_a_slowdown_fails_and_is_named(saved, tmp_path):
    run = compare(tmp_path, saved, time=1e-3)
    assert run.returncode == 1 and "test_forward[kernels-expm] (saved) - Field 'min' has failed" in run.stdout


# The first so many processes find every benchmark slower, and the others none.
UNLUCKY = """
from pathlib import Path
from lgbench import comparison, stopwatch
stopwatch._PATIENT_SECONDS = 0
with open("processes", "a") as file:
    file.write("x")
is_unlucky, scale_to = len(Path("processes").read_text()) <= {}, comparison.Comparison.scale_to
comparison.Comparison.is_slower = lambda self, *_: is_unlucky and bool(self._records)
comparison.Comparison.scale_to = lambda self, seconds: scale_to(self, seconds * (1e-6 if is_unlucky else 1e6))
"""


@pytest.mark.parametrize(("unlucky", "status"), [(1, 0), (2, 1)])
def test_a_slowdown_must_recur_in_a_new_process(unlucky, status, saved, tmp_path):
    (tmp_path / "unlucky.py").write_text(UNLUCKY.format(unlucky))
    run = compare(tmp_path, saved, "-p", "unlucky", "--benchmark-autosave", start=("-m", "pytest"))
    assert run.returncode == status, run.stdout
    assert (tmp_path / "processes").read_text() == "xx" and len(list(tmp_path.glob(".benchmarks/*/*.json"))) == 1


def test_neither_a_slower_machine_nor_a_slower_reference_fails(saved, tmp_path):
    run = compare(tmp_path, saved, time=1e-3, yardstick=1e-6)
    assert run.returncode == 0 and "test_forward[kernels-expm] (saved)" in run.stdout


def test_a_faster_machine_hides_no_slowdown(saved, tmp_path):
    assert compare(tmp_path, saved, time=1e3, yardstick=1e6).returncode == 1


def test_an_unlike_run_is_refused_by_each_name(saved, tmp_path):
    others = {"processor": "an abacus", "device": "H100", "threads": 7, "group": "U3", "lattice": "8x8", "batch": 3}
    run = compare(tmp_path, saved, **others, precision="double")
    assert run.returncode == pytest.ExitCode.USAGE_ERROR and "warning" not in run.stdout
    assert all(f"{name} {value} there" in run.stdout for name, value in (others | {"precision": "double"}).items())


def test_a_comparison_with_nothing_is_refused(saved, tmp_path):
    assert "no such saved run" in lgbench(tmp_path, *EXPM, "--benchmark-compare").stdout
    run = compare(tmp_path, saved, "-k", "test_forward and logm")
    assert run.returncode == pytest.ExitCode.USAGE_ERROR and "has none of these benchmarks" in run.stdout


def test_a_size_beyond_memory_is_refused_before_it_starts(tmp_path):
    run = lgbench(tmp_path, "--lg-lattice=128x128x128x128", "--lg-batch=1000")
    assert run.returncode == pytest.ExitCode.USAGE_ERROR and "GB of memory" in run.stdout
    assert "no tests ran" in run.stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("SU5", "4x4", 1, "cpu"), "SU5"),
        (("U1", "4", 1, "cpu"), "two extents or more"),
        (("U1", "2x2x2x2x2", 1, "cpu"), "at most four extents"),
        (("U1", "4x4", 0, "cpu"), "batch is 0"),
        (("U1", "4x4", 1, "cuda:99"), "cuda:99"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        setting.batch_of(*options[:3], "single", options[3])


# The updates lose their drift.
WRONG = """
import torch, lgkernels as lg; from lgkernels.backends.cpu.samplers.chains import CpuChains
cpu, run = lg.backends.load('cpu'), CpuChains.run
cpu.logm, cpu.expm_backward = torch.clone, lambda grad, a: (grad.clone(),)
CpuChains.run = lambda self, program, drift, *rest: run(self, program, lg.chains.ActionForce(0.0), *rest)
""".strip().replace("\n", "; ")


def test_a_wrong_kernel_fails_its_benchmark(tmp_path):
    chosen = "expm or test_forward and logm or test_update[ and (langevin or metropolis or leapfrog) or test_annealing"
    run = lgbench(tmp_path, "-k", f"kernels and ({chosen})", "--benchmark-disable", "--tb=line", before=WRONG)
    assert "7 failed, 1 passed" in run.stdout and run.stdout.count("differ from the reference") >= 7, run.stdout


def test_nan_agrees_with_nothing():
    with pytest.raises(AssertionError, match="1 of 2"):
        assert_agree([torch.tensor([1, torch.nan])], [torch.ones(2)])


def test_a_neighbour_that_slows_most_turns_does_not_move_the_yardstick(monkeypatch):
    calls = [3.0] * 50 + [1.0] + [3.0] * 49
    readings = iter([reading for seconds in calls for reading in (0.0, seconds)])
    monkeypatch.setattr(machine, "clock", lambda device: lambda: next(readings))
    yardstick = Yardstick(torch.device("cpu"))
    for _ in range(50):
        yardstick.take_turn()
    assert yardstick.seconds == 1


def test_a_gpus_clock_waits_for_it(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.cuda, "synchronize", waited.append)
    machine.clock(device := torch.device("cuda:1"))()
    assert waited == [device]


def test_other_test_suites_do_not_pay_for_torch(tmp_path):
    (tmp_path / "test_own.py").write_text("import sys\ndef test(): assert 'torch' not in sys.modules")
    assert subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "lattice", "precision"),
    [("U1", "3x5", "double"), ("SU2", "4x2x4", "double"), ("U2", "4x4", "double"), ("U3", "4x4", "single")],
)
def test_every_benchmark_holds_in_other_settings(group, lattice, precision, tmp_path):
    options = f"--lg-group={group}", f"--lg-lattice={lattice}", f"--lg-precision={precision}"
    run = lgbench(tmp_path, *options, "--benchmark-disable")
    assert run.returncode == 0, run.stdout
