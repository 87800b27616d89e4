"""No slowdown lands unseen: the costs that noise cannot move are those of `costs.json`."""

import json
import platform

import pytest
import torch

import lgkernels as lg
from lgkernels.ops import checks
from tests import costs

pytestmark = pytest.mark.cpu


def changes(saved, now):
    """A cost that has fallen by a tenth counts too, lest it leave room for a later rise."""
    yield from (f"{name} is in only one of them" for name in saved.keys() ^ now.keys())
    for name in saved.keys() & now.keys():
        for kind, before in saved[name].items():
            if not 0.9 * before <= now[name][kind] <= before:
                yield f"{name}: {kind} {before} → {now[name][kind]}"


@pytest.mark.parametrize("section", costs.SECTIONS)
def test_costs_are_those_of_the_table(section):
    (measure, package), saved = costs.SECTIONS[section], json.loads(costs.TABLE.read_bytes())[section]
    if section.startswith("triton"):
        pytest.importorskip("triton")
    if platform.machine() != "x86_64" or costs.version_of(package) != saved.pop("version"):
        pytest.skip(f"the table is for x86 and the {package} of constraints.txt")
    if (now := measure()) is None:
        pytest.skip("LGKERNELS_PTX names no PTX emulator")
    assert not list(changes(saved, now)), "if that is meant, run `make costs` and commit the table"


def test_a_new_table_still_suits_a_gpu():
    table = json.loads(costs.TABLE.read_bytes())
    sectors, kernels = table["triton sectors"], table["triton kernels"]
    assert max(sectors[op]["sectors"] for op in ("wilson_force", "stout")) <= 250
    for op in "expm", "hopping term, single", "hopping term, double":
        assert sectors[op]["sectors"] <= 1.25 * sectors[op]["data"]
    assert kernels["along_paths stout_layer_backward, SU3, 1"]["stack"] == 0
    for level in (row for name, row in kernels.items() if name.startswith("run_script")):
        assert level["registers"] <= 128 and level["stack"] == 0


def test_the_table_has_the_versions_that_ci_installs():
    pinned = (costs.TABLE.parents[1] / "constraints.txt").read_text().split()
    for section, rows in json.loads(costs.TABLE.read_bytes()).items():
        assert f"{costs.SECTIONS[section][1]}=={rows['version']}" in pinned


def test_a_needless_copy_is_noticed(monkeypatch):
    a = torch.zeros(3, 2, 2, dtype=torch.complex64)
    before = costs.host_costs(lambda: lg.expm(a))
    monkeypatch.setattr(checks, "matrices", lambda name, value, check=checks.matrices: check(name, value.clone()))
    found = list(changes({"expm": before}, {"expm": costs.host_costs(lambda: lg.expm(a))}))
    assert [text.split()[1] for text in found] == ["torch", "allocations"]
