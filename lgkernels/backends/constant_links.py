"""Links that never change, with what the back ends have packed of them.

An operator's schema cannot carry the packed forms, so they are found by the links' address. That also holds under
`vmap` and `torch.compile`, and in a backward pass.
"""

import weakref
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

_packed: dict[tuple[torch.device, int], dict[Hashable, Any]] = {}


def declare_constant(links: Tensor) -> None:
    """Promise that these links, and all that comes with them, stay as they are for as long as they live."""
    if address := links.data_ptr():
        _packed[links.device, address] = {}
        weakref.finalize(links, _packed.pop, (links.device, address), None)


def packed_forms(links: Tensor) -> dict[Hashable, Any]:
    """The store for what is packed of these links. It lasts only if they are constant."""
    found = _packed.get((links.device, links.data_ptr()), {})
    # What is made while a CUDA graph is captured holds nothing until that is replayed.
    return dict(found) if links.is_cuda and torch.cuda.is_current_stream_capturing() else found
