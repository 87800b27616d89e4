"""Which back ends can run here."""

from typing import NamedTuple

import torch

from lgkernels import backends
from lgkernels.backends import requirements


class Backend(NamedTuple):
    name: str
    status: str
    device: torch.device | None = None  # where it runs, if it can
    interpreted: bool = False
    needs_mending: bool = False  # the hardware is there, and it still cannot run


def survey() -> list[Backend]:
    return [_triton(), _cpu(), Backend("reference", "runs on any device", torch.device("cpu"))]


def why_no_gpu() -> str:
    """Why the Triton kernels would not run on a GPU here, or an empty string if they would."""
    if not torch.cuda.is_available():
        return "this needs a GPU, and torch finds none"
    if backends.forced():
        return "this needs the GPU's own back end: unset LGKERNELS_BACKEND"
    if (triton := _triton()).device is None:
        return f"this needs the triton back end, which {triton.status}"
    return "this needs compiled kernels: unset TRITON_INTERPRET" if triton.interpreted else ""


def _cpu() -> Backend:
    import numba

    if problem := requirements.compiler_problem(numba):
        return Backend("cpu", f"cannot run: {problem}", needs_mending=True)
    return Backend("cpu", "runs on the CPU", torch.device("cpu"))


def _triton() -> Backend:
    if not backends.HAS_TRITON:
        return Backend("triton", f"cannot run: {backends.NO_TRITON}")
    import triton

    has_gpu = torch.cuda.is_available()
    if problem := requirements.version_problem(triton):
        return Backend("triton", f"cannot run: {problem}", needs_mending=has_gpu)
    if triton.knobs.runtime.interpret:
        return Backend("triton", "runs in Triton's interpreter, which is not timed", torch.device("cpu"), True)
    if not has_gpu:
        return Backend("triton", "cannot run: torch finds no GPU")
    if problem := requirements.gpu_problem(torch.device("cuda")):
        return Backend("triton", f"cannot run: {problem}", needs_mending=True)
    return Backend("triton", "runs on the GPU", torch.device("cuda"))
