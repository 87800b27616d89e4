"""Report versions and devices, and check every usable back end against the reference."""

import platform
from argparse import ArgumentParser, Namespace
from importlib import metadata
from itertools import product

import torch

import lgkernels
from lgkernels.chains import GROUPS, group_named, survey
from lgmodel.cli.diagnosis import examine

_DTYPES = {"single": torch.complex64, "double": torch.complex128}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--backend", choices=["triton", "cpu"], help="check only this one, and fail if it cannot run")
    parser.add_argument("--group", help="check only this one, which compiles fewer kernels (default: all five)")
    parser.add_argument("--precision", choices=_DTYPES, help="check only this one (default: both)")


def run(args: Namespace) -> int:
    groups = [group_named(args.group).name] if args.group else list(GROUPS)
    dtypes = [_DTYPES[args.precision]] if args.precision else list(_DTYPES.values())
    print(f"lgkernels {lgkernels.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{package} {_version(package)}" for package in ("torch", "triton", "numba", "numpy")))
    print(f"cpu: {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        print(f"cuda:{index}: {gpu.name}, {gpu.major}.{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB, {runtime}")
    backends = [backend for backend in survey() if args.backend in (None, backend.name)]
    for backend in backends:
        print(f"back end {backend.name}: {backend.status}")

    failures = sum(backend.device is None if args.backend else backend.needs_mending for backend in backends)
    for backend in backends:
        if backend.device is None or backend.name == "reference":
            continue
        for group, dtype in product(groups, dtypes):
            print(f"\n{f'{backend.name}, {group}, {dtype}':32}{'ulp':>10}{'ms':>10}{'reference':>10}", flush=True)
            for finding in examine(backend, dtype, group):
                numbers = (f"{x:10.3g}" if x is not None else f"{'-':>10}" for x in finding[1:4])
                print(f"{finding.name:32}{''.join(numbers)}  {finding.problem or 'ok'}", flush=True)
                failures += bool(finding.problem)
    print(f"\n{failures} checks FAILED" if failures else "\nall checks passed")
    return int(failures > 0)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
