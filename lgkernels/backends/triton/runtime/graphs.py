"""A fixed list of launches as one call: a CUDA graph where that can be had, and else a loop."""

import logging
import threading
from collections.abc import Callable, Sequence

import torch

from lgkernels.backends.triton.launch import selected

Call = Callable[[], object]

# torch allows one capture at a time in a process.
_capturing = threading.Lock()


class Run:
    """`calls` may only queue work on `device`, always the same, and must not allocate or compile."""

    def __init__(self, calls: Sequence[Call], device: torch.device) -> None:
        # A graph holds bare addresses, so the calls must stay to keep their tensors alive.
        self._calls, self._device, self._graph = calls, device, None
        if _has_graphs(device):
            try:
                self._graph = self._captured()
            except RuntimeError as error:
                logging.getLogger("lgkernels").warning(
                    "launching kernels one by one, as a CUDA graph failed: %s", error
                )

    def __call__(self) -> None:
        with selected(self._device):
            if self._graph is None:
                self._call_each()
            else:
                self._graph.replay()

    def _call_each(self) -> None:
        for call in self._calls:
            call()

    def _captured(self) -> torch.cuda.CUDAGraph:
        # `torch.cuda.graph` would wait for the device and empty torch's cache.
        with _capturing, selected(self._device), torch.cuda.stream(torch.cuda.Stream()):
            graph = torch.cuda.CUDAGraph()
            # In the stricter modes, a garbage collection that frees another graph would spoil this one.
            graph.capture_begin(capture_error_mode="relaxed")
            try:
                self._call_each()
            finally:
                graph.capture_end()
        return graph


def _has_graphs(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.cuda.is_current_stream_capturing()
