"""Offsets past 32 bits, and the checks that the interpreter is given."""

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.errors import InterpreterError

from lgkernels.backends.triton import launch
from tests.lgkernels.backends.triton import interpreter as checks
from tests.lgkernels.backends.triton.launches import (
    launches_of,
    run_ops,
    run_sampler,
    run_small_sampler,
    run_weighted_sampler,
)
from tests.marks import quick

pytestmark = pytest.mark.skipif(not triton.knobs.runtime.interpret, reason="these watch the interpreter")

CHAINS, TAIL, SLOT = 5 * 10**9, 2**20, 2**56


def interpreted(value, storage, kind):
    return tl.tensor(interpreter.TensorHandle(np.array([value], storage), kind), kind)


def run_last_program(recorded):
    """Tensors without data read as zeros, and may be touched only where the last chains lie."""
    builder, absent = interpreter.interpreter_builder, {}
    real_load = builder.create_masked_load

    def stand_in(argument, kind=None):
        if isinstance(argument, tuple):
            return getattr(argument, "_make", tuple)(map(stand_in, argument))
        if isinstance(argument, torch.Tensor) and argument.is_meta:
            absent[slot := len(absent) + 1] = argument
            numbers = getattr(tl, str(argument.dtype).removeprefix("torch."))
            return interpreted(slot * SLOT, np.uint64, tl.pointer_type(numbers))
        return interpreted(argument, np.int64, kind) if kind is tl.int64 else argument

    def is_absent(pointers, mask):
        if int(pointers.data.max()) < SLOT // 2:
            return False
        for address in np.unique(pointers.data[np.broadcast_to(mask.data, pointers.data.shape) != 0]).tolist():
            tensor = absent[round(address / SLOT)]
            offset = (address - round(address / SLOT) * SLOT) // tensor.element_size()
            # A field repeats the chains for each of its channels.
            near_an_end = min(tensor.numel() - offset, CHAINS - offset % CHAINS) < TAIL
            assert 0 <= offset < tensor.numel() and near_an_end, f"{recorded.name} is lost"
        return True

    def load(pointers, mask, *rest):
        nothing = interpreter.TensorHandle(np.zeros(pointers.data.shape, bool), tl.int1)
        return real_load(pointers, nothing if is_absent(pointers, mask) else mask, *rest)

    last = (*(size - 1 for size in recorded.grid), 0, 0)[:3]
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(builder, "set_grid_idx", lambda *_: setattr(builder, "grid_idx", last))
        patch.setattr(builder, "create_masked_load", load)
        patch.setattr(builder, "create_masked_store", lambda pointers, value, mask, *_: is_absent(pointers, mask))
        recorded.kernel[(1,)](*map(stand_in, recorded.arguments, recorded.kernel.fn.__annotations__.values()))


@pytest.mark.parametrize("work", [run_ops, run_sampler, run_small_sampler, run_weighted_sampler])
@pytest.mark.parametrize("group", ["U2", "SU3"])
@quick(group="U2", work=run_sampler)
def test_the_last_program_of_a_huge_launch_finds_its_data(work, group):
    with checks.checked():
        for recorded in launches_of(work, 2, group=group, lattice=(2, 3), size=CHAINS):
            run_last_program(recorded)


@launch.kernel
def _narrow(count: tl.int64, out: tl.tensor):
    tl.store(out + 8 * tl.program_id(0), 1.0)


def test_a_32_bit_offset_is_noticed():
    def run(count):
        out = torch.empty(8 * count, device="meta")
        run_last_program(launches_of(lambda batch: launch.launch(_narrow, count, out, block=1))[0])

    run(2**27)
    for count in 2**28 + 5, 2**29 + 5:
        with pytest.raises(InterpreterError, match="narrow is lost"):
            run(count)


@launch.kernel
def _copy(count: tl.int64, numbers: tl.tensor, source: tl.int64, target: tl.int64):
    tl.store(numbers + target * tl.program_id(0), tl.load(numbers + source))


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [(3, 1, "out of bounds"), (2, 3, "out of bounds"), (2, 0, "written twice"), (0, 1, "another writes")],
)
def test_a_stray_access_is_noticed(source, target, message):
    with checks.checked():
        launch.launch(_copy, 2, torch.zeros(3), 2, 1, block=1)
        with pytest.raises((AssertionError, InterpreterError), match=message):
            launch.launch(_copy, 2, torch.zeros(3), source, target, block=1)
