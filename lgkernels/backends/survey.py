"""Which back ends can run here."""

from typing import NamedTuple

import torch

from lgkernels import backends


class Backend(NamedTuple):
    name: str
    status: str
    device: torch.device | None = None  # where it runs, if it can
    interpreted: bool = False


def survey() -> list[Backend]:
    cpu = torch.device("cpu")
    return [_triton(), Backend("cpu", "runs on the CPU", cpu), Backend("reference", "runs on any device", cpu)]


def _triton() -> Backend:
    if not backends.HAS_TRITON:
        return Backend("triton", f"cannot run: {backends.NO_TRITON}")
    import triton

    if triton.knobs.runtime.interpret:
        return Backend("triton", "runs in Triton's interpreter, which is not timed", torch.device("cpu"), True)
    if not torch.cuda.is_available():
        return Backend("triton", "cannot run: torch finds no GPU")
    return Backend("triton", "runs on the GPU", torch.device("cuda"))
