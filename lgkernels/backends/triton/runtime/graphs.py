"""A fixed list of launches as one call: a CUDA graph where that can be had, and else a loop."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch

from lgkernels._torch_internals import stop_allocating_to
from lgkernels.backends.triton.launch import selected

Call = Callable[[], object]

# torch allows one capture at a time in a process.
_capturing = threading.Lock()
# torch's allocator of pinned memory keeps a pointer to a graph whose capture has failed.
_failed: list[torch.cuda.CUDAGraph] = []


class Run:
    """A list of calls to replay. They must always queue the same work on `device`, and never allocate or compile."""

    def __init__(self, calls: Sequence[Call], device: torch.device) -> None:
        # A graph holds bare addresses, so the calls must stay to keep their tensors alive.
        self._calls, self._device = calls, device
        self._graph = _captured(self._call_each, device) if _has_graphs(device) else None

    def __call__(self) -> None:
        with selected(self._device):
            if self._graph is None:
                self._call_each()
            else:
                self._graph.replay()

    def _call_each(self) -> None:
        for call in self._calls:
            call()


def _captured(call: Call, device: torch.device) -> torch.cuda.CUDAGraph | None:
    """The call as a CUDA graph, or None if the capture fails."""
    # `torch.cuda.graph` would wait for the device and empty torch's cache.
    with _capturing, selected(device), torch.cuda.stream(torch.cuda.Stream()):
        graph, pool = torch.cuda.CUDAGraph(), torch.cuda.graph_pool_handle()
        try:
            _record(graph, call, pool)
            return graph
        except RuntimeError as error:
            _failed.append(graph)
            stop_allocating_to(pool)
            # Until a capture succeeds, torch 2.11 refuses every random number. If this one fails too, that must raise.
            _record(torch.cuda.CUDAGraph(), torch.empty(1, device=device).zero_)
            logging.getLogger("lgkernels").warning("launching kernels one by one, as a CUDA graph failed: %s", error)
            return None


def _record(graph: torch.cuda.CUDAGraph, call: Call, pool: Any = None) -> None:
    # In the stricter modes, a garbage collection that frees another graph would spoil this one.
    graph.capture_begin(pool=pool, capture_error_mode="relaxed")
    try:
        call()
    finally:
        graph.capture_end()


def _has_graphs(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.cuda.is_current_stream_capturing()
