"""From ordinary tensors into blocks and back, with a formula on the way."""

from lgkernels.backends.cpu.layout import Layout
from lgkernels.backends.cpu.runtime.jit import inline, kernel
from lgkernels.backends.cpu.runtime.tasks import Task, fork
from lgkernels.backends.cpu.simd.fields import Field, lanes_at, load, store
from lgkernels.backends.cpu.simd.lanes import Lanes
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.cpu.simd.rows import as_rows, read_each, write
from lgkernels.backends.cpu.simd.translation import apply, compiled
from lgkernels.tracing.reals import Real, where


@compiled
def _row(chain: Real, site: Real, first_site: Real, first_chain: Real, chains: Real, volume: Real) -> Real:
    """The row of each lane's site in an ordinary tensor. A lane without a chain repeats the first lane."""
    return as_rows(first_chain * volume + where(chain < chains, chain * volume + site, first_site))


@inline
def _rows(layout: Layout, blocks: Field, chains: int, place: int) -> Lanes:
    """`place` counts the sites of all blocks."""
    (block, site), per_block = divmod(place, len(layout.hops)), layout.chains.size // layout.domains
    lanes, first = (lanes_at(layout.chains, 0, blocks), lanes_at(layout.sites, site, blocks)), block * per_block
    return _row(*lanes, layout.sites[site, 0], first, min(per_block, chains - first), len(layout.homes))


@kernel
def put(task: Task, formula: Static, layout: Layout, blocks: Field, chains: int, inputs: tuple[Field, ...]) -> None:
    start, stop = fork(task)
    for place in range(start, stop):
        rows = _rows(layout, blocks, chains, place)
        for mu in range(blocks.channels):
            store(blocks, place, mu, apply(formula, read_each(inputs, rows, mu)))


@kernel
def take(task: Task, formula: Static, layout: Layout, blocks: Field, chains: int, out: Field) -> None:
    start, stop = fork(task)
    for place in range(start, stop):
        rows = _rows(layout, blocks, chains, place)
        for mu in range(blocks.channels):
            write(out, rows, mu, apply(formula, (load(blocks, place, mu),)))
