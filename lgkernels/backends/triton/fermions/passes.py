"""A pass as a launch. A solver's scalars stay on the device, so its iterations replay as a graph."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
import triton
import triton.language as tl

from lgkernels.backends.compiled.fermions.passes import GOING, Pass, Systems, span_of, takes_scalars
from lgkernels.backends.triton.fermions.sites import (
    Block,
    Registers,
    chunked,
    hopped,
    load_ahead,
    load_at,
    store_at,
    tables_on,
)
from lgkernels.backends.triton.fields import Item, constants
from lgkernels.backends.triton.launch import BLOCK, kernel, launch, prepare
from lgkernels.backends.triton.runtime.graphs import Run
from lgkernels.backends.triton.runtime.translation import apply
from lgkernels.formulas.fermions.krylov import Scalars

_SCALARS, _GOING = tl.constexpr(len(Scalars._fields)), tl.constexpr(GOING)
_TERMS_AT_ONCE = tl.constexpr(1024)
# The host looks at the scalars after so many iterations. Those that a system no longer needs cost only their launches.
_ITERATIONS_AT_ONCE = 8


@triton.jit
def _scalars_of(scalars: tl.tensor, system: tl.tensor, dtype: tl.constexpr) -> Item:
    item: Item = ()
    for k in tl.static_range(_SCALARS):
        item += (tl.load(scalars + system * _SCALARS + k).to(dtype),)
    return item


@kernel
def _pass(
    count: tl.int64,
    formula: tl.constexpr,
    constant: tl.constexpr,
    start: tl.int64,
    stop: tl.int64,
    volume: tl.int64,
    sources: tl.int64,
    sites: tl.tensor,
    neighbours: tl.tensor,
    inputs: tl.tuple,
    outputs: tl.tuple,
    links_and_hopping: tl.tuple,
    ahead: tl.tuple,
    dims: tl.constexpr,
    is_adjoint: tl.constexpr,
    scalars: tl.tensor | None,
    dtype_of_scalars: tl.constexpr,
    sums: tl.tensor | None,
    registers: Registers,
) -> None:
    # The sources of a configuration take one block after another, and so find its links in the cache.
    blocks, number = tl.cdiv(stop - start, BLOCK).to(tl.int32), tl.program_id(0) // sources.to(tl.int32)
    configuration = (number // blocks).to(tl.int64)
    system = configuration * sources + (tl.program_id(0) - number * sources)
    if scalars is not None:  # noqa: SIM102 (the first test is made at compile time)
        if tl.load(scalars + system * _SCALARS + _GOING) == 0:
            return
    turn = number % blocks
    if stop - start == volume:
        # The two parities take turns, since they read the same links.
        turn = turn // 2 + turn % 2 * ((blocks + 1) // 2)
    rows = start + turn.to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live, rows = rows < stop, tl.minimum(rows, stop - 1)
    block = Block(system, configuration, rows, tl.load(sites + rows).to(tl.int64), volume)
    last: tl.tuple = ()
    if len(links_and_hopping) > 0:
        last += (hopped(neighbours, links_and_hopping[0], links_and_hopping[1], block, is_adjoint),)
    if dtype_of_scalars is not None:
        last += (_scalars_of(scalars, system, dtype_of_scalars),)
    items: tl.tuple = ()
    for k in tl.static_range(len(inputs)):
        items += (load_at(inputs[k], block, rows),)
    for k in tl.static_range(len(ahead)):
        items += (load_ahead(neighbours, ahead[k], block, dims),)
    results = apply(formula, *items, *last, constant)
    for k in tl.static_range(len(outputs)):
        store_at(outputs[k], block, results[k], live)
    if sums is not None:
        terms = results[len(outputs)]
        for k in tl.static_range(len(terms)):
            total = tl.sum(tl.where(live, terms[k], 0.0))
            tl.store(sums + (system * len(terms) + k) * blocks + turn, total.to(tl.float64))


@kernel
def _update_scalars(
    count: tl.int64, formula: tl.constexpr, scalars: tl.tensor, sums: tl.tensor, terms: tl.constexpr, blocks: tl.int64
) -> None:
    system = tl.program_id(0).to(tl.int64)
    old = _scalars_of(scalars, system, tl.float64)
    if old[_GOING] != 0:
        totals: Item = ()
        for k in tl.static_range(terms):
            total = tl.full((_TERMS_AT_ONCE,), 0.0, tl.float64)
            for first in range(0, blocks, _TERMS_AT_ONCE):
                block = first + tl.arange(0, _TERMS_AT_ONCE)
                total += tl.load(sums + (system * terms + k) * blocks + block, block < blocks, 0.0)
            totals += (tl.sum(total),)
        new = apply(formula, old, totals)[0]
        # Every warp has its own copy of the old scalars to read.
        tl.debug_barrier()
        for k in tl.static_range(_SCALARS):
            tl.store(scalars + system * _SCALARS + k, new[k])


def _launches(systems: Systems, each: Pass) -> Iterator[tuple]:
    """The kernel, the number of programs and the arguments of each launch."""
    volume, count, like = math.prod(systems.lattice), systems.configurations * systems.sources, each.inputs[0].data
    start, stop = span_of(each.sites, volume)
    blocks = triton.cdiv(stop - start, BLOCK.value)
    sums = like.new_empty((count, each.sums, blocks), dtype=torch.float64) if each.then else None
    groups = each.inputs, each.outputs, each.read_by_hops(systems), each.ahead
    fields = (tuple(map(chunked, group)) for group in groups)
    where = start, stop, volume, systems.sources, *tables_on(systems.lattice, like.device)
    dtype = (tl.float32 if systems.dtype == torch.float32 else tl.float64) if takes_scalars(each.formula) else None
    registers = Registers(*constants(each.hopping is not None and systems.dtype == torch.float64))
    what = *fields, len(systems.lattice), each.is_adjoint, systems.scalars, dtype, sums, registers
    yield _pass, count * blocks, each.formula.__name__, each.constant, *where, *what
    if each.then:
        yield _update_scalars, count, each.then.__name__, systems.scalars, sums, each.sums, blocks


def program(systems: Systems, passes: Sequence[Pass], is_loop: bool = False) -> Callable[..., None]:
    launches = [arguments for each in passes for arguments in _launches(systems, each)]
    calls: list[Callable[[], None]] = [partial(launch, *arguments, block=1) for arguments in launches]
    if is_loop:
        calls = [Run([prepare(*arguments, block=1) for arguments in launches], passes[0].outputs[0].data.device)]

    def run(iterations: int = _ITERATIONS_AT_ONCE if is_loop else 1) -> None:
        for call in calls * iterations:
            call()

    return run
