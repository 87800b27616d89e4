"""Links that never change, with what the back ends have packed of them.

An operator's schema cannot carry the packed forms, so they are found by the links' address. That also holds under
`vmap` and `torch.compile`, and in a backward pass.
"""

import weakref
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

# By the links' device and address: the stream that they were made on, and their packed forms.
_packed: dict[tuple[torch.device, int], tuple[object, dict[Hashable, Any]]] = {}


def declare_constant(links: Tensor) -> None:
    """Promise that these links, and all that comes with them, stay as they are for as long as they live."""
    if links.data_ptr() and (stream := _stream_of(links)) is not None:
        _packed.setdefault(key := (links.device, links.data_ptr()), (stream, {}))
        weakref.finalize(links, _packed.pop, key, None)


def packed_forms(links: Tensor) -> dict[Hashable, Any]:
    """The store for what is packed of these links. What is added lasts only if they are constant.

    On another stream it does not: that may be the one of `mode="reduce-overhead"`, in whose pool nothing may stay.
    """
    stream, found = _packed.get((links.device, links.data_ptr()), (None, {}))
    return found if stream == _stream_of(links) else dict(found)


def _stream_of(links: Tensor) -> object:
    """The current stream, or None while it is captured. What is made then holds nothing until the graph is replayed."""
    if not links.is_cuda:
        return links.device
    return None if torch.cuda.is_current_stream_capturing() else torch.cuda.current_stream(links.device).cuda_stream
