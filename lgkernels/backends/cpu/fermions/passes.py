"""A list of passes as one kernel, which takes each system through many iterations while it is in the cache."""

import itertools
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
from lgkernels.backends.cpu.simd.fields import Field, at, entry_of, register_type
from lgkernels.backends.cpu.simd.lanes import INDEX, Lanes, broadcast, lane_sum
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
    forms: tuple[tuple[Form, ...], ...]  # of the inputs, the outputs, what the hops read, and what is read ahead
    is_adjoint: bool
    is_backwards: bool
    then: str | None
    sums: int
    constants: tuple[int, ...]


class _Program(NamedTuple):
    dtype: torch.dtype
    dims: int
    passes: tuple[_Code, ...]


class _Job(NamedTuple):
    tables: Tables
    steps: np.ndarray  # a row for each pass, with the columns below. Its fields' addresses come last.
    scalars: np.ndarray
    partial_sums: np.ndarray  # [systems, chunks, sums]
    sources: int


_START, _STOP, _IS_BACKWARDS, _SUMS, _ADDRESSES = range(5)


def _cases(builder: Any, number: Any, codes: Sequence[_Code]) -> Iterator[_Code]:
    """What is written for each code runs if it has this `number`."""
    for k, code in enumerate(codes):
        with builder.if_then(builder.icmp_signed("==", number, INT(k))):
            yield code


def _entries(builder: Any, table: Any, count: int, *indices: Any) -> list[Any]:
    """Pointers to the first entries of `table[indices]`."""
    return [entry_of(builder, table, (*indices, INT(k))) for k in range(count)]


def _rows_in(builder: Any, job: _Job, number: Any, chunk: Any, is_backwards: bool) -> Iterator[tuple[Any, Any]]:
    """What is written for this row and the next runs at each row of the chunk."""
    first, last = (at.function(builder, job.steps, number, INT(column)) for column in (_START, _STOP))
    start = builder.add(first, builder.mul(chunk, INT(_CHUNK_ROWS)))
    stop = builder.add(start, INT(_CHUNK_ROWS))
    stop = builder.select(builder.icmp_signed("<", stop, last), stop, last)
    with cgutils.for_range_slice(builder, start, stop, INT(1)) as (count, _):
        row = builder.sub(builder.add(start, stop), builder.add(count, INT(1))) if is_backwards else count
        next_row = builder.add(row, INT(-1 if is_backwards else 1))
        yield row, builder.select(builder.icmp_unsigned("<", next_row, job.tables.sites.shape[0]), next_row, row)


def _total(builder: Any, tables: Tables, terms: Lanes) -> Any:
    """The sum over all lanes but the spare ones, in double precision."""
    count = terms.type.count
    numbers, doubles = ir.VectorType(INT, count)(list(range(count))), ir.VectorType(ir.DoubleType(), count)
    is_used = builder.icmp_signed("<", numbers, broadcast(builder, tables.orders.shape[0], count))
    terms = builder.select(is_used, terms, terms.type(None))
    return lane_sum(builder, terms if terms.type == doubles else builder.fpext(terms, doubles))


@macro
def _at_chunk(builder: Any, program: _Program, job: _Job, number: Any, system: Any, chunk: Any) -> None:
    like = Field(INT(0), INT(1), (ELEMENTS[program.dtype](0),))
    owners, register = {SYSTEM: system, CONFIGURATION: builder.sdiv(system, job.sources)}, register_type(like)
    for code in _cases(builder, number, program.passes):
        formula = FORMULAS[code.formula]
        addresses = (at.function(builder, job.steps, number, INT(column)) for column in itertools.count(_ADDRESSES))
        inputs, outputs, hopping, ahead = (
            [Copy(builder, job.tables, form, next(addresses), owners, like) for form in forms] for forms in code.forms
        )
        scalars = _entries(builder, job.scalars, len(Scalars._fields), system)
        settings = [tuple(map(builder.load, scalars)), *code.constants] if takes_scalars(formula) else code.constants
        sums = [cgutils.alloca_once_value(builder, register(None)) for _ in range(code.sums)]
        for rows in _rows_in(builder, job, number, chunk, code.is_backwards):
            terms = [hopped(builder, job.tables, hopping, rows, code.is_adjoint, inputs + outputs)] if hopping else []
            items = [each.load(rows[0]) for each in inputs] + [each.load_ahead(rows[0], program.dims) for each in ahead]
            results = write(builder, formula, *items, *terms, *settings)
            for field, item in zip(outputs, results, strict=False):
                field.store(rows[0], item)
            for total, term in zip(sums, results[-1], strict=False):
                builder.store(builder.fadd(builder.load(total), term), total)
        for total, target in zip(sums, _entries(builder, job.partial_sums, code.sums, system, chunk), strict=True):
            builder.store(_total(builder, job.tables, builder.load(total)), target)


