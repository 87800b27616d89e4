"""Every private name of torch's that lgkernels leans on."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])

EXTENSION_FILE = torch._C.__file__


def constant_to_the_compiler(function: F) -> F:
    """`torch.compiler.assume_constant_result`, without the second that importing the compiler takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def with_forward_mode() -> AbstractContextManager[None]:
    """Within a function's `jvp`, torch switches forward mode off, so that a `jvp` round that one would be wrong."""
    return forward_ad._set_fwd_grad_enabled(True)


def in_func_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def in_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def is_batched_gradient(grad: torch.Tensor) -> bool:
    """Whether it comes from `is_grads_batched` or `vectorize`, which use an older vmap than `torch.func`."""
    return torch._C._functorch.is_legacy_batchedtensor(grad)


def stop_allocating_to(pool: tuple[int, int]) -> None:
    """Close the pool of a failed capture. While one is open, torch's allocator gives no memory back."""
    # This raises if torch has closed the pool itself.
    with suppress(RuntimeError):
        torch._C._cuda_endAllocateToPool(torch.cuda.current_device(), pool)


def in_autocast() -> bool:
    return torch._C._is_any_autocast_enabled()


@contextmanager
def with_lazy_views() -> Iterator[None]:
    """Under a dispatch mode, torch would ignore the conjugations and negations that an operator's own code makes."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False):
        yield
