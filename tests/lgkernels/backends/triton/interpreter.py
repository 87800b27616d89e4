"""Triton's interpreter, made to notice what would go wrong unseen on a GPU.

Every load and store must stay within one of the launch's tensors. No address may be written twice between two
barriers, or used by one program and written by another. Fresh tensors hold NaN. A product in TF32 drops the bits
that a GPU drops.
"""

from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from triton.runtime import interpreter

from lgkernels.backends.triton import launch


class Accesses:
    """Those of one launch."""

    def __init__(self, arguments):
        self.extents = [
            (tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in launch.tensors_in(arguments)
        ]
        self.loads, self.stores = defaultdict(list), defaultdict(list)
        self.barriers = 0

    def note(self, record, pointers, mask):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        if addresses.size:
            low, high = int(addresses.min()), int(addresses.max())
            extent = next(((start, stop) for start, stop in self.extents if start <= low and high < stop), None)
            assert extent, "an access is out of bounds"
            record[extent].append((addresses, hash(interpreter.interpreter_builder.grid_idx), self.barriers))

    def barrier(self):
        self.barriers += 1

    def assert_no_race(self):
        for extent, stores in self.stores.items():
            written, writers, phases = (
                np.concatenate([np.broadcast_to(store[k], len(store[0])).astype(np.int64) for store in stores])
                for k in range(3)
            )
            once = np.unique(np.stack([written, phases]), axis=1).shape[1] if self.barriers else len(np.unique(written))
            assert once == len(written), "an address is written twice"
            for program in {program for _, program, _ in [*self.loads[extent], *stores]}:
                used = np.concatenate(
                    [addresses for addresses, by, _ in [*self.loads[extent], *stores] if by == program]
                )
                assert not np.isin(used.astype(np.int64), written[writers != program]).any(), (
                    "a program uses what another writes"
                )


@contextmanager
def watching(arguments):
    accesses, builder = Accesses(arguments), interpreter.interpreter_builder
    load, store = builder.create_masked_load, builder.create_masked_store

    def checked_load(pointers, mask, *rest):
        accesses.note(accesses.loads, pointers, mask)
        return load(pointers, mask, *rest)

    def checked_store(pointers, value, mask, *rest):
        accesses.note(accesses.stores, pointers, mask)
        return store(pointers, value, mask, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builder, "create_masked_load", checked_load)
        patch.setattr(builder, "create_masked_store", checked_store)
        patch.setattr(builder, "create_barrier", accesses.barrier)
        yield accesses
    accesses.assert_no_race()


@contextmanager
def checked():
    start, call = launch._start, interpreter.InterpretedFunction.__call__
    dot = interpreter.interpreter_builder.create_dot

    def checked_start(kernel, grid, arguments):
        with watching(arguments):
            start(kernel, grid, arguments)

    def quick_call(function, *args, **kwargs):
        # The interpreter would patch the whole language again at every call, which takes most of its time.
        if function.fn.__module__.startswith("lgkernels"):
            return function.rewrite()(*args, **kwargs)
        return call(function, *args, **kwargs)

    def tensor_core(a, b, total, precision, *rest):
        if precision.name == "TF32":
            a, b = (type(x)((x.data.view(np.int32) & -0x2000).view(np.float32), x.dtype) for x in (a, b))
        return dot(a, b, total, precision, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_start", checked_start)
        patch.setattr(interpreter.interpreter_builder, "create_dot", tensor_core)
        patch.setattr(interpreter.InterpretedFunction, "__call__", quick_call)
        # In this mode torch fills what `empty` returns.
        torch.use_deterministic_algorithms(True)
        try:
            yield
        finally:
            torch.use_deterministic_algorithms(False)
