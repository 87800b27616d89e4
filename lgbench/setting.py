"""The batch of lattices that the benchmarks run on."""

import math
from functools import cache

import torch
from torch import Tensor

import lgkernels as lg
from lgkernels.chains import Batch, group_named, survey
from lgmodel.support import checks

PRECISIONS = {"single": torch.complex64, "double": torch.complex128}
# The most memory that a benchmark takes, in (N + 1)² complex numbers for each link.
_OF_KERNELS, _OF_REFERENCE, _OF_HEAVY_REFERENCE = 30, 50, 200


def batch_of(group: str, lattice: str, size: int | None, precision: str, device: str | None) -> Batch:
    extents, found = checks.lattice(lattice), checks.device(device)
    if len(extents) > 4:
        raise ValueError(f"lattice is {lattice!r}, but the benchmarks take at most four extents")
    # On a CPU, that many stay in the core's own cache. On a GPU, they would time nothing but the launch.
    sites = 2**12 if found.type == "cpu" else 2**18
    size = max(1, sites // math.prod(extents)) if size is None else checks.integer("batch", size)
    return Batch(
        group=group_named(group), lattice=extents, seed=0, size=size, dtype=PRECISIONS[precision], device=found
    )


def backend_for(device: torch.device) -> str:
    """The name of the back end that has kernels for this device."""
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"lgkernels has no kernels for {device}: choose cpu or cuda")
    (backend,) = (each for each in survey() if each.name == ("cpu" if device.type == "cpu" else "triton"))
    if backend.device is None or backend.interpreted:
        raise ValueError(f"the {backend.name} back end {backend.status}")
    return backend.name


def needed_memory(batch: Batch, backend: str, is_heavy: bool) -> int:
    """The bytes for one benchmark. Its check runs the reference on one lattice in double precision."""
    numbers = (batch.group.size + 1) ** 2 * len(batch.lattice) * math.prod(batch.lattice)
    of_reference = _OF_HEAVY_REFERENCE if is_heavy else _OF_REFERENCE
    of_batch = batch.size * batch.dtype.itemsize * (of_reference if backend == "reference" else _OF_KERNELS)
    return numbers * (of_batch + torch.complex128.itemsize * of_reference)


def described(batch: Batch) -> dict[str, str | int]:
    (precision,) = (name for name, dtype in PRECISIONS.items() if dtype == batch.dtype)
    lattice = checks.lattice_name(batch.lattice)
    return {"group": batch.group.name, "lattice": lattice, "batch": batch.size, "precision": precision}


def usual_beta(batch: Batch) -> float:
    """It is 6 for SU(3) in four dimensions, and orders the other theories about as much."""
    return 2 * batch.group.size**2 / (len(batch.lattice) - 1)


@cache
def thermalized(batch: Batch) -> Tensor:
    """Links at the usual β."""
    ordered = torch.eye(batch.group.size, dtype=batch.dtype, device=batch.device).expand(batch.shape)
    with lg.use_backend(backend_for(batch.device)):
        chains = lg.Chains(ordered, batch.group.name, seed=batch.seed + 1)
        for _ in range(10):
            chains.heatbath(usual_beta(batch))
        return chains.links