@macro
def _update_scalars(builder: Any, program: _Program, job: _Job, number: Any, system: Any) -> None:
    """Apply the pass's `then` to the sums, which are those of the first chunk by now."""
    for code in _cases(builder, number, program.passes):
        if code.then:
            scalars = _entries(builder, job.scalars, len(Scalars._fields), system)
            sums = _entries(builder, job.partial_sums, code.sums, system, INT(0))
            as_lanes = (tuple(broadcast(builder, builder.load(p), 2) for p in each) for each in (scalars, sums))
            for place, new in zip(scalars, write(builder, FORMULAS[code.then], *as_lanes), strict=True):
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


def _compiled_and_run_with(systems: Systems, each: Pass, rows: int) -> tuple[_Code, list[int]]:
    """What the pass is compiled for, and its row of `steps`."""
    groups = each.inputs, each.outputs, each.read_by_hops(systems), each.ahead
    forms = tuple([tuple([field.form for field in group]) for group in groups])
    # A hop from the odd sites begins where the hop to them has ended, whose links are still in the cache.
    is_backwards = each.sites == EVEN and each.hopping is not None
    then, constants = each.then and each.then.__name__, () if each.constant is None else (each.constant,)
    code = _Code(each.formula.__name__, forms, each.is_adjoint, is_backwards, then, each.sums, constants)
    addresses = [field.data.data_ptr() for group in groups for field in group]
    return code, [*span_of(each.sites, rows), is_backwards, code.sums, *addresses]


def program(systems: Systems, passes: Sequence[Pass], is_loop: bool = False) -> Callable[..., None]:
    tables, count = tables_of(systems.lattice, systems.dtype), systems.configurations * systems.sources
    rows, volume = len(tables.sites), math.prod(systems.lattice)
    codes, numbers = zip(*[_compiled_and_run_with(systems, each, rows) for each in passes], strict=True)
    steps = np.array(list(itertools.zip_longest(*numbers, fillvalue=0)), np.int64).T.copy()
    scalars = _NO_SCALARS if systems.scalars is None else systems.scalars.numpy()
    tables = tables._replace(prefetches=not is_loop or rows >= _ROWS_BEYOND_THE_CACHE)
    job = _Job(tables, steps, scalars, np.empty((count, -(-rows // _CHUNK_ROWS), _MOST_SUMS)), systems.sources)
    usual = max(_FEWEST_ITERATIONS, _SITES_AT_ONCE // (count * volume)) if is_loop else 1
    compiled = static(_Program(systems.dtype, len(systems.lattice), codes))

    # A thread that shares a system must have enough of it to pay for the barriers.
    threads, for_one = tasks_for(count * volume, 4 * usual), tasks_for(volume, 2)
    share_one = (for_one == threads and count % threads and count < 4 * threads) or for_one > count

    def run(iterations: int = usual, _keeps_alive: object = (systems, passes)) -> None:
        def work(team: Team) -> None:
            arguments = team if share_one else Team(0, 1, team.signals), compiled, job, iterations
            variant(_run, compiled, arguments)(*arguments)

        run_team(work, for_one if share_one else min(threads, count))

    return run
