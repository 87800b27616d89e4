"""A list of passes as one kernel, which takes each system through many iterations while it is in the cache."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils

from lgkernels.backends.compiled.fermions.passes import (
    CONFIGURATION,
    EVEN,
    GOING,
    HALF,
    SYSTEM,
    Form,
    Pass,
    SiteField,
    Systems,
    span_of,
    takes_scalars,
)
from lgkernels.backends.cpu.fermions.rows import ELEMENTS, Copy, Tables, hopped, tables_of
from lgkernels.backends.cpu.runtime.jit import kernel, variant
from lgkernels.backends.cpu.runtime.launch import empty, static
from lgkernels.backends.cpu.runtime.tasks import tasks_for
from lgkernels.backends.cpu.runtime.threads import Team, barrier, claim, run_team, share
from lgkernels.backends.cpu.simd.fields import Field, at, register_type
from lgkernels.backends.cpu.simd.lanes import INDEX, broadcast, lane_sum
from lgkernels.backends.cpu.simd.macros import INT, Static, macro
from lgkernels.backends.cpu.simd.translation import write
from lgkernels.formulas.fermions.krylov import Scalars
from lgkernels.tracing.records import FORMULAS

# Threads share a system's rows in chunks, each with partial sums of its own.
_CHUNK_ROWS = 16
_MOST_SUMS = 8
_ROWS_BEYOND_THE_CACHE = 1024
# A loop returns to Python after about so many iterations of one site, so that it can be interrupted.
_SITES_AT_ONCE, _FEWEST_ITERATIONS = 2**24, 8
_NO_SCALARS = np.zeros((0, len(Scalars._fields)))


class _Code(NamedTuple):
    """What a `Pass` is compiled for."""

    formula: str
    inputs: tuple[Form, ...]
    outputs: tuple[Form, ...]
    links_and_hopping: tuple[Form, ...]
    is_adjoint: bool
    is_backwards: bool
    then: str | None
    sums: int
    constants: tuple[int, ...]


class _Program(NamedTuple):
    dtype: torch.dtype
    passes: tuple[_Code, ...]


class _Job(NamedTuple):
    tables: Tables
    steps: np.ndarray  # for each pass: the start and the stop of its rows, its sums, and its fields' addresses
    scalars: np.ndarray
    partial_sums: np.ndarray  # [systems, chunks, sums]
    sources: int


_START, _STOP, _IS_BACKWARDS, _SUMS, _ADDRESSES = range(5)


def _cases(builder: Any, number: Any, codes: Sequence[_Code]) -> Iterator[_Code]:
    """What is written for each code runs if it has this `number`."""
    for k, code in enumerate(codes):
        with builder.if_then(builder.icmp_signed("==", number, INT(k))):
            yield code


def _row_of(builder: Any, table: Any, *indices: Any) -> list[Any]:
    """Pointers to the entries of a table along its last axis, of which there are at most as many as `Scalars` has."""
    offset = INT(0)
    for extent, index in zip(table.shape[1:], indices, strict=True):
        offset = builder.mul(builder.add(offset, index), extent)
    return [builder.gep(table.data, [builder.add(offset, INT(k))]) for k in range(len(Scalars._fields))]


@macro
def _at_chunk(builder: Any, program: _Program, job: _Job, number: Any, system: Any, chunk: Any) -> None:
    tables, like = job.tables, Field(INT(0), INT(1), (ELEMENTS[program.dtype](0),))
    owners, register = {SYSTEM: system, CONFIGURATION: builder.sdiv(system, job.sources)}, register_type(like)
    start = builder.add(at.function(builder, job.steps, number, INT(_START)), builder.mul(chunk, INT(_CHUNK_ROWS)))
    stop, full = at.function(builder, job.steps, number, INT(_STOP)), builder.add(start, INT(_CHUNK_ROWS))
    stop = builder.select(builder.icmp_signed("<", full, stop), full, stop)
    for code in _cases(builder, number, program.passes):
        forms, formula = (*code.inputs, *code.outputs, *code.links_and_hopping), FORMULAS[code.formula]
        addresses = [at.function(builder, job.steps, number, INT(_ADDRESSES + k)) for k in range(len(forms))]
        copies = [Copy(builder, tables, *pair, owners, like) for pair in zip(forms, addresses, strict=True)]
        inputs, outputs = copies[: len(code.inputs)], copies[len(code.inputs) :][: len(code.outputs)]
        scalars = [tuple(map(builder.load, _row_of(builder, job.scalars, system)))] if takes_scalars(formula) else []
        sums = [cgutils.alloca_once(builder, register) for _ in range(code.sums)]
        for total in sums:
            builder.store(register(None), total)
        with cgutils.for_range_slice(builder, start, stop, INT(1)) as (count, _):
            backwards = code.is_backwards
            row = builder.sub(builder.add(start, stop), builder.add(count, INT(1))) if backwards else count
            next_row = builder.add(row, INT(-1 if backwards else 1))
            next_row = builder.select(builder.icmp_unsigned("<", next_row, tables.sites.shape[0]), next_row, row)
            neighbours = []
            if code.links_and_hopping:
                links, psi = copies[-2:]
                neighbours.append(
                    hopped(builder, tables, links, psi, (row, next_row), code.is_adjoint, [*inputs, *outputs])
                )
            results = write(
                builder, formula, *[each.load(row) for each in inputs], *neighbours, *scalars, *code.constants
            )
            for field, item in zip(outputs, results, strict=False):
                field.store(row, item)
            for total, term in zip(sums, results[-1], strict=False):
                builder.store(builder.fadd(builder.load(total), term), total)
        doubles, lanes = ir.VectorType(ir.DoubleType(), register.count), ir.VectorType(INT, register.count)
        is_used = builder.icmp_signed(
            "<", lanes(list(range(register.count))), broadcast(builder, tables.orders.shape[0], register.count)
        )
        for total, target in zip(sums, _row_of(builder, job.partial_sums, system, chunk), strict=False):
            terms = builder.select(is_used, builder.load(total), register(None))
            builder.store(lane_sum(builder, terms if register == doubles else builder.fpext(terms, doubles)), target)


@macro
def _update_scalars(builder: Any, program: _Program, job: _Job, number: Any, system: Any) -> None:
    """Apply the pass's `then` to the sums, which are those of the first chunk by now."""
    for code in _cases(builder, number, program.passes):
        if code.then:
            places, sums = _row_of(builder, job.scalars, system), _row_of(builder, job.partial_sums, system, INT(0))
            old, totals = (
                tuple(broadcast(builder, builder.load(p), 2) for p in each) for each in (places, sums[: code.sums])
            )
            for place, new in zip(places, write(builder, FORMULAS[code.then], old, totals), strict=True):
                builder.store(builder.extract_element(new, INDEX(0)), place)


