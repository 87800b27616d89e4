"""The score network: two bilinear layers, from plaquettes to one algebra element per link."""

from typing import NamedTuple

from lgkernels.backends.cpu.layout import Layout, after_hop, block_of, fetch
from lgkernels.backends.cpu.runtime.jit import inline, routine
from lgkernels.backends.cpu.runtime.threads import Team, barrier, share
from lgkernels.backends.cpu.score.last_layer import LastLayer, add_half
from lgkernels.backends.cpu.score.layer import output_channel
from lgkernels.backends.cpu.simd.fields import Field, fours_in, from_site, in_fours, load, numbers, store, zeros
from lgkernels.backends.cpu.simd.translation import formulas

# Threads' rows need a gap between them, as in `runtime.scratch`.
ROWS_APART = 16


class Layers(NamedTuple):
    """The network's weights and its scratch fields. The threads of a team share all but the last two."""

    first: Field
    modulation: Field
    last: Field | None
    halved: LastLayer | None  # replaces `last` at N = 2
    loops: Field  # the plaquettes first
    hidden: Field
    near_plaquettes: Field
    near_hidden: Field


@inline
def layers_of(first: Layers, layout: Layout, block: int, thread: int) -> Layers:
    """The scratch fields for one thread, and for one of the blocks that are being worked on."""
    shared = block_of(first.loops, layout, block), block_of(first.hidden, layout, block)
    own = from_site(first.near_plaquettes, thread * ROWS_APART), from_site(first.near_hidden, thread * ROWS_APART)
    return Layers(first.first, first.modulation, first.last, first.halved, *(shared + own))


@inline
def _collect(layout: Layout, links: Field, site: int, field: Field, first: int, stride: int, near: Field) -> None:
    """Fill `near` with every `stride`-th of the site's channels, and then those transported from its neighbours."""
    channels = near.channels // (2 * links.channels + 1)
    for channel in range(channels):
        store(near, 0, channel, load(field, site, first + stride * channel))
    for hop in range(2 * links.channels):
        end = after_hop(layout, (site, 0), hop)
        line = load(links, site, hop >> 1) if hop & 1 else formulas.dagger(fetch(layout, links, end, hop >> 1))
        for channel in range(channels):
            moved = formulas.carry(line, fetch(layout, field, end, first + stride * channel))
            store(near, 0, (hop + 1) * channels + channel, moved)


@inline
def _first_layer(layers: Layers, site: int, planes: int) -> None:
    for channel in range(layers.hidden.channels):
        output = output_channel(layers.first, channel, planes, layers.near_plaquettes)
        store(layers.hidden, site, channel, formulas.modulated(output, numbers(layers.modulation, 0, channel)))


@inline
def _last_layer(
    last: Field | None, layout: Layout, links: Field, site: int, layers: Layers, strength: float, out: Field
) -> None:
    if last is not None:
        _collect(layout, links, site, layers.hidden, 0, 1, layers.near_hidden)
        for mu in range(links.channels):
            output = output_channel(last, mu, layers.hidden.channels, layers.near_hidden)
            store(out, site, mu, formulas.score_of(output, strength, zeros(out)))


@inline
def _halved_layer(
    last: LastLayer | None, layout: Layout, links: Field, site: int, layers: Layers, strength: float, out: Field
) -> None:
    dims, hidden, near = links.channels, layers.hidden, layers.near_hidden
    if last is not None:
        for half in range(fours_in(hidden)):
            _collect(layout, links, site, in_fours(hidden), half, fours_in(hidden), near)
            for mu in range(dims):
                score = load(out, site, mu) if half else zeros(out)
                store(out, site, mu, add_half(score, strength, last, half, mu, dims, hidden, site, near))


@routine
def compute_score(team: Team, layout: Layout, links: Field, layers: Layers, strength: float, out: Field) -> None:
    """Fill `out` with `strength` · (W - W†)/2i, where W is the second layer's output."""
    sites, dims = share(team, len(layout.hops)), links.channels
    for site in sites:
        _collect(layout, links, site, layers.loops, 0, 1, layers.near_plaquettes)
        # The same call, but in the branch for two dimensions the compiler knows its short loops and unrolls them.
        if layers.first.channels == 6:
            _first_layer(layers, site, 1)
        else:
            _first_layer(layers, site, dims * (dims - 1) // 2)
    barrier(team)
    for site in sites:
        # Numba leaves out the one that is None.
        _last_layer(layers.last, layout, links, site, layers, strength, out)
        _halved_layer(layers.halved, layout, links, site, layers, strength, out)
    barrier(team)
