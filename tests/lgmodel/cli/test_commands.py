"""The command line, as a user calls it."""

import json
import shlex
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

import lgmodel
from lgmodel.cli import main
from lgmodel.support import progress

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
        (f"sample {THEORY} -n 4 --group U4", "U4"),
        (f"sample {THEORY} -n 4 --lattice 4x", "4x"),
        (f"sample {THEORY} -n 4 --method gibbs", "gibbs"),
        (f"sample {THEORY} -n 4 --model su2-small", "SU2"),
        (f"sample {THEORY} -n 4 --model absent", "absent"),
        (f"sample {THEORY} -n 4 --method hmc --schedule paper", "maala"),
        (f"sample {THEORY} -n 1000000000000", "at most 100,000,000"),
        (f"sample {THEORY} -n 100000000 --lattice 64x64", "memory"),
        (f"sample {THEORY} -n 4 --start absent.h5", "absent.h5"),
        (f"sample {THEORY}", "-n"),
        (f"train {THEORY} --out absent/mine.safetensors", "absent"),
        (f"sample {THEORY} -n 4 --schedule absent.toml", "absent.toml"),
        (f"sample {THEORY} -n 4 --out absent/a.h5", "absent"),
        (f"sample {THEORY} -n 4 --observables W0x1", "W0x1"),
        ("measure absent.h5", "absent.h5"),
        ("convert absent.h5 a.npy", "absent.h5"),
        ("exact --group SU2 --beta 2 --lattice 4x4x4", "only in two"),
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
    seconds = 0
    monkeypatch.setattr("tqdm.std.time", lambda: seconds)
    monkeypatch.setattr(progress, "time", SimpleNamespace(time=lambda: seconds))
    with progress.show_progress("sampling", 3600, enabled=True) as advance:
        for _ in range(3600):
            seconds += 1
            advance(1)
    lines = (log := capsys.readouterr().err).splitlines()
    assert lines[0] == "sampling: 0% after 00:10"
    assert 10 < len(lines) < 30 and "\r" not in log


def test_sample_convert_and_measure(run, tmp_path):
    sampled = run(f"sample {THEORY} --group SU2 -n 12 --seed 0 --out a.h5")[1]
    assert run("measure a.h5")[1] == sampled
    assert run("convert a.h5 a.nersc")[1] == "wrote a.0000.nersc to a.0011.nersc\n"
    files = " ".join(sorted(path.name for path in tmp_path.glob("*.nersc")))
    ours, theirs = (json.loads(run(f"measure {each} --beta 2 --json")[1])["W2x2"] for each in ("a.h5", files))
    assert (theirs["value"], theirs["exact"]) == pytest.approx((ours["value"], ours["exact"]))
    assert "exact" not in run("measure a.0000.nersc")[1]
    assert run(f"train {THEORY} --group SU2 --hidden 1 --steps 3 --data {files} --out mine.safetensors")[0] == 0


def test_several_files_are_combined_and_drawn(run, tmp_path):
    pytest.importorskip("matplotlib")
    for seed in 0, 1:
        run(f"sample {THEORY} -n 50 --seed {seed} --out {seed}.h5")
    combined = lgmodel.combine(lgmodel.load(f"{seed}.h5").measure() for seed in (0, 1))
    assert str(combined) in run("measure 0.h5 1.h5 --plot both.svg")[1]
    assert "P(Q)" in (tmp_path / "both.svg").read_text()
    assert "--force" in run("measure 0.h5 --plot both.svg")[2]


SCHEDULE = "levels = 30\nwinding = false # β\nmetropolis_drift = 'force'\n"


@pytest.mark.parametrize(
    "content",
    [
        SCHEDULE.encode(),
        SCHEDULE.replace("\n", "\r\n").encode("utf-8-sig"),
        SCHEDULE.title().replace(" ", " \t ").replace("\n", "\n\n").encode("cp1253"),
        ("[schedule]\n" + SCHEDULE.replace("30", "3e1")).encode(),
    ],
)
def test_a_schedule_file_changes_the_default(content, run, tmp_path):
    (tmp_path / "schedule.toml").write_bytes(content)
    assert run(f"sample {THEORY} -n 2 --schedule schedule.toml --out a.h5")[0] == 0
    assert lgmodel.load("a.h5").schedule == replace(lgmodel.Schedule.fast("U2", 2, (4, 4)), levels=30, winding=False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [("levles = 3", "is it levels?"), ("levels = 'many'", "levels is 'many'"), ("levels", "line 1")],
)
def test_a_bad_schedule_file(content, cause, run, tmp_path):
    (tmp_path / "schedule.toml").write_text(content + "\nwinding = true")
    status, _, err = run(f"sample {THEORY} -n 2 --schedule schedule.toml")
    assert (status, err.count("\n")) == (2, 1)
    assert "schedule.toml" in err and cause in err


def test_a_schedule_file_in_another_encoding_is_refused_by_that_cause(run, tmp_path):
    (tmp_path / "schedule.toml").write_text(SCHEDULE, encoding="utf-16")
    status, _, err = run(f"sample {THEORY} -n 2 --schedule schedule.toml")
    assert status == 2 and "schedule.toml as TOML in UTF-8" in err


def test_training_that_diverges_leaves_its_last_good_weights(run, tmp_path):
    (tmp_path / "recipe.toml").write_text("learning_rate = 1e12")
    status, _, err = run(f"train {THEORY} --hidden 2 --recipe recipe.toml --out mine.safetensors")
    assert status == 2 and "mine.last-good.safetensors" in err
    assert lgmodel.load_model("mine.last-good.safetensors").hidden == 2
