"""Numbers that kernels look up. They are sent to the device once, and are safe to use in a user's CUDA graph."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")

# A graph holds bare addresses, and nothing tells when it is gone.
_in_graphs: dict[int, Any] = {}


def on_device(values: np.ndarray, device: torch.device) -> Tensor:
    """Send a table to the device. The copy is complete on return, so any stream may read it.

    A new thread makes the copy. Under `torch.compile(mode="reduce-overhead")`, the calling thread allocates from a
    graph's pool, where nothing but the graph's results may stay.
    """
    dtype = np.int32 if values.dtype.kind == "i" and values.max(initial=0) < 2**31 else values.dtype
    # Each thread has its own current device, so the caller's is named by its index.
    host, device = torch.from_numpy(np.ascontiguousarray(values, dtype)), torch.empty(0, device=device).device
    sent: Future[Tensor] = Future()

    def send() -> None:
        try:
            sent.set_result(host.to(device))
        except Exception as error:
            sent.set_exception(error)

    threading.Thread(target=send).start()
    return sent.result()


def kept(most: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A cache of the `most` recent tables. One that a CUDA graph has captured is never freed."""

    def decorate(make: Callable[P, T]) -> Callable[P, T]:
        cached: Any = lru_cache(most)(make)

        @wraps(make)
        def find(*args: P.args, **kwargs: P.kwargs) -> T:
            table = cached(*args, **kwargs)
            if _is_capturing():
                _in_graphs[id(table)] = table
            return table

        return find

    return decorate


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
