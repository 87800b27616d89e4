"""A whole program of instructions in one launch, for lattices that fit one program of threads.

Each thread keeps to one site, and a barrier stands where a launch would end. The links stay in the caches.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.interface import Instruction
from lgkernels.backends.triton.launch import kernel
from lgkernels.backends.triton.runtime.tables import on_device
from lgkernels.backends.triton.samplers.passes import Pass
from lgkernels.backends.triton.samplers.state import State
from lgkernels.backends.triton.samplers.updates import (
    Decisions,
    decide_chains,
    leap_site,
    move_link,
    store_force,
    weigh_site,
)
from lgkernels.backends.triton.score.network import Net, store_hidden, store_plaquettes, store_score

# With more threads, a program could not have all the registers that a score takes. On AMD's GPUs, it is not
# known whether the barrier also orders global memory.
MOST_SITES = 0 if torch.version.hip else 256

# `Instruction` lists those of one kind together, so comparisons with these tell the kind.
_DRIFT, _PROPOSE, _FIRST_LEAP, _LEAP, _WEIGH_TRAJECTORY = (
    tl.constexpr(each.value)
    for each in (
        Instruction.DRIFT,
        Instruction.PROPOSE,
        Instruction.FIRST_LEAP,
        Instruction.LEAP,
        Instruction.WEIGH_TRAJECTORY,
    )
)


class Script(NamedTuple):
    passes: tl.tensor  # [passes, 4]
    kinds: tl.constexpr  # a bit for each `Instruction` among them
    warps: tl.constexpr


def script_of(passes: list[Pass], decisions: Decisions, device: torch.device) -> Script:
    kinds, threads = sum({1 << each.instruction for each in passes}), decisions.chains.value * decisions.sites.value
    return Script(_table_on(tuple(passes), device), tl.constexpr(kinds), tl.constexpr(threads // 32))


@lru_cache(maxsize=256)
def _table_on(passes: tuple[Pass, ...], device: torch.device) -> Tensor:
    return on_device(np.array(passes), device)


@triton.jit
def _score(rows: tl.tensor, row: tl.tensor, live: tl.tensor, state: State, copy: tl.tensor, net: Net) -> None:
    store_plaquettes(rows, row, live, state, copy, net)
    tl.debug_barrier()
    for column in tl.range(
        (net.first.outputs + net.first.tile_outputs - 1) // net.first.tile_outputs, disable_licm=True
    ):
        store_hidden(rows, row, live, state, copy, net, column)
    tl.debug_barrier()
    for column in tl.range((state.dims + net.second.tile_outputs - 1) // net.second.tile_outputs, disable_licm=True):
        store_score(rows, row, live, state, copy, net, column)


@triton.jit
def _run_pass(
    instruction: tl.constexpr, count: tl.tensor, state: State, net: Net, out: Decisions, entry: tl.tensor
) -> None:
    source, target, ahead = [tl.load(entry + k).to(tl.int64) for k in (1, 2, 3)]
    volume = state.lattice.volume
    first, rows = tl.program_id(0).to(tl.int64) * out.chains * volume, count * volume
    wanted, stop = first + tl.arange(0, out.chains * out.sites), tl.minimum(first + out.chains * volume, rows)
    row, live = tl.minimum(wanted, stop - 1), wanted < stop
    if instruction == _DRIFT:
        if net is None:
            store_force(state, row, live)
        else:
            _score(rows, row, live, state, source, net)
    elif instruction <= _PROPOSE:
        for mu in tl.range(state.dims, disable_licm=True):
            move_link(state, row, mu, live, 1 if instruction == _PROPOSE else 0, ahead)
    elif instruction <= _LEAP:
        leap_site(state, row, live, net is None, instruction == _FIRST_LEAP, source, target, ahead)
    elif instruction <= _WEIGH_TRAJECTORY:
        weigh_site(state, row, live, net is None, instruction == _WEIGH_TRAJECTORY, target)
    else:
        decide_chains(count, state, out, target, ahead)


@kernel
def run_script(count: tl.int64, state: State, net: Net, out: Decisions, script: Script, length: tl.int64) -> None:
    """Run the passes on `count` chains. Without a `net`, the drift is the force."""
    for k in tl.range(length, disable_licm=True):
        entry = script.passes + 4 * k
        for instruction in tl.static_range(_WEIGH_TRAJECTORY + 2):
            if script.kinds >> instruction & 1:  # noqa: SIM102 (the first is decided while it compiles)
                if tl.load(entry) == instruction:
                    _run_pass(instruction, count, state, net, out, entry)
        tl.debug_barrier()
