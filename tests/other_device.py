"""A second device for machines that have none: `pytest -p tests.other_device` makes it lgmodel's default.

Its tensors wrap CPU tensors and run the CPU's kernels. Like those of a GPU, they do not mix with CPU tensors and
do not turn into arrays. torch cannot forget a device, so this needs a process of its own.
"""

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import lgmodel
from lgkernels import backends
from lgkernels.backends import cpu

_setup_privateuseone_for_python_backend("other")
DEVICE, aten = torch.device("other", 0), torch.ops.aten
TAKE_INDICES = aten.index.Tensor, aten.index_put_.default, aten._index_put_impl_.default


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = cls._make_wrapper_subclass(cls, held.shape, **layout, device=DEVICE)
        tensor.held = held
        # torch resolves these before it calls `run`, and not within it.
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        return tensor

    def __repr__(self):
        return f"Elsewhere({self.held})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"cannot convert a tensor on {DEVICE} to numpy")
        return self.held.numpy(force=True)

    def __getitem__(self, index):
        # torch cannot make the tensor of indices on this device.
        return super().__getitem__(torch.tensor(index) if isinstance(index, list) else index)

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return run(operator, *args, **(kwargs or {}))


def unwrapped(values):
    return tree_map_only(Elsewhere, lambda tensor: tensor.held, values)


def wrapped(values):
    return tree_map_only(torch.Tensor, Elsewhere, values)


def run(operator, *args, **kwargs):
    operands = args[:1] + args[2:] if operator in TAKE_INDICES else (args, kwargs)
    strays = [each for each in tree_leaves(operands) if isinstance(each, torch.Tensor) and each.is_cpu and each.ndim]
    if strays and operator is not aten.copy_.default:
        raise RuntimeError(f"{operator} expected all tensors to be on the same device")
    leaves = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
    options = unwrapped(kwargs) | ({"device": "cpu"} if "device" in kwargs else {})
    result = operator(*unwrapped(args), **options)
    if operator._schema.is_mutable and result is not None:
        return kwargs.get("out", args[0])
    return result if leaves else wrapped(result)


class BackendChains(cpu.BackendChains):
    def __init__(self, batch, action):
        super().__init__(batch, action)
        self.device = batch.device

    def _fill(self, formula, inputs, *settings):
        super()._fill(formula, [tensor.cpu() for tensor in inputs], *settings)

    def _in_blocks(self, numbers):
        return super()._in_blocks(numbers.cpu())

    def links_at(self, places):
        return super().links_at(places.cpu()).to(self.device)

    def run(self, *arguments):
        accepted = super().run(*arguments)
        self.log_ratio = self.log_ratio.to(self.device)
        return accepted


def sent(method):
    return lambda chains, *args, **kwargs: method(chains, *args, **kwargs).to(chains.device)


for name in "links", "noise", "run", "wind":
    setattr(BackendChains, name, sent(getattr(BackendChains, name)))

_library = torch.library.Library("_", "IMPL")
_library.fallback(run, "PrivateUse1")
backends.load("cpu").BackendChains, backends._BY_DEVICE["other"] = BackendChains, "cpu"
lgmodel.support.checks.default_device = lambda: torch.device("cpu") if backends.forced() == "cpu" else DEVICE
torch.__future__.set_swap_module_params_on_conversion(True)