@kernel
def _run(team: Team, program: Static, job: _Job, iterations: int) -> None:
    sums = job.partial_sums
    for system in range(len(sums)):
        for _ in range(iterations if claim(team, system) else 0):
            if len(job.scalars) and not job.scalars[system, GOING]:
                break
            for number in range(len(job.steps)):
                chunks = -((job.steps[number, _START] - job.steps[number, _STOP]) // _CHUNK_ROWS)
                mine = share(team, chunks)
                for k in mine:
                    chunk = mine.start + mine.stop - 1 - k if job.steps[number, _IS_BACKWARDS] else k
                    if job.steps[number, _STOP] - job.steps[number, _START] == len(job.tables.sites):
                        # The two parities take turns, since they read the same links.
                        chunk = k // 2 + k % 2 * ((chunks + 1) // 2)
                    _at_chunk(program, job, number, system, chunk)
                barrier(team)
                if job.steps[number, _SUMS]:
                    if team.rank == 0:
                        for chunk in range(1, chunks):
                            for k in range(job.steps[number, _SUMS]):
                                sums[system, 0, k] += sums[system, chunk, k]
                        _update_scalars(program, job, number, system)
                    barrier(team)


def site_field(lattice: tuple[int, ...], form: Form, copies: int, device: torch.device) -> SiteField:
    rows, lanes = tables_of(lattice, form.dtype).sites.shape
    return SiteField(empty((copies, rows // 2 if form.layout == HALF else rows, form.length, lanes), form.dtype), form)


def program(systems: Systems, passes: Sequence[Pass], is_loop: bool = False) -> Callable[..., None]:
    tables, count = tables_of(systems.lattice, systems.dtype), systems.configurations * systems.sources
    rows, volume, codes, fields = len(tables.sites), math.prod(systems.lattice), [], []
    for each in passes:
        hopping = [systems.links, each.hopping] if systems.links and each.hopping else []
        # A hop from the odd sites begins where the hop to them has ended, whose links are still in the cache.
        backwards = each.sites == EVEN and bool(hopping)
        forms: Any = [tuple([field.form for field in group]) for group in (each.inputs, each.outputs, hopping)]
        then, constants = each.then and each.then.__name__, () if each.constant is None else (each.constant,)
        codes.append(
            _Code._make((each.formula.__name__, *forms, each.is_adjoint, backwards, then, each.sums, constants))
        )
        fields.append([*each.inputs, *each.outputs, *hopping])
    steps = np.zeros((len(passes), _ADDRESSES + max(map(len, fields))), np.int64)
    for step, each, code, own in zip(steps, passes, codes, fields, strict=True):
        step[: _ADDRESSES + len(own)] = (
            *span_of(each.sites, rows),
            code.is_backwards,
            code.sums,
            *[field.data.data_ptr() for field in own],
        )
    scalars = _NO_SCALARS if systems.scalars is None else systems.scalars.numpy()
    tables = tables._replace(prefetches=not is_loop or rows >= _ROWS_BEYOND_THE_CACHE)
    job = _Job(tables, steps, scalars, np.empty((count, -(-rows // _CHUNK_ROWS), _MOST_SUMS)), systems.sources)
    usual = max(_FEWEST_ITERATIONS, _SITES_AT_ONCE // (count * volume)) if is_loop else 1
    compiled = static(_Program(systems.dtype, tuple(codes)))

    # A thread that shares a system must have enough of it to pay for the barriers.
    threads, for_one = tasks_for(count * volume, 4 * usual), tasks_for(volume, 8)
    share_one = (for_one == threads and count % threads and count < 4 * threads) or for_one > count

    def run(iterations: int = usual, _keeps_alive: object = fields) -> None:
        def work(team: Team) -> None:
            arguments = team if share_one else Team(0, 1, team.signals), compiled, job, iterations
            variant(_run, compiled, arguments)(*arguments)

        run_team(work, for_one if share_one else min(threads, count))

    return run
