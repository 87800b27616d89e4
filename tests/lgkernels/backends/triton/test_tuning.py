"""Tuning changes no result, and is done once. Without a GPU, the timings are made up."""

from itertools import count

import pytest
import torch
import triton

from lgkernels.backends.triton.samplers import small, tuning
from lgkernels.chains import GROUPS, Batch, Chains
from tests.lgkernels.cases import random_score

pytestmark = pytest.mark.parametrize("backend", ["triton"], indirect=True)


def links_after_each_update():
    chains = Chains.blank(Batch(group=GROUPS["SU2"], lattice=(4, 6), seed=0, size=3))
    chains.randomize()
    chains.langevin(0.0, 0.1, drift=random_score(2, 1))
    chains.adjusted_steps(2.0, 0.01, 1)
    chains.hmc(2.0, 0.1, 2)
    return chains.links


def test_tuning_leaves_the_chains_alone_and_is_remembered(backend, monkeypatch, tmp_path):
    def ever_faster(call):
        trials.append(real(call) if torch.cuda.is_available() else call())
        return -next(clock)

    def noted(kernel, items, *arguments, block, **grid):
        blocks.append(block)
        return prepare(kernel, items, *arguments, block=block, **grid)

    trials, blocks, clock, real, prepare = [], [], count(), tuning._milliseconds, tuning.prepare
    monkeypatch.setattr(small, "MOST_SITES", 0)
    monkeypatch.setattr(tuning, "_FEWEST_ITEMS", 1)
    monkeypatch.setattr(tuning, "_milliseconds", ever_faster)
    monkeypatch.setattr(tuning, "prepare", noted)
    monkeypatch.setattr(triton.knobs.cache, "dir", str(tmp_path))
    untuned = links_after_each_update()
    assert not trials

    monkeypatch.setenv("LGKERNELS_TUNE", "1")
    assert torch.equal(links_after_each_update(), untuned)
    assert trials
    trials.clear(), blocks.clear()
    assert torch.equal(links_after_each_update(), untuned)
    assert not trials
    assert set(blocks) == {256}
