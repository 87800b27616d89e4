"""Every private name of torch's that lgkernels leans on."""

import torch
from torch.autograd import forward_ad

EXTENSION_FILE = torch._C.__file__


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def in_func_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def in_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def in_autocast() -> bool:
    return torch._C._is_any_autocast_enabled()
