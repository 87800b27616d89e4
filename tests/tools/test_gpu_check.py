"""`make gpu-check` and `make gpu-probe` report whatever happens. Small jobs on the CPU stand in for their parts."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest

import lgmodel
from lgkernels import backends
from tools import gpu_check, gpu_parts, gpu_timings

SMALL_JOB = "sample --group U2 --beta 6 --lattice 4x4 -n 256 --seed 0 --device cpu --json"
TESTS = """
import pytest
def test_good(): pass
def test_bad(): raise ValueError("<b>wrong</b>")
def test_absent(): pytest.skip()
"""


@pytest.fixture
def any_machine(monkeypatch):
    monkeypatch.setattr(gpu_parts, "DESCRIBE", """print('a warning\\n{"GPU": "none"}\\nanother')""")
    monkeypatch.setattr(gpu_check, "MAIN_JOB", SMALL_JOB)


def check(folder, *parts):
    return gpu_check.main(["--out", str(folder), "--parts", *parts]) == 0


def reports(folder):
    (record,), (page,) = folder.glob("gpu-*.json"), folder.glob("gpu-*.md")
    return json.loads(record.read_bytes()), page.read_text(encoding="utf-8")


def states(folder):
    return [part["state"] for part in reports(folder)[0]["parts"].values()]


def without_a_gpu(*command):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run(command, cwd=gpu_parts.ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("target", ["gpu-probe", "gpu-check"])
def test_it_fails_without_a_gpu_and_says_so_in_one_line(target, tmp_path):
    run = without_a_gpu("make", "--silent", target, f"PYTHON={sys.executable}", f"OUT={tmp_path / 'a folder'}")
    (line,) = (line for line in (run.stdout + run.stderr).splitlines() if not line.startswith("make"))
    assert run.returncode and line.startswith(f"{target} FAILED: ") and "torch finds none" in line
    record, page = reports(tmp_path / "a folder")
    first, *others = states(tmp_path / "a folder")
    assert not record["passed"] and first == "FAILED" and set(others) == {"not run"}
    assert page.startswith(f"# {target} FAILED") and "torch finds none" in page


def test_the_gpus_tests_fail_without_one():
    run = without_a_gpu(sys.executable, "-m", "pytest", "tests", "--gpu")
    assert run.returncode and "torch finds none" in run.stderr


def test_a_right_main_job_passes(any_machine, tmp_path):
    assert check(tmp_path, "main-job")
    record, page = reports(tmp_path)
    assert record["passed"] and record["parts"]["machine"]["results"] == {"GPU": "none"}
    assert f"| W1x1 | {record['parts']['main-job']['results']['W1x1']['value']:.6g} |" in page


def test_the_other_jobs_sample_their_own_groups(any_machine, tmp_path):
    assert check(tmp_path, "u1-job")
    exact = lgmodel.exact(group="U1", beta=7, lattice="4x4")["W1x1"]
    assert reports(tmp_path)[0]["parts"]["u1-job"]["results"]["W1x1"]["exact"] == pytest.approx(exact)


def test_the_doctor_fails_for_any_one_group_and_precision(any_machine, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_check, "DOCTOR", "-c exit(__import__('sys').argv[-3::2]==['SU3','double'])")
    assert not check(tmp_path, "doctor")
    assert [name for name, part in reports(tmp_path)[0]["parts"].items() if part["problems"]] == ["doctor-su3-double"]


def test_a_biased_main_job_fails(any_machine, tmp_path, monkeypatch):
    (schedule := tmp_path / "coarse.toml").write_text("step_size = 0.05\nsteps = 500")
    monkeypatch.setattr(gpu_check, "MAIN_JOB", f"{SMALL_JOB} --method langevin --schedule {schedule}")
    assert not check(tmp_path, "main-job")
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
    assert not gpu_parts.Check("gpu-check", [parts], tmp_path).run()
    record, page = reports(tmp_path)
    assert states(tmp_path) == ["passed", *4 * ["FAILED"], "passed"]
    assert record["parts"]["fails"]["results"] == {"passed": 1, "failed": 1, "skipped": 1}
    assert "test_some.test_bad: ValueError: <b>wrong</b>" in page
    assert all(line.startswith("    ") for line in page.splitlines() if "<b>" in line)


def test_a_word_stands_for_the_parts_that_begin_with_it():
    assert [name for stage in gpu_check.named(["tests", "main-job"]) for name in stage] == [
        "main-job",
        *gpu_check.TESTS,
    ]
    with pytest.raises(SystemExit, match="no part 'test': choose among main-job"):
        gpu_check.named(["test"])


def test_each_test_falls_to_one_part(tmp_path):
    def chosen(expression):
        command = sys.executable, "-m", "pytest", "--collect-only", "-q", "-k", expression
        return re.findall(r"::test_(\w+)", subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout)

    names = "fish", "fish_and_bird", "bird", "tree", "bird_stone"
    (tmp_path / "test_some.py").write_text("".join(f"def test_{name}(): pass\n" for name in names))
    parts = gpu_check.apart({"first": "fish", "second": "bird"}, last="rest", never="stone")
    assert list(map(chosen, parts.values())) == [["fish", "fish_and_bird"], ["bird"], ["tree"]]


KILLED = """
import signal, sys
from pathlib import Path
from tools import gpu_check, gpu_parts
# A job in the background starts with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
gpu_parts.DESCRIBE = 'print("{}")'
gpu_check.TIMINGS = sys.argv[2]
stages = [{"quick": gpu_check.python("-c pass")}, {"timings": gpu_check.timings}, {"last": gpu_check.python("-c pass")}]
gpu_parts.Check("gpu-probe", stages, Path(sys.argv[1])).run()
"""
ONE_TIMING = """
print('{"work": "the first", "seconds": 0.002, "reference": 0.1}')
input()
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda how: how.name)
def test_a_probe_that_is_killed_leaves_all_that_had_finished(how, tmp_path):
    (script := tmp_path / "timings.py").write_text(ONE_TIMING)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    command = sys.executable, "-c", KILLED, tmp_path, script
    with subprocess.Popen(command, cwd=gpu_parts.ROOT, start_new_session=True, **pipes) as run:
        assert any("the first" in line for line in run.stdout)
        os.killpg(run.pid, how)
        run.communicate()
    record, page = reports(tmp_path)
    assert not record["passed"] and states(tmp_path)[:2] + states(tmp_path)[3:] == ["passed", "passed", "not run"]
    assert "| the first | 2.0 ms | 100 ms | 50× |" in page


@pytest.fixture
def small_timings(monkeypatch):
    monkeypatch.setattr(gpu_timings, "LATTICES", 1)
    monkeypatch.setattr(gpu_timings, "LATTICE", (4, 4, 4, 4))
    monkeypatch.setattr(gpu_timings, "FERMION_LATTICE", (4, 4, 4, 4))
    monkeypatch.setattr(gpu_timings, "CHAINS", 10)
    monkeypatch.setattr(gpu_timings, "MAIN_JOB", gpu_timings.MAIN_JOB | {"beta": 2, "lattice": (2, 2)})


def test_the_probe_times_each_work_beside_the_reference(small_timings, capsys):
    gpu_timings.main(["--device", "cpu"])
    records = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert ["reference" in record for record in records] == [False] + 4 * [True] + 7 * [False] + [True]
    assert all(record["seconds"] > 0 for record in records)


def test_the_probe_times_no_wrong_result(small_timings, monkeypatch):
    monkeypatch.setattr(backends.load("cpu"), "stout", lambda links, *_: links.clone())
    with pytest.raises(SystemExit, match="`stout` differs from the reference"):
        gpu_timings.main(["--device", "cpu", "--check", "stout"])
