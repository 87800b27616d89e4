"""`make gpu-check` reports whatever happens. Small jobs on the CPU stand in for its parts."""

import json
import os
import subprocess
import sys

import pytest

import lgmodel
from benchmarks import gpu_check

SMALL_JOB = "sample --group U2 --beta 6 --lattice 4x4 -n 256 --seed 0 --device cpu --json"
TESTS = """
import pytest
def test_good(): pass
def test_bad(): raise ValueError("<b>wrong</b>")
def test_absent(): pytest.skip()
"""


@pytest.fixture
def any_machine(monkeypatch):
    monkeypatch.setattr(gpu_check, "DESCRIBE", """print('a warning\\n{"GPU": "none"}\\nanother')""")
    monkeypatch.setattr(gpu_check, "MAIN_JOB", SMALL_JOB)


def reports(folder):
    return json.loads((folder / "gpu-check.json").read_bytes()), (folder / "gpu-check.md").read_text(encoding="utf-8")


def states(folder):
    return [part["state"] for part in reports(folder)[0]["parts"].values()]


def without_a_gpu(*command):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run(command, cwd=gpu_check.ROOT, env=environment, capture_output=True, text=True)


def test_it_fails_without_a_gpu_and_says_so(tmp_path):
    assert without_a_gpu("make", "gpu-check", f"PYTHON={sys.executable}", f"OUT={tmp_path / 'a folder'}").returncode
    record, page = reports(tmp_path / "a folder")
    assert not record["passed"]
    assert states(tmp_path / "a folder") == ["FAILED"] + 6 * ["not run"]
    assert page.startswith("# GPU check FAILED") and "torch finds none" in page


def test_the_gpus_tests_fail_without_one():
    run = without_a_gpu(sys.executable, "-m", "pytest", "tests", "--gpu")
    assert run.returncode and "torch finds none" in run.stderr


def test_a_right_main_job_passes(any_machine, tmp_path):
    assert gpu_check.check(["main-job"], tmp_path)
    record, page = reports(tmp_path)
    assert record["passed"] and record["parts"]["machine"]["results"] == {"GPU": "none"}
    assert f"| W1x1 | {record['parts']['main-job']['results']['W1x1']['value']:.6g} |" in page


def test_the_other_jobs_sample_their_own_groups(any_machine, tmp_path):
    assert gpu_check.check(["u1-job"], tmp_path)
    exact = lgmodel.exact(group="U1", beta=7, lattice="4x4")["W1x1"]
    assert reports(tmp_path)[0]["parts"]["u1-job"]["results"]["W1x1"]["exact"] == pytest.approx(exact)


def test_the_doctor_fails_for_any_one_group(any_machine, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_check, "DOCTOR", "-c exit(__import__('sys').argv[-1]=='SU3')")
    assert not gpu_check.check(["doctor"], tmp_path)
    assert reports(tmp_path)[0]["parts"]["doctor"]["problems"] == ["SU3: exit status 1: "]


def test_a_biased_main_job_fails(any_machine, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_check, "MAIN_JOB", f"{SMALL_JOB} --method reverse-sde --beta 30")
    assert not gpu_check.check(["main-job"], tmp_path)
    assert "W1x1 is not within 4 errors" in reports(tmp_path)[1]


def test_failures_are_named_and_spare_the_other_parts(any_machine, tmp_path, monkeypatch):
    (tmp_path / "test_some.py").write_text(TESTS)
    parts = {
        "fails": lambda part, scratch: setattr(part, "results", part.pytest(scratch, tmp_path)),
        "skips": lambda part, scratch: part.pytest(scratch, tmp_path, "-k", "absent"),
        "dies": lambda part, scratch: part.python("-c", "import os; os._exit(9)"),
        "leaves nothing": lambda part, scratch: (scratch / "results").read_bytes(),
        "passes": lambda part, scratch: part.pytest(scratch, tmp_path, "-k", "good"),
    }
    monkeypatch.setattr(gpu_check, "PARTS", parts)
    assert not gpu_check.check(list(parts), tmp_path)
    record, page = reports(tmp_path)
    assert states(tmp_path) == ["passed", *4 * ["FAILED"], "passed"]
    assert record["parts"]["fails"]["results"] == {"passed": 1, "failed": 1, "skipped": 1}
    assert "test_some.test_bad: ValueError: <b>wrong</b>" in page
    assert all(line.startswith("    ") for line in page.splitlines() if "<b>" in line)


def test_a_check_that_is_stopped_leaves_its_reports(any_machine, tmp_path, monkeypatch):
    def interrupted(part, scratch):
        assert states(tmp_path) == ["passed", "not finished", "not run"]
        part.python("-c", "print('so far')")
        raise KeyboardInterrupt

    monkeypatch.setitem(gpu_check.PARTS, "tests", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gpu_check.check(["tests", "doctor"], tmp_path)
    assert states(tmp_path) == ["passed", "not finished", "not run"]
    assert "so far" in reports(tmp_path)[1]
