"""The manual's tables, from timings that are made up."""

import json

import pytest

from benchmarks import report


@pytest.fixture
def results(tmp_path):
    def result(subject, contender, seconds, **info):
        plain = {"work": subject, "contender": contender, "device": "cpu", "seconds": seconds, "setting": {}}
        limits = {"multiply_adds": 0, "peak": 1e11, "copy": 0}
        return {"fullname": f"benchmarks/test_{subject}.py::test", "extra_info": plain | limits | info}

    benchmarks = [
        result("ops", "cpu", 0.004, copy=1e-3, figures=[{"what": "a ratio", "value": 1.5, "form": "{:.1f}×"}]),
        result("ops", "reference", 0.1),
        # The machine was slow beside this one, which must not flatter it.
        result("steps", "cpu", 0.02, peak=5e10, multiply_adds=10**9),
        result("steps", "reference", 3),
    ]
    for size in 1, 2:
        setting = {"group": "U1", "batch": size, "lattice": "4x4"}
        for work in [*report.CHARTED, "expm, backward"]:
            benchmarks += [result("suite", "cpu", 0.001 * size, work=work, setting=setting)]
            benchmarks += [
                result("suite", "reference", 0.06 if "backward" in work else 0.03, work=work, setting=setting)
            ]
    (tmp_path / "saved.json").write_text(json.dumps({"benchmarks": benchmarks}))
    return report.read(tmp_path / "saved.json")


def test_the_tables(results):
    tables = report.tables(results)
    assert "| ops | 4.0 ms | 25% of memory bandwidth | reference 25× |" in tables["ops"]
    assert tables["ops"].endswith("| --- |\n| a ratio | 1.5× |\n")
    assert tables["steps"].endswith("| steps | 20 ms | 50% of peak arithmetic | reference 150× |\n")
    assert "| expm | 1.0 ms (30×) | 1.0 ms (60×) | 2.0 ms (15×) | 2.0 ms (30×) |\n" in tables["suite"]
    assert "| logm | 1.0 ms (30×) |  | 2.0 ms (15×) |  |\n" in tables["suite"]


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
