"""A graph that is replayed gives what separate launches give. Without a GPU, a stand-in plays the graph."""

import gc
import weakref
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

import lgkernels as lg
from lgkernels.backends.triton.runtime import graphs
from lgkernels.backends.triton.samplers import chains as triton_chains
from lgkernels.backends.triton.samplers import small
from lgkernels.chains import GROUPS, Batch, Chains
from tests.lgkernels.backends.triton import stubs
from tests.lgkernels.cases import assert_near, random_score
from tests.marks import quick

BATCH = Batch(group=GROUPS["U2"], lattice=(2, 3), seed=0, size=6, first=2, dtype=torch.complex128)

pytestmark = pytest.mark.parametrize("backend", ["triton"], indirect=True)


def history(steps):
    """Every update twice, with other sizes and from another step."""
    chains, score, counts = Chains.blank(BATCH), random_score(2, 1), []
    # On rough links the heatbath would magnify the rounding.
    chains.load(torch.eye(2).expand(BATCH.shape))
    for _ in range(2):
        chains.heatbath(50.0)
    drawn, chains.step = chains.links, 0
    chains.randomize()
    for size, beta in (0.05, 2.0), (0.1, 3.0):
        chains.langevin(
            0.0, size, steps, drift=replace(score, modulation=beta / 4 * score.modulation, strength=beta / 4)
        )
        counts += [chains.adjusted_steps(beta, size, steps), chains.wind(2.0)]
        counts += [chains.hmc(beta, 3 * size, steps, adjust=beta == 2).accepted]
        chains.step += 5
    return (drawn, chains.links), torch.stack(counts), chains.step


def assert_same_as_the_reference(steps):
    links, counts, step = history(steps)
    with lg.use_backend("reference"):
        wanted_links, wanted_counts, wanted_step = history(steps)
    assert_near(links, wanted_links, ulp=1000)
    assert torch.equal(counts, wanted_counts)
    assert step == wanted_step


@pytest.mark.parametrize(
    ("steps", "most_sites"), [(2, 256), (2, 0), (5, 0)], ids=["one launch", "whole", "in stretches"]
)
@quick(steps=5)
def test_one_graph_serves_all_sizes_and_steps(steps, most_sites, backend, monkeypatch, caplog):
    monkeypatch.setattr(triton_chains, "_INSTRUCTIONS_PER_GRAPH", 11)
    monkeypatch.setattr(small, "MOST_SITES", most_sites)
    with nullcontext() if torch.cuda.is_available() else stubs.deferring_graphs():
        assert_same_as_the_reference(steps)
    assert not caplog.text


def test_a_capture_that_fails_leaves_ordinary_launches_and_torch_in_order(backend, monkeypatch, caplog):
    """To wait for the device is forbidden during a capture."""
    monkeypatch.setattr(
        triton_chains, "Run", lambda calls, device: graphs.Run([*calls, torch.cuda.synchronize], device)
    )
    if torch.cuda.is_available():
        assert_same_as_the_reference(1)
        assert not torch.equal(torch.rand(9, device="cuda"), torch.rand(9, device="cuda"))
        torch.empty(2**28, device="cuda")
        before = torch.cuda.memory_reserved()
        torch.cuda.empty_cache()
        assert torch.cuda.memory_reserved() <= before - 2**30
    else:
        with stubs.deferring_graphs() as left:
            assert_same_as_the_reference(1)
        assert not left.generator_captures and not left.open_pools
    assert "one by one" in caplog.text


def test_chains_free_their_memory_without_the_garbage_collector(backend):
    chains = Chains.blank(BATCH)
    chains.randomize()
    chains.langevin(2.0, 0.1)
    owners = [
        weakref.ref(each) for each in (chains, chains.packed, chains.packed._queues, *chains.packed._runs.values())
    ]
    gc.disable()
    try:
        del chains
        assert not any(owner() for owner in owners)
    finally:
        gc.enable()
