"""The back ends' functions as torch operators, and the way past the dispatcher."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lgkernels import backends
from lgkernels._torch_internals import in_dispatch_mode, in_forward_mode, in_func_transform, with_lazy_views
from lgkernels.groups import GROUPS

library = torch.library.Library("lgkernels", "DEF")
_PLAIN_TYPES = {Tensor, torch.nn.Parameter}


def alone_or_all(tensors: tuple[Tensor, ...]) -> Any:
    return tensors[0] if len(tensors) == 1 else tensors


def with_groups(args: tuple[Any, ...]) -> list[Any]:
    """Turn names back into groups. An operator's schema can hold a group only as its name."""
    return [GROUPS[arg] if isinstance(arg, str) else arg for arg in args]


def run(name: str, *args: Any) -> Any:
    """Call a back end's function directly. The last argument names the back end."""
    return getattr(backends.load(args[-1]), name)(*with_groups(args[:-1]))


def is_plain(tensors: tuple[Tensor, ...]) -> bool:
    """Whether nothing traces or transforms the call, so that it can skip the dispatcher."""
    if torch.compiler.is_compiling() or in_func_transform() or in_forward_mode():
        return False
    return not (in_dispatch_mode() or torch.jit.is_tracing()) and _PLAIN_TYPES.issuperset(map(type, tensors))


def new_operator(name: str, parameters: str, results: int, fake: Callable[..., Any], *tags: torch.Tag) -> Any:
    def implementation(*args: Any) -> Any:
        with with_lazy_views():
            found = run(name, *args)
        return found if isinstance(found, Tensor) else alone_or_all(tuple(found))

    library.define(f"{name}{parameters} -> ({', '.join(['Tensor'] * results)})", tags=tags)
    library.impl(name, implementation, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.lgkernels, name).default
    torch.library.register_fake(operator, fake)
    return operator


def vmap_rule(operator: Any, has_weight: bool) -> Callable[..., Any]:
    """The mapped axis becomes one more batch axis. Weights have none, so their ops take a loop."""

    def rule(info: Any, dims: Any, *args: Any) -> tuple[Any, Any]:
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        settings = args[len(tensors) :]
        stacked = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, dims, strict=False)
        ]
        if not has_weight:
            return operator(*stacked, *settings), 0
        results = [operator(*items, *settings) for items in zip(*stacked, strict=True)]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0

    return rule
