"""The ops' tables on the device, within a user's CUDA graph. Each test has lattices that no other has used."""

import gc
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lgkernels as lg
from lgkernels import backends
from lgkernels.backends.triton import lattice
from lgkernels.backends.triton.runtime import tables
from lgkernels.groups import GROUPS
from lgkernels.ops.lines import for_staples
from tests.lgkernels.backends.triton.launches import recorded
from tests.lgkernels.cases import assert_near

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
on_triton = pytest.mark.parametrize("backend", ["triton"], indirect=True)
META = torch.device("meta")


class Pool(TorchDispatchMode):
    """Like the pool of `mode="reduce-overhead"`, it gets all that the calling thread allocates."""

    def __init__(self):
        super().__init__()
        self.storages = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view and not operator._schema.is_mutable:
            self.storages += [weakref.ref(each.untyped_storage()) for each in tree_leaves(result) if each.is_meta]
        return result


def test_an_ops_first_call_leaves_nothing_in_a_graphs_pool(monkeypatch):
    links = torch.empty(14, 22, 2, 2, 2, dtype=torch.complex64, device=META)
    monkeypatch.setattr("lgkernels.backends.triton.launch._start", lambda *_: None)
    # Within one of the public ops, the mode would see nothing.
    triton = backends.load("triton")
    with Pool() as pool:
        triton.wilson_line(links, [(0, 11), (1, -13)])
        triton.stout_layer(links, torch.empty(14, 22, device=META), for_staples(None, links), GROUPS["U2"], 0, 1)
        triton.matmul(links[::7, ::11], links[:2, :2])
    gc.collect()
    assert pool.storages
    assert not any(storage() for storage in pool.storages)


def push_out_all_lattices(device):
    for extent in range(100, 140):
        lattice.lattice_on((2, extent), device)


def test_only_a_table_that_a_graph_has_captured_stays(monkeypatch):
    def table_of(extents):
        with recorded() as launches, lg.use_backend("triton"):
            lg.plaquettes(torch.empty(*extents, 2, 1, 1, dtype=torch.complex64, device=META))
        return weakref.ref(next(x for x in launches[-1].arguments if isinstance(x, lattice.Lattice)).neighbours)

    free = table_of((3, 23))
    with monkeypatch.context() as patch:
        patch.setattr(tables, "_is_capturing", lambda: True)
        captured = table_of((3, 29))
    with recorded():
        push_out_all_lattices(META)
    assert free() is None and captured() is not None


def force_and_gradient(force, links):
    links = links.detach().requires_grad_()
    value = force(links, 2.0, "U2")
    return value.detach().clone(), torch.autograd.grad(value.square().sum(), links)[0].clone()


@needs_gpu
@on_triton
@pytest.mark.filterwarnings("ignore::UserWarning:torch")
def test_the_first_call_may_be_under_reduce_overhead(backend):
    compiled = torch.compile(lg.wilson_force, mode="reduce-overhead", fullgraph=True)
    # torch warms up, then captures, and then replays.
    for seed in range(4):
        links = lg.layouts.random_links((16, 31), "U2", batch=2, seed=seed).cuda()
        torch.compiler.cudagraph_mark_step_begin()
        found = force_and_gradient(compiled, links)
        assert_near(found, force_and_gradient(lg.wilson_force, links))


@needs_gpu
@on_triton
def test_a_users_graph_outlives_the_cache_of_tables(backend):
    links, graph = lg.layouts.random_links((16, 37), "U2", batch=2, seed=0).cuda(), torch.cuda.CUDAGraph()
    wanted = lg.wilson_force(links, 2.0, "U2")
    with torch.cuda.graph(graph):
        force = lg.wilson_force(links, 2.0, "U2")
    push_out_all_lattices(links.device)
    # One of these would take the place of a table that was freed.
    zeros = [torch.zeros(4, 16, 37, dtype=torch.int32, device="cuda") for _ in range(1000)]
    graph.replay()
    assert torch.equal(force, wanted)
    del zeros


@needs_gpu
@on_triton
@pytest.mark.filterwarnings("ignore::UserWarning:torch")
def test_the_dirac_operator_works_in_graphs(backend):
    links = lg.layouts.random_links((6, 10), "U2", seed=0).cuda()
    psi, graph = torch.randn(6, 10, 2, 2, dtype=links.dtype, device="cuda"), torch.cuda.CUDAGraph()
    wanted, dirac = lg.WilsonDirac(links, 0.1)(psi), lg.WilsonDirac(links, 0.1)
    for function, result in (lambda x: dirac(x), wanted), (lambda x: dirac.solve(dirac(x)), psi):
        compiled = torch.compile(function, mode="reduce-overhead", fullgraph=True)
        for _ in range(4):
            torch.compiler.cudagraph_mark_step_begin()
            torch.testing.assert_close(compiled(psi), result, rtol=0, atol=1e-3)
    dirac = lg.WilsonDirac(links, 0.1)
    with torch.cuda.graph(graph):
        captured = dirac(psi)
    assert torch.equal(dirac(psi), wanted)
    graph.replay()
    assert torch.equal(captured, wanted)
