"""`lgmodel reproduce`, at the least statistics that run all of it."""

import csv
import json
import re

import pytest

from lgmodel.cli import main
from lgmodel.reproduce import study, tables

TINY = study.Scope(
    models=2,
    training_steps=100,
    training_configurations=64,
    betas=(2, 18),
    configurations=((16, 32),),
    reverse_chains=8,
    acceptance_sites=512,
    steps_per_level=1,
)


def test_an_interrupted_study_continues_and_writes_everything(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(study, "QUICK", TINY)
    command, sample, calls = ["reproduce", "--quick", "--out", str(tmp_path / "<study>")], study.sample, []

    def interrupted_once(**settings):
        calls.append(settings["seed"])
        if len(calls) == 6:
            raise KeyboardInterrupt
        return sample(**settings)

    monkeypatch.setattr(study, "sample", interrupted_once)
    assert main(command) == 130
    assert main(command) == 0
    assert calls[6] == calls[5]

    folder, count = tmp_path / "<study>", len(calls)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 4
    for number in 1, 2:
        rows = json.loads((folder / f"table{number}.json").read_text())
        with (folder / f"table{number}.csv").open(newline="") as file:
            assert list(csv.DictReader(file)) == [{key: str(value) for key, value in row.items()} for row in rows]
        assert len(rows) == 12
        assert all(abs(row["pull"]) < 4 and tables.with_error(row["value"], row["error"]) in page for row in rows)

    assert main(command) == 0
    assert (len(calls), (folder / "report.html").read_text(encoding="utf-8")) == (count, page)
    assert main([*command, "--hidden", "16"]) == 2
    assert "hidden 4 there, and 16 here" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("value", "error", "digits", "text"),
    [(0.3383, 1e-4, 1, "0.3383(1)"), (-3e-5, 9e-5, 1, "-0.00003(9)"), (0.618647, 0.00027, 2, "0.61865(27)")],
)
def test_errors_in_brackets(value, error, digits, text):
    assert tables.with_error(value, error, digits) == text
