"""Philox4x32-10 in lanes. Words live in 64-bit lanes, where their products fit."""

from typing import NamedTuple

from lgkernels import philox
from lgkernels.backends.cpu.layout import Layout
from lgkernels.backends.cpu.runtime.jit import inline, kernel, routine
from lgkernels.backends.cpu.runtime.tasks import Task, fork
from lgkernels.backends.cpu.runtime.threads import Team, share
from lgkernels.backends.cpu.simd.fields import Field, fours_in, in_fours, lanes_at, load, store, width
from lgkernels.backends.cpu.simd.lanes import halves, join
from lgkernels.backends.cpu.simd.rows import in_low_bits, rows_from, write
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.formulas.updates import dynamics
from lgkernels.tracing.reals import Real
from lgkernels.tracing.vectors import Vector


class Stream(NamedTuple):
    """Where a block's noise comes from."""

    seed: int
    step: int
    chain: int  # the block's first


@inline
def stream_of(stream: Stream, layout: Layout, block: int) -> Stream:
    return Stream(stream.seed, stream.step, stream.chain + block * (layout.chains.size // layout.domains))


def _counter(stream: Vector, place: Real, chain: Real) -> Vector:
    """`chain` counts from the stream's first."""
    seed, step, first = stream
    return Vector(seed, place & philox.WORD, step, first + chain & philox.WORD)


counter_of = compiled(_counter)


@compiled
def uniforms(like: Vector, stream: Vector, place: Real, chain: Real, purpose: Real) -> Vector:
    """Four numbers, in the precision of `like`."""
    return dynamics.drawn(_counter(stream, place, chain), purpose)


@compiled
def link_place(site: Real, dims: Real, mu: Real) -> Real:
    return (site & philox.WORD) * (dims & philox.WORD) + mu


@routine
def draw_kicks(team: Team, layout: Layout, stream: Stream, noise: Field) -> None:
    """Normal numbers for every link, four to a draw."""
    sites, chains = share(team, len(layout.hops)), (lanes_at(layout.chains, 0, noise),)
    out, draws = in_fours(noise), fours_in(noise)
    # Two short loops overlap their long chains of dependent instructions better than one would.
    for site in range(sites.start, sites.stop, 2):
        other = min(site + 1, sites.stop - 1)
        both = join((lanes_at(layout.sites, site, out),), (lanes_at(layout.sites, other, out),))
        for mu in range(noise.channels):
            for k in range(draws):
                place, purpose = link_place(both, noise.channels, mu), philox.KICK + k * philox.NEXT_DRAW
                here, there = halves(uniforms(out.zero, stream, place, join(chains, chains), purpose))
                store(out, site, mu * draws + k, here)
                store(out, other, mu * draws + k, there)
    for site in sites:
        for channel in range(out.channels):
            u = load(out, site, channel)
            store(out, site, channel, halves(formulas.normals(join(u[:2], u[2:]))))


@compiled
def _place_in_chain(rows: Real, first_row: Real) -> Real:
    return in_low_bits(rows - first_row)


@kernel
def draw(task: Task, out: Field, stream: Stream, purpose: int, places: int, normal: bool) -> None:
    """Row `chain · places + place` gets that place's four numbers."""
    start, stop = fork(task)
    for chain in range(start // places, -(-stop // places)):
        end = min(stop, (chain + 1) * places)
        for first in range(max(start, chain * places), end, width(out)):
            rows = rows_from(first, end, out)[0]
            u = uniforms(out.zero, stream, _place_in_chain(rows, float(chain * places)), chain, purpose)
            write(out, rows, 0, formulas.normals(u) if normal else u)
