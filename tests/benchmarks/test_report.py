"""What becomes of timings: the guard against slowdowns, and the report. The timings here are made up."""

import json

import pytest
import torch

from benchmarks import machine, report
from benchmarks.stopwatch import slowdown


def timing(seconds, multiply_add=1e-11, copy=1e-3):
    return {"seconds": seconds, "yardsticks": {"multiply_add": multiply_add, "copy": copy}}


def test_a_slowdown_counts_unless_the_machine_explains_it():
    saved = timing(0.01)
    assert slowdown(timing(0.015), saved) == pytest.approx(0.5)
    assert slowdown(timing(0.02, multiply_add=2e-11), saved) == pytest.approx(0)
    assert slowdown(timing(0.02, copy=2e-3), saved) == pytest.approx(0)
    assert slowdown(timing(0.01, multiply_add=0.5e-11, copy=0.5e-3), saved) == pytest.approx(1)


def test_a_gpus_time_comes_from_its_events(monkeypatch):
    queued = []

    class Event:
        def __init__(self, enable_timing):
            assert enable_timing

        def record(self):
            self.position = len(queued)

        def synchronize(self):
            self.milliseconds = sum(queued[: self.position])

        def elapsed_time(self, later):
            return later.milliseconds - self.milliseconds

    monkeypatch.setattr(torch.cuda, "Event", Event)
    times = machine.turns(lambda: queued.append(7), lambda: queued.append(2), device=torch.device("cuda"), seconds=0)
    assert times.tolist() == [pytest.approx([7e-3, 2e-3])] * 3


@pytest.fixture
def results(tmp_path):
    def result(subject, contender, times, **info):
        info = {"work": subject, "contender": contender, "device": "cpu", "multiply_adds": 0} | info
        return {"fullname": f"benchmarks/test_{subject}.py::test", "extra_info": info | times}

    figure = {"what": "a ratio", "value": 1.5, "form": "{:.1f}×"}
    benchmarks = [
        result("ops", "cpu", timing(0.004), figures=[figure]),
        result("ops", "reference", timing(0.1)),
        # The machine was slow beside this one, which must not flatter it.
        result("steps", "cpu", timing(0.02, multiply_add=2e-11), multiply_adds=10**9),
        result("steps", "reference", timing(3)),
    ]
    (tmp_path / "saved.json").write_text(json.dumps({"benchmarks": benchmarks}))
    return report.read(tmp_path / "saved.json")


def test_the_tables(results):
    tables = report.tables(results)
    assert "| ops | 4.0 ms | 25% of memory bandwidth | reference 25× |" in tables["ops"]
    assert "| steps | 20 ms | 50% of peak arithmetic | reference 150× |" in tables["steps"]
    assert tables["figures"].endswith("| --- |\n| a ratio | 1.5× |\n")


def test_the_peers_come_from_timings_and_from_figures(results):
    ours, reference = results["ops"]
    figure = {"what": "a sweep on one core, over MILC", "value": 7}
    records = [
        ours | {"figures": [*ours["figures"], figure]},
        reference,
        reference | {"contender": "sun-diffusion", "seconds": 1},
    ]
    assert report.beside_peers(records) == {"sun-diffusion": [("ops", 250)], "MILC": [("a sweep on one core", 7)]}


def test_the_docs_keep_their_text_and_need_every_table(results, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(report, "DOCS", tmp_path)
    (tmp_path / "images").mkdir()
    page = tmp_path / "performance.md"
    page.write_text("Before\n<!-- table: ops -->\nold\n<!-- end -->\nAfter\n")
    report.update_docs(results)
    wanted = f"Before\n<!-- table: ops -->\n\n{report.tables(results)['ops']}\n<!-- end -->\nAfter\n"
    assert page.read_text(encoding="utf-8") == wanted
    assert (tmp_path / "images" / "performance.png").read_bytes().startswith(b"\x89PNG")

    page.write_text("<!-- table: runs -->\nold\n<!-- end -->\n")
    with pytest.raises(SystemExit, match="nothing on runs"):
        report.update_docs(results)
