"""Stand-ins for what only a GPU has: Triton's driver, and CUDA graphs."""

import gc
from contextlib import contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.compiler import CompiledKernel

import lgkernels
import lgmodel
from lgkernels.backends.triton import launch
from lgkernels.backends.triton.runtime import graphs
from tests.lgkernels.backends.triton.compiler import TARGETS, AbsentDriver
from tests.lgkernels.backends.triton.launches import recorded


class IdleDriver(AbsentDriver):
    """Loads kernels for sm_90, and counts their launches in place of running them."""

    def __init__(self):
        super().__init__(TARGETS["sm_90"][0])
        self.utils, self.launches = self, 0

    def launcher_cls(self, source, metadata):
        return self._count

    def _count(self, *arguments):
        self.launches += 1

    def get_device_properties(self, device):
        return {"max_shared_mem": TARGETS["sm_90"][1]}

    def load_binary(self, *binary):
        """The module, the function, its registers and spills, and the most threads that it may have."""
        return self, None, 0, 0, 1024


@contextmanager
def idle_gpu():
    """CPU tensors take all of Triton's way to a compiled kernel that is written in Python."""
    driver = IdleDriver()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(triton.runtime.driver, "_active", driver)
        patch.setattr(launch, "_INTERPRETING", True)
        try:
            yield driver
        finally:
            # Or Triton would ask the real driver to unload them.
            for each in gc.get_objects():
                if type(each) is CompiledKernel and each.module is driver:
                    each.module = None


class _Deferring(TorchDispatchMode):
    def __init__(self, nodes):
        super().__init__()
        self.nodes, self.is_spoilt = nodes, False

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert operator._schema.is_mutable, f"{operator} allocates or reads during a capture"
        self.nodes.append(partial(operator, *args, **(kwargs or {})))
        return args[0]


@contextmanager
def deferring_graphs():
    """Like a CUDA graph, these run nothing while they capture, and then repeat the calls with the same arguments.

    `torch.cuda.synchronize` spoils a capture. As on torch 2.11, that then leaves the generator and the allocator as
    they were during the capture, which the value of this context shows.
    """
    capturing, left = [], SimpleNamespace(generator_captures=False, open_pools=[])

    class Graph:
        def capture_begin(self, pool, capture_error_mode):
            self.nodes, self.pool, left.generator_captures = [], pool, True
            left.open_pools.append(pool)
            capturing.append(_Deferring(self.nodes).__enter__())

        def capture_end(self):
            (mode := capturing.pop()).__exit__(None, None, None)
            if mode.is_spoilt:
                raise RuntimeError("operation failed due to a previous error during capture")
            left.open_pools.remove(self.pool)
            left.generator_captures = False

        def replay(self):
            for node in self.nodes:
                node()

    def synchronize():
        if capturing:
            capturing[0].is_spoilt = True
            raise RuntimeError("operation not permitted when stream is capturing")

    def deferred(start):
        return lambda *call: capturing[0].nodes.append(partial(start, *call)) if capturing else start(*call)

    with graphs_of(Graph), pytest.MonkeyPatch.context() as patch:
        direct = CompiledKernel.__getitem__
        patch.setattr(CompiledKernel, "__getitem__", lambda kernel, grid: deferred(direct(kernel, grid)))
        patch.setattr(launch, "_start", deferred(launch._start))
        patch.setattr(torch.cuda, "synchronize", synchronize)
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        patch.setattr(torch._C, "_cuda_endAllocateToPool", lambda _, pool: left.open_pools.remove(pool), raising=False)
        yield left


@contextmanager
def graphs_of(kind):
    """On any device."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(graphs, "_has_graphs", lambda device: True)
        patch.setattr(torch.cuda, "CUDAGraph", kind)
        patch.setattr(torch.cuda, "Stream", object)
        patch.setattr(torch.cuda, "graph_pool_handle", object)
        patch.setattr(torch.cuda, "stream", nullcontext)
        yield


class _Counting(TorchDispatchMode):
    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        on_device = any(getattr(each, "is_meta", False) for each in tree_leaves(result))
        if on_device and not operator.is_view and "empty" not in operator.name():
            self.calls.append(operator)
        return result


@contextmanager
def host_calls():
    """Collects all that queues work on the meta device: launches, torch's kernels and copies, and graphs.

    What a graph captures counts once, and its replay once.
    """
    with recorded() as calls, lgkernels.use_backend("triton"), _Counting(calls):

        class CountedGraph:
            def capture_begin(self, **options):
                calls.append("graph")

            capture_end = replay = capture_begin

        with graphs_of(CountedGraph):
            yield calls


def host_calls_of_the_main_job():
    """For one batch, up to the moment at which the host asks for results that a meta tensor lacks."""
    with host_calls() as calls, pytest.raises(RuntimeError, match="meta tensor"):
        lgmodel.sample(group="U2", beta=18, lattice=(16, 16), n=1024, seed=0, device="meta", progress=False)
    return calls
