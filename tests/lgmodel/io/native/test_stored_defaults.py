"""A default run of every format finishes and extends by the command that began it. Its files are never made again."""

import shutil

import pytest
import torch

import lgkernels as lg
import lgmodel
from tests import FILES
from tests.lgkernels.cases import assert_near

# When formats 1 and 2 were written, this took MAALA and no pilot run.
EARLIER = {"group": "SU2", "beta": 1.5, "lattice": (2, 2, 2)}
COMMANDS = {1: EARLIER, 2: EARLIER, 3: {"group": "U1", "beta": 1, "lattice": (4, 4, 2), "draws": 2, "method": "hmc"}}


@pytest.mark.parametrize("version", COMMANDS)
def test_it_finishes_and_extends(version, tmp_path):
    out, steps, stored = tmp_path / "run.h5", [], lgmodel.load(FILES / f"default-v{version}.h5")
    shutil.copytree(FILES / f"default-v{version}.h5.unfinished", f"{out}.unfinished")
    finished = lgmodel.sample(**COMMANDS[version], n=2, out=out, callback=lambda step, *_: steps.append(step))
    assert len(steps) == 4 and (finished.method, finished.schedule) == (stored.method, stored.schedule)
    assert finished.acceptance == stored.acceptance
    assert_near(finished.links, stored.links, ulp=10_000)

    shutil.copy(FILES / f"default-v{version}.h5", out)
    extended = lgmodel.sample(**COMMANDS[version], n=3, out=out)
    assert torch.equal(extended[:2, :].links, stored.links) and extended._stored.settings == stored._stored.settings
    start = "ordered" if version == 3 else "hot"
    anew = lgmodel.sample(**COMMANDS[version], n=3, seed=1, schedule=stored.schedule, start=start)
    torch.testing.assert_close(lg.plaquettes(extended[2, :].links), lg.plaquettes(anew[2, :].links.cpu()))
