"""What the kernels need of the machine. Each function gives one line with the cause and the remedy, or nothing."""

import os
import re
import shutil
import sysconfig
from pathlib import Path
from types import ModuleType

import torch

# From the first, up to but without the second, as in pyproject.toml.
VERSIONS = {"torch": ("2.11", "2.17"), "triton": ("3.6", "3.10"), "numba": ("0.67", "0.70")}
_OLDEST_CARD = 7, 0

# OpenMP's threads belong to this process. It is noted here, because a back end may first be loaded in a forked worker.
IMPORTING_PROCESS = os.getpid()

_WITHOUT_KERNELS = "or set LGKERNELS_BACKEND=reference to run in plain torch"


def version_problem(package: ModuleType) -> str:
    name, version = package.__name__, package.__version__
    oldest, too_new = VERSIONS[name]
    if _release(oldest) <= _release(version) < _release(too_new):
        return ""
    return f"{name} {version} is not supported: run `pip install '{name}>={oldest},<{too_new}'`, {_WITHOUT_KERNELS}"


def compiler_problem(compiler: ModuleType) -> str:
    if compiler.__name__ == "numba" and compiler.config.DISABLE_JIT:
        return f"the CPU kernels must be compiled: unset NUMBA_DISABLE_JIT, {_WITHOUT_KERNELS}"
    return version_problem(compiler)


def gpu_problem(device: torch.device) -> str:
    """Why Triton cannot launch kernels on this GPU."""
    import triton

    card = torch.cuda.get_device_properties(device)
    if not torch.version.hip and (card.major, card.minor) < _OLDEST_CARD:
        found, needed = f"{card.major}.{card.minor}", ".".join(map(str, _OLDEST_CARD))
        cause = f"the {card.name} has compute capability {found}, and the Triton kernels need {needed}"
        return f"{cause}: use a newer card or the CPU, {_WITHOUT_KERNELS}"
    if triton.knobs.build.impl is None:
        if not any(map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"])):
            cause = "Triton builds its launcher with a C compiler, and finds none"
            return f"{cause}: install gcc, or name a compiler in CC, {_WITHOUT_KERNELS}"
        if not Path(headers := sysconfig.get_path("include", "posix_prefix"), "Python.h").exists():
            cause = f"Triton builds its launcher with Python's headers, and {headers} lacks them"
            return f"{cause}: install python3-dev, {_WITHOUT_KERNELS}"
    return ""


def refuse(problem: str) -> None:
    if problem:
        raise ValueError(problem)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]
