"""Noise for the links of a block."""

from typing import NamedTuple

from lgkernels.backends.cpu.jit import inline, routine
from lgkernels.backends.cpu.lanes import Lanes, width
from lgkernels.backends.cpu.memory import load, load_run, store
from lgkernels.backends.cpu.noise import box_muller, uniforms
from lgkernels.backends.cpu.packed.fields import Field
from lgkernels.backends.cpu.packed.layout import Layout
from lgkernels.backends.cpu.threads import Team, share


class Stream(NamedTuple):
    """Where a block's noise comes from."""

    seed: int
    step: int
    chain: int  # the block's first


@inline
def stream_at(stream: Stream, layout: Layout, block: int, step: int) -> Stream:
    return Stream(stream.seed, stream.step + step, stream.chain + block * (len(layout.chains) // layout.parts))


@inline
def link_uniforms(layout: Layout, stream: Stream, field: Field, site: int, mu: int, purpose: int) -> Lanes:
    place = load_run(layout.sites, site * width(field), field) * field.shape[1] + mu
    return uniforms(stream.seed, place, stream.step, load_run(layout.chains, 0, field) + stream.chain, purpose, field)


@routine
def draw_normals(team: Team, layout: Layout, stream: Stream, purpose: int, out: Field) -> None:
    """Fill the first four components of `out`."""
    # Two short loops overlap their long chains of dependent instructions better than one would.
    for site in share(team, len(out)):
        for mu in range(out.shape[1]):
            u = link_uniforms(layout, stream, out, site, mu, purpose)
            for k in range(4):
                store(out, (site, mu, k), u[k])
    for site in share(team, len(out)):
        for mu in range(out.shape[1]):
            for k in (0, 2):
                first, second = box_muller(load(out, (site, mu, k)), load(out, (site, mu, k + 1)))
                store(out, (site, mu, k), first)
                store(out, (site, mu, k + 1), second)
