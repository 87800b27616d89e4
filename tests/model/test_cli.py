"""The command line, as a user calls it."""

import json
import shlex
import subprocess
import sys

import pytest

import lgmodel
from lgmodel import _progress
from lgmodel.cli import main

THEORY = "--group U2 --beta 2 --lattice 4x4"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_sample_prints_what_the_library_measures(run):
    results = lgmodel.sample(group="U2", beta=2, lattice=(4, 4), n=40, seed=3).measure()
    status, table, _ = run(f"sample {THEORY} -n 40 --seed 3")
    assert status == 0
    assert str(results) in table
    rows = json.loads(run(f"sample {THEORY} -n 40 --seed 3 --json")[1])
    assert rows == {name: vars(estimate) for name, estimate in results.items()}


def test_json_has_null_for_an_unknown_error(run):
    assert json.loads(run(f"sample {THEORY} -n 1 --method hmc --json")[1])["W1x1"]["error"] is None


def test_exact(run):
    assert "0.2488" in run(f"exact {THEORY}")[1]
    assert json.loads(run(f"exact {THEORY} --json")[1])["P(Q)"]["0"] == pytest.approx(0.37, abs=0.01)


def test_a_trained_model_samples_and_is_not_overwritten(run, tmp_path):
    train = f"train {THEORY} --hidden 2 --steps 50 --seed 0 --out mine.safetensors"
    assert run(train)[0] == 0
    written = (tmp_path / "mine.safetensors").read_bytes()
    assert run(f"sample {THEORY} -n 4 --model mine.safetensors")[0] == 0
    assert "--force" in run(f"{train} --seed 1")[2]
    assert (tmp_path / "mine.safetensors").read_bytes() == written
    assert run(f"{train} --seed 1 --force")[0] == 0
    assert (tmp_path / "mine.safetensors").read_bytes() != written


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"sample {THEORY} -n 0", "n is 0"),
        (f"sample {THEORY} -n 4 --beta -1", "beta is -1"),
        (f"sample {THEORY} -n 4 --beta nan", "beta is nan"),
        (f"sample {THEORY} -n 4 --group U3", "U3"),
        (f"sample {THEORY} -n 4 --lattice 4x", "4x"),
        (f"sample {THEORY} -n 4 --method heatbath", "heatbath"),
        (f"sample {THEORY} -n 4 --model su2-small", "SU2"),
        (f"sample {THEORY} -n 4 --model absent", "absent"),
        (f"sample {THEORY} -n 4 --method hmc --schedule paper", "maala"),
        (f"sample {THEORY} -n 1000000000000", "memory"),
        (f"sample {THEORY}", "-n"),
        (f"train {THEORY} --out absent/mine.safetensors", "absent"),
        ("", "command"),
    ],
)
def test_a_mistake_gets_one_line(run, line, cause):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_python_m():
    command = [sys.executable, "-m", "lgmodel", "exact", *THEORY.split()]
    assert "chi_top" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_log_gets_sparse_progress_lines(capsys, monkeypatch):
    seconds = iter(range(10_000))
    monkeypatch.setattr(_progress.time, "monotonic", lambda: next(seconds))
    with _progress.show_progress("sampling", 3600, enabled=True) as advance:
        for _ in range(3600):
            advance(1)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "sampling: 0% after 5 s"
    assert 10 < len(lines) < 30
