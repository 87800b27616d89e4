"""Noise for the links of a block."""

from typing import NamedTuple

from lgkernels.backends.cpu.jit import inline, routine
from lgkernels.backends.cpu.lanes import Lanes, halves, join, width
from lgkernels.backends.cpu.memory import load_run, store
from lgkernels.backends.cpu.noise import box_muller, uniforms
from lgkernels.backends.cpu.packed.fields import Field, load_quaternion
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
    place, chains = _places(layout, field, site, mu), load_run(layout.chains, 0, field) + stream.chain
    return uniforms(stream.seed, place, stream.step, chains, purpose, field)


@inline
def _places(layout: Layout, field: Field, site: int, mu: int) -> Lanes:
    return load_run(layout.sites, site * width(field), field) * field.shape[1] + mu


@routine
def draw_normals(team: Team, layout: Layout, stream: Stream, purpose: int, out: Field) -> None:
    """Fill the first four components of `out`."""
    sites, chains = share(team, len(out)), load_run(layout.chains, 0, out) + stream.chain
    # Two short loops overlap their long chains of dependent instructions better than one would.
    for site in range(sites.start, sites.stop, 2):
        other = min(site + 1, sites.stop - 1)
        for mu in range(out.shape[1]):
            places = join(_places(layout, out, site, mu), _places(layout, out, other, mu))
            u = uniforms(stream.seed, places, stream.step, join(chains, chains), purpose, out)
            for k in range(4):
                here, there = halves(u[k])
                store(out, (site, mu, k), here)
                store(out, (other, mu, k), there)
    for site in sites:
        for mu in range(out.shape[1]):
            u0, u1, u2, u3 = load_quaternion(out, site, mu)
            cosines, sines = box_muller(join(u0, u2), join(u1, u3))
            for k in range(2):
                store(out, (site, mu, 2 * k), halves(cosines)[k])
                store(out, (site, mu, 2 * k + 1), halves(sines)[k])
