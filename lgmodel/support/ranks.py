"""The processes that share a run under `torchrun` or Slurm's `srun`."""

import atexit
import math
import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

T = TypeVar("T")

# A rank that is done waits this long for the others. If one dies, the launcher ends them all.
_PATIENCE = timedelta(days=30)


def launched_together() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ


class Ranks:
    """The ranks of a run: one process, unless `together`. All must call the same methods in the same order."""

    def __init__(self, together: bool) -> None:
        self.rank, self.size = 0, 1
        if not together or not distributed.is_available():
            return
        if launched_together() and not distributed.is_initialized():
            _join()
        if distributed.is_initialized():
            self.rank = distributed.get_rank()
            self.size = distributed.get_world_size()

    def from_first(self, compute: Callable[[], T]) -> T:
        """Rank 0 computes, and all get its result or its exception."""
        if self.size == 1:
            return compute()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = compute()
            except Exception as error:
                outcome[1] = error
        distributed.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def gather(self, own: T) -> list[T]:
        everyone = [own] * self.size
        if self.size > 1:
            distributed.all_gather_object(everyone, own)
        return everyone

    def wait_for_all(self) -> None:
        self.gather(None)

    def share(self, work: list[T]) -> list[T]:
        """This rank's part of the work."""
        return work[self.rank :: self.size]

    def add_up(self, tensors: list[Tensor]) -> None:
        """Replace each tensor by its sum over the ranks."""
        if self.size > 1:
            tensors = [torch.view_as_real(tensor) if tensor.is_complex() else tensor for tensor in tensors]
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            distributed.all_reduce(flat)
            for tensor, total in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(total.view_as(tensor))


def take_own_gpu() -> None:
    """Select this process's GPU. The processes on a node take its GPUs in turn."""
    if (number := _variable("LOCAL_RANK", "SLURM_LOCALID")) and (gpus := torch.cuda.device_count()):
        torch.cuda.set_device(number % gpus)


def _variable(torchruns: str, slurms: str) -> int | None:
    """Read torchrun's variable, or else Slurm's. torchrun comes first, since it may itself be one task of Slurm's."""
    value = os.environ.get(torchruns, os.environ.get(slurms))
    return None if value is None else int(value)


def _join() -> None:
    size = int(os.environ["WORLD_SIZE"])
    rank = _variable("RANK", "SLURM_PROCID")
    if rank is None:
        raise ValueError("WORLD_SIZE is set, but neither RANK nor SLURM_PROCID: start this with torchrun or srun")
    if "LOCAL_WORLD_SIZE" in os.environ:
        neighbours = int(os.environ["LOCAL_WORLD_SIZE"])
        _share_cores(neighbours)
    else:
        neighbours = math.ceil(size / int(os.environ.get("SLURM_NNODES", size)))
    take_own_gpu()
    # NCCL needs a GPU for each rank.
    with_nccl = torch.cuda.device_count() >= neighbours and distributed.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if with_nccl else "gloo"
    distributed.init_process_group(backend, rank=rank, world_size=size, timeout=_PATIENCE)
    atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())


def _share_cores(neighbours: int) -> None:
    # torchrun sets 1 where the user has set nothing.
    if neighbours > 1 and os.environ.get("OMP_NUM_THREADS", "1") == "1":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        torch.set_num_threads(max(1, cores // neighbours))
